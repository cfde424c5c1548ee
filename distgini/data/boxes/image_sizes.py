"""The width and height of images as a viewer shows them, from their headers alone."""

import io
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from distgini.data import images
from distgini.data.chunks import READERS, RowFiles
from distgini.data.dataset import Dataset
from distgini.storage.location import File

Size = tuple[int, int]  # width and height


def size_of(content: Any) -> Size | None:
    """Return the size of an image file's bytes or of an array of pixels, or None if it is no image."""
    if isinstance(content, np.ndarray):
        image = images.image_from_array(content)
        return image.size if image else None
    return images.size_in_header(io.BytesIO(content)) if isinstance(content, bytes) else None


def _size_of_file(file: File) -> Size | None:
    try:
        with file.location.open() as stream:
            return images.size_in_header(stream)
    except (PermissionError, FileNotFoundError):
        return None


def _sizes_of_files(files: list[File]) -> list[Size | None]:
    if not files[0].location.scheme:
        return list(map(_size_of_file, files))
    with ThreadPoolExecutor(READERS) as threads:
        return list(threads.map(_size_of_file, files))


class ImageSizes:
    """The sizes of a pool's images, each of which is read only once it is needed."""

    def __init__(self, pool: Dataset, stated: np.ndarray) -> None:
        """`stated` are the (n, 2) sizes that other files give, which serve if the pool is not the images."""
        self._pool = pool
        self._sizes = stated.astype(np.float32)
        self._is_known = np.full(len(pool), pool.content == "outputs")

    def _read(self, rows: np.ndarray) -> None:
        for pool_indexes, chunk, chunk_indexes in self._pool.selections(rows):
            if isinstance(chunk.data, RowFiles):
                sizes = _sizes_of_files(list(chunk.data.files))
            else:
                sizes = list(map(size_of, chunk.read()[chunk_indexes]))
            self._sizes[pool_indexes] = [size or (np.nan, np.nan) for size in sizes]
        self._is_known[rows] = True

    def of(self, rows: np.ndarray) -> np.ndarray:
        """Return the (k, 2) widths and heights of some rows, with NaN where they cannot be told."""
        unread = np.unique(rows[~self._is_known[rows]])
        if len(unread):
            self._read(unread)
        return self._sizes[rows]
