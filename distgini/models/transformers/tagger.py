"""A Transformers token classifier as a tagger: each word gets the probabilities of its first token.

It takes many texts at a time, cuts the long ones into windows, and runs windows of similar length together.
"""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from distgini.core import ragged
from distgini.core.errors import InputError
from distgini.core.types import Arrays
from distgini.models import batch_sizes, structure
from distgini.models.base import ModelInfo, ModelSpec
from distgini.models.regions.rows import TextRow
from distgini.models.regions.shared_tokens import continue_spans
from distgini.models.regions.windows import windows
from distgini.models.tokens import PADDING
from distgini.models.torch.network import TorchNetwork, as_array
from distgini.models.torch.padding import SkippingPadding
from distgini.models.transformers.preprocessing import max_tokens, text_preprocessor
from distgini.models.transformers.word_tokens import Tokenized, WordTokens
from distgini.tasks.entities import PROBABILITIES
from distgini.tasks.tags import OUTSIDE

_CPU_TOKENS, _GPU_TOKENS = 768, 8192  # in one pass of the network, with the padding


@dataclass(frozen=True)
class _Piece:
    """One window of a text, ready for the network."""

    tokens: np.ndarray  # (kinds, length)
    text: int  # its index in the batch
    words: np.ndarray  # those that it answers for, as indexes into that text's `Tokenized.words`
    positions: np.ndarray  # of their first tokens


class TransformersTagger(TorchNetwork):
    pads_batches = False
    input_shape = (None,)

    def __init__(self, module: Any, tokenizer: Any, spec: ModelSpec) -> None:
        super().__init__(module, spec)
        self._tags = spec.file.tags
        self._text = text_preprocessor(tokenizer, module.config)
        self._word_tokens = WordTokens(tokenizer, self._text.kinds)
        self._window_length = max_tokens(tokenizer, module.config) - self._word_tokens.n_special
        self.preferred_batch = spec.file.shard_rows
        self._tokens_per_pass = _CPU_TOKENS if self.torch_device.type == "cpu" else _GPU_TOKENS
        if spec.batch_size:
            self._tokens_per_pass = spec.batch_size * batch_sizes.TOKENS_PER_ROW
        self._skips_padding = False  # for now, since that could hide that padding disturbs the model
        self._text.choose_padding(lambda batch: self.call(batch)[0][None])
        self._skips_padding = self.torch_device.type == "cpu"
        n_outputs = self.call(self._text.example())[0].shape[1]
        if n_outputs != len(self._tags):
            raise InputError(
                f"{self.name}: has {n_outputs} outputs for each token, but {len(self._tags)} tags are named. "
                "Name each with --classes, in the order of the outputs."
            )

    def call(self, batch: np.ndarray) -> list[np.ndarray]:
        """Return the (tokens, tags) probabilities of each row of a (rows, kinds, length) batch."""
        inputs = self._text.model_inputs(batch)
        tensors = {name: torch.from_numpy(values).to(self.torch_device) for name, values in inputs.items()}
        padding = SkippingPadding(tensors["attention_mask"]) if self._skips_padding else nullcontext()
        with self.evaluating(), padding:
            logits = self.module(**tensors, return_dict=True).logits
        probabilities = as_array(logits.float().softmax(2))
        return [row[mask == 1] for row, mask in zip(probabilities, inputs["attention_mask"], strict=True)]

    def _pieces(self, texts: list[Tokenized]) -> list[_Piece]:
        """Return the windows of all texts, the longest first."""
        pieces = []
        for index, (ids, _, first_tokens) in enumerate(texts):
            for window in windows(first_tokens, len(ids), self._window_length):
                positions = first_tokens[window.words] - window.tokens.start + self._word_tokens.n_before
                tokens = self._word_tokens.with_special_tokens(ids[window.tokens])
                pieces.append(_Piece(tokens, index, window.words, positions))
        return sorted(pieces, key=lambda piece: -piece.tokens.shape[1])

    def _run(self, pieces: list[_Piece]) -> list[np.ndarray]:
        """Return the (tokens, tags) probabilities of pieces, of which the first is the longest."""
        batch = np.full((len(pieces), *pieces[0].tokens.shape), PADDING)
        for row, piece in zip(batch, pieces, strict=True):
            row[:, : piece.tokens.shape[1]] = piece.tokens
        results = self._text.in_groups(batch, lambda rows: {"outputs": ragged.from_rows(self.call(rows))})
        return list(results["outputs"])

    def _run_all(self, pieces: list[_Piece]) -> list[np.ndarray]:
        """Run pieces of falling length. If a pass does not fit the device, halve the passes for good."""
        results: list[np.ndarray] = []
        while len(results) < len(pieces):
            start = len(results)
            count = max(self._tokens_per_pass // pieces[start].tokens.shape[1], 1)
            try:
                results += self._run(pieces[start : start + count])
            except Exception as error:
                if count == 1 or not self.is_out_of_memory(error):
                    raise
                self._tokens_per_pass //= 2
        return results

    def _outputs(self, row: TextRow, text: Tokenized, of_first_tokens: np.ndarray) -> np.ndarray:
        """A word that makes no token, such as a zero-width space, is surely outside any span."""
        if np.isnan(of_first_tokens).any():
            advice = " Use --precision full." if self.spec.precision == "half" else ""
            raise InputError(f"{row.where}: for this text, {self.name} gives probabilities of NaN.{advice}")
        probabilities = np.zeros((len(row.offsets), len(self._tags)), np.float32)
        probabilities[:, self._tags.index(OUTSIDE) if OUTSIDE in self._tags else 0] = 1
        probabilities[text.words] = continue_spans(of_first_tokens, text.first_tokens, self._tags)
        return row.with_probabilities(probabilities)

    def forward(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        texts = self._word_tokens(batch)
        by_text = [np.empty((len(text.words), len(self._tags)), np.float32) for text in texts]
        pieces = self._pieces(texts)
        for piece, probabilities in zip(pieces, self._run_all(pieces), strict=True):
            by_text[piece.text][piece.words] = probabilities[piece.positions]
        return {"outputs": ragged.from_rows(list(map(self._outputs, batch, texts, by_text)))}

    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        width = PROBABILITIES.start + len(self._tags)
        return ModelInfo(self.input_shape, width, structure.only_output(width)), {}
