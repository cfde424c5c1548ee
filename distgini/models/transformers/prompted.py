"""A causal or a sequence-to-sequence language model as a classifier.

Its outputs are the log-probabilities that its answer to the prompt begins with each class. A *spelling* of a
class is a sequence of tokens, whose probability is the product of theirs. All but its last token are its
*path*. A batch is (rows, 1, length) tokens, with PADDING on the right.
"""

import copy
import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from transformers.activations import NewGELUActivation

from distgini.core.types import Arrays
from distgini.models import structure
from distgini.models.base import ModelInfo, ModelSpec
from distgini.models.tokens import PADDING
from distgini.models.torch.network import TorchNetwork, as_array
from distgini.models.transformers.answer_tokens import AnswerTokens, Tokens

_TOLERANCE, _HALF_TOLERANCE = 1e-3, 0.05  # of a log-probability, relative to its size


def _fuse_activations(module: Any) -> None:
    """Replace the GELU of T5 and GPT-2, which takes eight operations, by PyTorch's own for that formula."""
    for parent in list(module.modules()):
        for name, child in parent.named_children():
            if isinstance(child, NewGELUActivation):
                setattr(parent, name, torch.nn.GELU(approximate="tanh"))


class PromptedModel(TorchNetwork):
    def __init__(self, module: Any, tokenizer: Any, spec: ModelSpec) -> None:
        assert spec.file.prompt
        super().__init__(module, spec)
        if spec.file.backend != "python":  # a user's own object is left as it is
            _fuse_activations(module)
        self.input_shape = (None,)
        self._n_classes = len(spec.file.prompt.classes)
        self.tokenize = self._tokens = AnswerTokens(tokenizer, module.config, spec.file.prompt, self.name)
        self._paths = self._tokens.paths()
        self._pad_id = tokenizer.pad_token_id or 0  # which the mask hides, so any token will do
        self._has_encoder = bool(module.config.is_encoder_decoder)
        self._parameters = set(inspect.signature(module.forward).parameters)
        self._decoder_start = self._first_decoder_tokens(tokenizer) if self._has_encoder else []
        # For each beginning of a spelling, the tokens with which spellings go on from there.
        self._next_tokens: dict[Tokens, list[int]] = {}
        for spelling in self._tokens.class_of:
            for length, token in enumerate(spelling):
                following = self._next_tokens.setdefault(spelling[:length], [])
                if token not in following:
                    following.append(token)
        self._can_batch = self._does_batching_agree()

    def _first_decoder_tokens(self, tokenizer: Any) -> list[int]:
        """Return what a decoder gets before the answer: its start, and any mark that begins each answer."""
        start = self.module.generation_config.decoder_start_token_id
        if start is None:
            start = self.module.config.decoder_start_token_id
        first = tokenizer(text_target="a")["input_ids"][0]
        is_mark = first in tokenizer.all_special_ids and first != tokenizer.unk_token_id
        return [start, first] if is_mark and first != start else [start]

    def _tensor(self, values: Any) -> Any:
        return torch.as_tensor(values, dtype=torch.long, device=self.torch_device)

    def _repeated(self, tokens: Any, n_rows: int) -> Any:
        return self._tensor(list(tokens)).expand(n_rows, -1)

    def _run(self, **inputs: Any) -> Any:
        """Call the module, without those hints that it does not take."""
        for name in {"position_ids", "logits_to_keep"} - self._parameters:
            inputs.pop(name, None)
        return self.module(**inputs, return_dict=True)

    def _go_on(self, earlier: Any, **inputs: Any) -> Any:
        """Return the logits of tokens that follow those of an earlier call, whose result has their cache."""
        name = "cache" if "cache" in self._parameters else "past_key_values"  # as older model code calls it
        inputs[name] = copy.deepcopy(getattr(earlier, name))  # since the model extends it in place
        return self._run(**inputs, use_cache=True).logits

    def _logits_with_encoder(self, batch: np.ndarray) -> Iterator[tuple[Tokens, Any]]:
        """Yield the (n, vocabulary) logits after each beginning of a path. The prompts are encoded once."""
        tokens = self._tensor(batch[:, 0])
        mask = (tokens != PADDING).long()
        encoded = self.module.get_encoder()(
            input_ids=tokens.masked_fill(mask == 0, self._pad_id), attention_mask=mask, return_dict=True
        )
        shared = {"encoder_outputs": encoded, "attention_mask": mask}
        start = self._repeated(self._decoder_start, len(batch))
        if len(self._paths) <= 1:  # then one pass of the decoder gives all that is needed
            path = self._paths[0] if self._paths else ()
            inputs = torch.cat([start, self._repeated(path, len(batch))], 1)
            logits = self._run(**shared, decoder_input_ids=inputs, use_cache=False).logits
            for length in range(len(path) + 1):
                yield path[:length], logits[:, start.shape[1] - 1 + length]
            return
        first = self._run(**shared, decoder_input_ids=start, use_cache=True)
        yield (), first.logits[:, -1]
        for path in self._paths:
            inputs = self._repeated(path, len(batch))
            logits = self._go_on(first, **shared, decoder_input_ids=inputs)
            for index in range(len(path)):
                yield path[: index + 1], logits[:, index]

    def _logits_of_decoder(self, batch: np.ndarray) -> Iterator[tuple[Tokens, Any]]:
        """Yield the (n, vocabulary) logits after each beginning of a path. The prompts are read once."""
        # With the padding on the left, every prompt ends at the last position.
        tokens = self._tensor(np.stack([np.roll(row, (row == PADDING).sum()) for row in batch[:, 0]]))
        mask = (tokens != PADDING).long()
        positions = (mask.cumsum(1) - 1).clamp(min=0)
        first = self._run(
            input_ids=tokens.masked_fill(mask == 0, self._pad_id),
            attention_mask=mask,
            position_ids=positions,
            use_cache=bool(self._paths),
            logits_to_keep=1,
        )
        yield (), first.logits[:, -1]
        for path in self._paths:
            inputs = self._repeated(path, len(batch))
            logits = self._go_on(
                first,
                input_ids=inputs,
                attention_mask=torch.cat([mask, torch.ones_like(inputs)], 1),
                position_ids=positions[:, -1:] + self._tensor(range(1, len(path) + 1)),
            )
            for index in range(len(path)):
                yield path[: index + 1], logits[:, index]

    def _logits_of_one_row(self, row: np.ndarray) -> Iterator[tuple[Tokens, Any]]:
        """Yield the same in the plainest way, without padding or a cache, which every model allows."""
        prompt = row[row != PADDING].tolist()
        for path in self._paths or [()]:
            if self._has_encoder:
                answer = self._tensor([[*self._decoder_start, *path]])
                logits = self._run(input_ids=self._tensor([prompt]), decoder_input_ids=answer).logits
            else:
                logits = self._run(input_ids=self._tensor([[*prompt, *path]]), use_cache=False).logits
            for length in range(len(path) + 1):
                yield path[:length], logits[:, length - len(path) - 1]

    def _class_logprobs(self, logits_by_beginning: Iterator[tuple[Tokens, Any]]) -> np.ndarray:
        """Return (n, classes) log-probabilities. Each beginning must come before those that extend it."""
        logprobs: dict[Tokens, Any] = {(): 0.0}  # of answers that begin with these tokens
        with self.evaluating():
            for beginning, logits in logits_by_beginning:
                following = self._next_tokens[beginning]
                of_following = as_array(logits.float().log_softmax(1)[:, following]).astype(np.float64)
                for token, values in zip(following, of_following.T, strict=True):
                    logprobs[(*beginning, token)] = logprobs[beginning] + values
        return self._tokens.class_logprobs({tokens: logprobs[tokens] for tokens in self._tokens.class_of})

    def _together(self, batch: np.ndarray) -> np.ndarray:
        run = self._logits_with_encoder if self._has_encoder else self._logits_of_decoder
        return self._class_logprobs(run(batch))

    def _one_by_one(self, batch: np.ndarray) -> np.ndarray:
        return np.concatenate([self._class_logprobs(self._logits_of_one_row(row)) for row in batch[:, 0]])

    def _does_batching_agree(self) -> bool:
        """Return whether padding and the cache leave the outputs alone, which in a few models they do not."""
        (short, long), _ = self._tokens([("one", "two"), ("one two three four five six seven", "eight")])
        batch = np.full((2, 1, max(short.size, long.size)), PADDING)
        batch[0, :, : short.size], batch[1, :, : long.size] = short, long
        expected = self._one_by_one(batch[:1])
        tolerance = _HALF_TOLERANCE if self.has_half_weights else _TOLERANCE
        with suppress(AttributeError, LookupError, RuntimeError, TypeError, ValueError):
            return np.allclose(self._together(batch)[:1], expected, rtol=tolerance, atol=tolerance)
        return False

    def call(self, batch: np.ndarray) -> np.ndarray:
        return self._together(batch) if self._can_batch else self._one_by_one(batch)

    def forward(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        return {"outputs": self.call(batch)}

    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        notes = []
        if self._tokens.is_chat:
            notes.append(f"{self.name} gets the prompt as the user's message in its chat template.")
        if not self._can_batch:
            notes.append(f"{self.name} gives other outputs in a padded batch, so it gets one row at a time.")
        layers = structure.only_output(self._n_classes)
        return ModelInfo((None,), self._n_classes, layers, note=" ".join(notes)), {}
