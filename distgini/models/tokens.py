"""Turning texts into batches of tokens, for a PyTorch or an ONNX network alike.

Each token has one or two `kinds` of number: its id and, for some models, its segment, which tells the texts
of a pair apart. So a batch is (rows, kinds, length).
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from distgini.core.types import Arrays, concatenate
from distgini.models.export import NotConvertible

PADDING = -1  # in a batch of tokens


def _lengths(batch: np.ndarray) -> np.ndarray:
    """Return the number of real tokens in each row of a (rows, kinds, length) batch."""
    return (batch[:, 0] != PADDING).sum(axis=1)


class _PlainTokenizer:
    """As much of a Transformers tokenizer's call as is used here, on the `tokenizers` library alone."""

    def __init__(self, definition: str, truncation_side: str) -> None:
        from tokenizers import Tokenizer

        self._tokenizer, self._side = Tokenizer.from_str(definition), truncation_side
        self._tokenizer.no_padding()

    def __call__(self, *columns: Any, truncation: Any = False, max_length: int = 0) -> dict[str, Any]:
        if truncation:
            self._tokenizer.enable_truncation(max_length, direction=self._side)
        else:
            self._tokenizer.no_truncation()
        if isinstance(columns[0], str):
            return {"input_ids": self._tokenizer.encode(*columns).ids}
        texts = list(zip(*columns, strict=True)) if len(columns) > 1 else columns[0]
        encodings = self._tokenizer.encode_batch(texts)
        return {
            "input_ids": [encoding.ids for encoding in encodings],
            "token_type_ids": [encoding.type_ids for encoding in encodings],
        }


class TextPreprocessor:
    """Turns texts into rows of tokens. A row is (kinds, length): the ids, and perhaps the segments."""

    def __init__(
        self, tokenizer: Any, kinds: list[str], max_tokens: int, pad_id: int, padding: str = "right"
    ) -> None:
        self._tokenizer = tokenizer
        self._lock = threading.Lock()
        self._max_tokens = max_tokens
        self.kinds = kinds
        self.pad_id = pad_id
        self.padding = padding  # "right", "left", or "none" for a model that padding disturbs

    def to_json(self) -> dict[str, Any]:
        """Return what `from_json` needs to do the same without Transformers."""
        if not hasattr(self._tokenizer, "backend_tokenizer"):
            raise NotConvertible("its tokenizer needs Transformers")
        return {
            "definition": self._tokenizer.backend_tokenizer.to_str(),
            "truncation_side": self._tokenizer.truncation_side,
            "settings": [self.kinds, self._max_tokens, self.pad_id, self.padding],
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "TextPreprocessor":
        return cls(_PlainTokenizer(stored["definition"], stored["truncation_side"]), *stored["settings"])

    def __call__(
        self, texts: Sequence[Sequence[str]], truncation: Any = True
    ) -> tuple[list[np.ndarray], list[int]]:
        """Return the tokens of each text or pair, and the indexes of those that were truncated."""
        columns = [list(column) for column in zip(*texts, strict=False)][:2]
        with self._lock:
            encoded = self._tokenizer(*columns, truncation=truncation, max_length=self._max_tokens)
            # A text that fills its row may have been truncated, so it is tokenized again without a limit.
            full = [index for index, ids in enumerate(encoded["input_ids"]) if len(ids) == self._max_tokens]
            truncated = [
                index
                for index in full
                if len(self._tokenizer(*texts[index][:2])["input_ids"]) > self._max_tokens
            ]
        # A network cannot take a row without tokens, so an empty text becomes one padding token.
        empty = [[self.pad_id], [0]][: len(self.kinds)]
        rows = zip(*(encoded[kind] for kind in self.kinds), strict=True)
        return [np.array(row if row[0] else empty) for row in rows], truncated

    def example(self) -> np.ndarray:
        """Return a batch of three made-up texts."""
        rows, _ = self([["one two three four"]] * 3)
        return np.stack(rows)

    def limit_tokens(self, max_tokens: int | None) -> None:
        self._max_tokens = min(self._max_tokens, max_tokens or self._max_tokens)

    def model_inputs(self, batch: np.ndarray, fixed_length: int | None = None) -> dict[str, np.ndarray]:
        """Convert a (rows, kinds, length) batch with PADDING on the right to the model's named inputs."""
        lengths = _lengths(batch)
        batch = batch[:, :, : lengths.max()]
        if fixed_length:
            n_missing = fixed_length - batch.shape[2]
            batch = np.pad(batch, ((0, 0), (0, 0), (0, n_missing)), constant_values=PADDING)
        if self.padding == "left":
            rolled = [np.roll(row, -length, axis=1) for row, length in zip(batch, lengths, strict=True)]
            batch = np.stack(rolled)
        # Ids are padded with the model's own padding token, and segments with 0.
        fillers = np.array([self.pad_id, 0])[: len(self.kinds), None]
        filled = np.where(batch == PADDING, fillers, batch)
        inputs = {kind: filled[:, index] for index, kind in enumerate(self.kinds)}
        inputs["attention_mask"] = (batch[:, 0] != PADDING).astype(np.int64)
        return inputs

    def in_groups(self, batch: np.ndarray, run: Callable[[np.ndarray], Arrays]) -> Arrays:
        """Call `run` on a batch or, if padding disturbs the model, on the rows of each length apart."""
        if self.padding != "none":
            return run(batch)
        lengths = _lengths(batch)
        groups = [np.flatnonzero(lengths == length) for length in np.unique(lengths)]
        results = concatenate([run(batch[rows]) for rows in groups])
        batch_order = np.argsort(np.concatenate(groups))
        return {name: values[batch_order] for name, values in results.items()}

    def choose_padding(self, run: Callable[[np.ndarray], np.ndarray]) -> None:
        """Find the side on which padding leaves a row's output alone. `run` maps a batch to its outputs."""
        (short, long), _ = self([["one two three"], ["one two three four five six seven eight nine"]])
        padded = np.full((2, *long.shape), PADDING)
        padded[0, :, : short.shape[1]] = short
        padded[1] = long
        unpadded_output = run(short[None])[0]
        for side in ("right", "left"):
            self.padding = side  # `run` calls `model_inputs`, which pads on this side
            if np.allclose(run(padded)[0], unpadded_output, rtol=1e-4, atol=1e-4):
                return
        self.padding = "none"
