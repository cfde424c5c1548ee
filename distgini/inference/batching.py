"""From a chunk's rows to a model's batches: decoded, resized and tokenised ahead of the device.

A chunk is the range of input rows that a worker reads at a time. Each batch comes with its rows' indexes in
the chunk, since unreadable rows are left out and texts are reordered.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby, islice
from typing import Any

import numpy as np

from distgini.core import text
from distgini.core.errors import InputError
from distgini.core.shapes import Shape, is_image
from distgini.core.threads import map_ahead
from distgini.data.chunks import Chunk
from distgini.inference import reshape
from distgini.models import batch_sizes

# What a row may be noted for: an image of nearly one colour, and a text that was too long for the model.
FLAT, TRUNCATED = "flat", "truncated"
_FLAT_RANGE = 16  # of 255
_DECODED_AHEAD_BYTES = 1 << 27
_PIECE_ROWS = 8

Batch = tuple[np.ndarray, np.ndarray]  # indexes in the chunk, and the rows at those indexes


@dataclass
class Batcher:
    """Makes the batches of one chunk. It records the rows that cannot be read or deserve a warning."""

    shape: Shape
    size: int
    resize: int | None = None
    preprocess: Callable[[Any], np.ndarray] | None = None  # the model's own, for a Pillow image
    tokenize: Callable[[list[list[str]]], tuple[list[np.ndarray], list[int]]] | None = None
    threads: int = 0
    raw_rows: str = ""  # if set, the model gets its rows as they are: "arrays", "images", "texts" or "paths"

    def __post_init__(self) -> None:
        self.unreadable: dict[int, str] = {}
        self.notes: dict[str, list[int]] = {}

    def _note(self, what: str, chunk_indexes: Iterable[int]) -> None:
        self.notes.setdefault(what, []).extend(map(int, chunk_indexes))

    def batches(self, rows: np.ndarray) -> Iterator[Batch]:
        """Yield the rows in batches of the model's shape. Images are decoded on threads meanwhile."""
        if self.tokenize:
            return iter(self._text_batches(rows))
        if self.raw_rows:
            return self._raw_batches(rows)
        is_resized = is_image(rows.shape[1:]) and (self.resize or self.preprocess)
        if rows.dtype == object or is_resized:
            return self._image_batches(rows)
        return self._array_batches(rows)

    def _image_batches(self, rows: np.ndarray) -> Iterator[Batch]:
        """Decode the rows in small pieces: at least a batch ahead, and up to four if the memory allows."""
        row_bytes = 4 * batch_sizes.row_values(self.shape)
        rows_ahead = max(min(_DECODED_AHEAD_BYTES // row_bytes, 4 * self.size), self.size)
        pieces = np.split(np.arange(len(rows)), range(_PIECE_ROWS, len(rows), _PIECE_ROWS))
        decoded = map_ahead(partial(self._decode, rows), pieces, self.threads, rows_ahead // _PIECE_ROWS + 1)
        return self._stack_into_batches(decoded)

    def _array_batches(self, rows: np.ndarray) -> Iterator[Batch]:
        """Cut rows that need no decoding into batches, and note the images that are nearly constant."""
        if is_image(self.shape) and rows.dtype.kind in "uf":
            pixel_ranges = np.ptp(rows.reshape(len(rows), -1), axis=1)
            flat_range = _FLAT_RANGE if rows.dtype == np.uint8 else 1 / 250
            self._note(FLAT, np.flatnonzero(pixel_ranges <= flat_range))
        if not rows.dtype.names:  # records have a shape for each field
            rows = reshape.shaped(rows, self.shape)
        chunk_indexes = np.arange(len(rows))
        parts = [slice(start, start + self.size) for start in range(0, len(rows), self.size)]
        return ((chunk_indexes[part], rows[part]) for part in parts)

    def _raw_batches(self, rows: np.ndarray) -> Iterator[Batch]:
        """Yield the rows as they are, except that image files become Pillow images."""
        for start in range(0, len(rows), self.size):
            chunk_indexes = np.arange(start, min(start + self.size, len(rows)))
            if rows.dtype != object:
                yield chunk_indexes, rows[start : start + self.size]
                continue
            batch = np.empty(len(chunk_indexes), object)
            for index, chunk_index in enumerate(chunk_indexes.tolist()):
                batch[index] = self._raw_row(rows[chunk_index], chunk_index)
            is_readable = np.array([row is not None for row in batch])
            if is_readable.any():
                yield chunk_indexes[is_readable], batch[is_readable]

    def _raw_row(self, row: Any, chunk_index: int) -> Any:
        from distgini.data import images

        try:
            return images.decode_image(row) if self.raw_rows == "images" else row
        except images.Unreadable as reason:
            self.unreadable[chunk_index] = str(reason)
            return None

    def _decode(self, rows: np.ndarray, chunk_indexes: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """Return each readable one of these rows as the model's pixels, with its index in the chunk."""
        from distgini.data import images

        decoded = []
        form = reshape.image_form(self.shape)
        assert form, "check_fits has refused images for such a model"
        for chunk_index in chunk_indexes.tolist():
            try:
                row = rows[chunk_index]
                image = images.decode_image(row) if rows.dtype == object else images.image_from_array(row)
                assert image
                if self.preprocess:
                    pixels = self.preprocess(image)
                else:
                    pixels = images.fitted(image, *form, self.resize)
            except images.Unreadable as reason:
                self.unreadable[chunk_index] = str(reason)
                continue
            if image.info.get(images.TRANSPARENT) is True:
                self._note(images.TRANSPARENT, [chunk_index])
            if np.ptp(np.asarray(image) if self.preprocess else pixels) <= _FLAT_RANGE:
                self._note(FLAT, [chunk_index])
            decoded.append((chunk_index, pixels))
        return decoded

    def _stack_into_batches(self, pieces: Iterator[list[tuple[int, np.ndarray]]]) -> Iterator[Batch]:
        """Stack decoded images. A batch ends early where the next image has another size."""
        for _, same_shape in groupby(chain.from_iterable(pieces), lambda decoded: decoded[1].shape):
            while batch := list(islice(same_shape, self.size)):
                chunk_indexes, pixels = zip(*batch, strict=True)
                stacked = np.stack(pixels)
                if not self.preprocess:  # else it has the model's layout already
                    stacked = reshape.shaped(stacked, self.shape)
                yield np.array(chunk_indexes), stacked

    def _text_batches(self, rows: np.ndarray) -> list[Batch]:
        """Tokenise the texts, and batch those of similar length, since padding costs as much as words do."""
        assert self.tokenize
        texts = {}
        for chunk_index, row in enumerate(rows):
            if isinstance(row, bytes):
                texts[chunk_index] = text.fields(row)
            else:
                self.unreadable[chunk_index] = str(row)
        tokens, truncated = self.tokenize(list(texts.values())) if texts else ([], [])
        chunk_indexes = np.array(list(texts), int)
        lengths = np.array([row_tokens.shape[-1] for row_tokens in tokens], int)
        self._note(TRUNCATED, chunk_indexes[truncated])
        batches = []
        order = np.argsort(-lengths, kind="stable")  # the texts that are in no batch yet, the longest first
        while len(order):
            longest = max(int(lengths[order[0]]), 1)
            members, order = np.split(order, [batch_sizes.texts_per_batch(self.size, longest)])
            # (texts, kinds of token, length), with −1 beyond a text's end.
            padded = np.full((len(members), len(tokens[0]), longest), -1)
            for row, member in zip(padded, members, strict=True):
                row[:, : lengths[member]] = tokens[member]
            batches.append((chunk_indexes[members], padded))
        return batches


def load_rows(
    chunk: Chunk, chunk_indexes: np.ndarray, model_shape: Shape, resize: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return some rows of a chunk as one array in the model's shape, and the indexes of those readable."""
    content = chunk.read()
    reshape.check_finite(chunk, content)
    batches = list(Batcher(model_shape, max(len(chunk_indexes), 1), resize).batches(content[chunk_indexes]))
    if len(batches) > 1:
        raise InputError(f"{chunk}: the images differ in size and the model takes any. Pass --resize.")
    if not batches:
        return np.empty((0, *(size or 1 for size in model_shape)), np.uint8), np.empty(0, int)
    [(readable_indexes, rows)] = batches
    return rows, readable_indexes
