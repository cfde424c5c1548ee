"""From a chunk's rows to the batches of a detector or a tagger, whose rows keep their own sizes."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from distgini.core import limits
from distgini.core.errors import Unreadable, format_shape
from distgini.core.threads import map_ahead
from distgini.data import source
from distgini.data.chunks import Chunk, RowFiles
from distgini.data.entities import words
from distgini.inference.batching import Batch, Batcher
from distgini.models.base import ModelSpec
from distgini.models.regions.rows import ImageRow, TextRow

_LONGEST_TEXT = 1 << 24  # characters, up to which the outputs' float32 holds every offset


def _where(chunk: Chunk, index: int) -> str:
    if isinstance(chunk.data, RowFiles):
        return str(chunk.data.files[chunk.start + index])
    return source.where(chunk.file, chunk.data, chunk.start + index)


def _image_rows(spec: ModelSpec, chunk: Chunk, rows: np.ndarray) -> list[ImageRow]:
    """Return rows whose `image` is still to be decoded."""
    stored = [None] * len(rows) if rows.dtype == object else list(rows)
    if spec.raw_rows == "paths" and isinstance(chunk.data, RowFiles):
        stored = [file.location.uri for file in chunk.data.files[chunk.start : chunk.stop]]
    return [ImageRow(_where(chunk, index), row, stored[index]) for index, row in enumerate(rows)]


def _text_rows(chunk: Chunk, rows: np.ndarray) -> list[TextRow | str]:
    """Return each text with its words, or else the reason why it cannot be read."""
    text_rows: list[TextRow | str] = []
    for index, row in enumerate(rows):
        if not isinstance(row, bytes):
            text_rows.append(str(row))
            continue
        text_row = TextRow(_where(chunk, index), *words.text_and_words(row), isinstance(row, words.SplitText))
        limits.check(text_row.where, len(text_row.text), _LONGEST_TEXT, "characters", "Split the text.")
        text_rows.append(text_row)
    return text_rows


def located_rows(spec: ModelSpec, chunk: Chunk, rows: np.ndarray) -> np.ndarray:
    """Return a chunk's rows as a `RegionBatcher` takes them, each with its place for messages."""
    located = _text_rows(chunk, rows) if spec.file.takes_text else _image_rows(spec, chunk, rows)
    return np.fromiter(located, object, len(located))


class RegionBatcher(Batcher):
    def batches(self, rows: np.ndarray) -> Iterator[Batch]:
        are_images = len(rows) > 0 and isinstance(rows[0], ImageRow)
        return self._batches_of_images(rows) if are_images else self._batches_of_texts(rows)

    def _decoded(self, row: ImageRow, chunk_index: int) -> ImageRow | None:
        from distgini.data import images

        try:
            is_array = isinstance(row.image, np.ndarray)
            image = images.image_from_array(row.image) if is_array else images.decode_image(row.image)
            if image is None:
                raise Unreadable(f"an array of {format_shape(row.image.shape)} is no image")
            if image.info.get(images.TRANSPARENT) is True:
                self._note(images.TRANSPARENT, [chunk_index])
            return replace(row, image=image, prepared=self.preprocess(image) if self.preprocess else None)
        except Unreadable as reason:
            self.unreadable[chunk_index] = str(reason)
            return None

    def _batches_of_images(self, rows: np.ndarray) -> Iterator[Batch]:
        """Decode the images on threads, a batch ahead."""
        window = self.size + self.threads
        decoded = map_ahead(
            lambda index: self._decoded(rows[index], index), range(len(rows)), self.threads, window
        )
        readable = ((index, row) for index, row in enumerate(decoded) if row is not None)
        while batch := list(islice(readable, self.size)):
            chunk_indexes, image_rows = zip(*batch, strict=True)
            yield np.array(chunk_indexes), np.fromiter(image_rows, object, len(batch))

    def _batches_of_texts(self, rows: np.ndarray) -> Iterator[Batch]:
        """Batch texts of similar length, since padding costs as much as words do."""
        readable = []
        for chunk_index, row in enumerate(rows):
            if isinstance(row, TextRow):
                readable.append(chunk_index)
            else:
                self.unreadable[chunk_index] = row
        order = np.array(sorted(readable, key=lambda index: -len(rows[index].text)), int)
        for start in range(0, len(order), self.size):
            chunk_indexes = order[start : start + self.size]
            yield chunk_indexes, rows[chunk_indexes]
