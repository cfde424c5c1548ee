"""From a chunk's rows to a model's batches: decoded, resized and tokenised ahead of the device."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby, islice
from typing import Any

import numpy as np

from distgini.core import text
from distgini.core.errors import InputError
from distgini.core.shapes import Shape, is_image
from distgini.core.threads import ahead
from distgini.data import reshape
from distgini.data.chunks import Chunk

FLAT, TRUNCATED = "flat", "truncated"
_FLAT_RANGE = 16  # of 255
_DECODED_AHEAD_BYTES = 1 << 27
_PIECE_ROWS = 8
_BATCH_TOKENS = 32  # for each row of the batch size
Batch = tuple[np.ndarray, np.ndarray]  # places in the chunk, and the rows there


@dataclass
class Batcher:
    """For one chunk. It notes the rows that cannot be read, and those that the user should hear of."""

    shape: Shape
    size: int
    resize: int | None = None
    preprocess: Callable[[Any], np.ndarray] | None = None  # the model's own, for a Pillow image
    tokenize: Callable[[list[list[str]]], tuple[list[np.ndarray], list[int]]] | None = None
    threads: int = 0

    def __post_init__(self) -> None:
        self.unreadable: dict[int, str] = {}
        self.notes: dict[str, list[int]] = {}

    def _note(self, what: str, places: Iterable[int]) -> None:
        self.notes.setdefault(what, []).extend(map(int, places))

    def batches(self, rows: np.ndarray) -> Iterator[Batch]:
        if self.tokenize:
            return iter(self._texts(rows))
        if rows.dtype == object or (is_image(rows.shape[1:]) and (self.resize or self.preprocess)):
            values = int(np.prod([size or 256 for size in self.shape]))
            window = (
                max(min(_DECODED_AHEAD_BYTES // (4 * values), 4 * self.size), self.size) // _PIECE_ROWS + 1
            )
            pieces = np.split(np.arange(len(rows)), range(_PIECE_ROWS, len(rows), _PIECE_ROWS))
            return self._stacked(ahead(partial(self._decode, rows), pieces, self.threads, window))
        if is_image(self.shape) and rows.dtype.kind in "uf":
            some = rows.reshape(len(rows), -1)[:, ::7]
            self._note(
                FLAT,
                np.flatnonzero(np.ptp(some, axis=1) <= (_FLAT_RANGE if rows.dtype == np.uint8 else 1 / 250)),
            )
        rows, starts = (
            rows if rows.dtype.names else reshape.shaped(rows, self.shape),
            range(0, len(rows), self.size),
        )
        return (
            (np.arange(start, min(start + self.size, len(rows))), rows[start : start + self.size])
            for start in starts
        )

    def _decode(self, rows: np.ndarray, places: np.ndarray) -> list[tuple[int, np.ndarray]]:
        from distgini.data import images

        form, decoded = reshape.image_form(self.shape), []
        assert form, "check_fits has refused images for such a model"
        for place in places.tolist():
            try:
                image = images.opened(rows[place]) if rows.dtype == object else images.of_array(rows[place])
                assert image
                pixels = (
                    self.preprocess(image) if self.preprocess else images.fitted(image, *form, self.resize)
                )
            except images.Unreadable as reason:
                self.unreadable[place] = str(reason)
                continue
            if image.info.get(images.TRANSPARENT) is True:
                self._note(images.TRANSPARENT, [place])
            if np.ptp(np.asarray(image) if self.preprocess else pixels) <= _FLAT_RANGE:
                self._note(FLAT, [place])
            decoded.append((place, pixels))
        return decoded

    def _stacked(self, pieces: Iterator[list[tuple[int, np.ndarray]]]) -> Iterator[Batch]:
        for _, alike in groupby(chain.from_iterable(pieces), lambda one: one[1].shape):
            while some := list(islice(alike, self.size)):
                places, pixels = zip(*some, strict=True)
                yield (
                    np.array(places),
                    np.stack(pixels) if self.preprocess else reshape.shaped(np.stack(pixels), self.shape),
                )

    def _texts(self, rows: np.ndarray) -> list[Batch]:
        """Rows of like length go together, since padding costs as much as words do."""
        assert self.tokenize
        texts = {}
        for place, row in enumerate(rows):
            if isinstance(row, bytes):
                texts[place] = text.fields(row)
            else:
                self.unreadable[place] = str(row)
        tokens, truncated = self.tokenize(list(texts.values())) if texts else ([], [])
        places = np.array(list(texts), int)
        lengths = np.array([one.shape[-1] for one in tokens], int)
        self._note(TRUNCATED, places[truncated])
        order, batches = np.argsort(-lengths, kind="stable"), []
        while len(order):
            longest = max(int(lengths[order[0]]), 1)
            some, order = np.split(order, [min(max(self.size * _BATCH_TOKENS // longest, 1), 4 * self.size)])
            padded = np.full((len(some), len(tokens[0]), longest), -1)
            for row, number in zip(padded, some, strict=True):
                row[:, : lengths[number]] = tokens[number]
            batches.append((places[some], padded))
        return batches


def load_rows(
    chunk: Chunk, places: np.ndarray, wanted: Shape, resize: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Some rows of a chunk as one array, shaped for the model, and which of `places` were readable."""
    content = chunk.read()
    reshape.check_finite(chunk, content)
    found = list(Batcher(wanted, max(len(places), 1), resize).batches(content[places]))
    if len(found) > 1:
        raise InputError(f"{chunk}: the images differ in size and the model takes any. Pass --resize.")
    if not found:
        return np.empty((0, *(size or 1 for size in wanted)), np.uint8), np.empty(0, int)
    return found[0][1], found[0][0]
