"""Arrays in files, described in a few bytes and read a range of rows at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from distgini.core import limits
from distgini.core.cells import as_text, cell_to_text
from distgini.core.errors import InputError
from distgini.data.streams import Stream, cached_reader
from distgini.data.streams import close_all as close_all

ENCODED = np.dtype("V1")  # the declared type of rows that are image files' bytes


class Array(Protocol):
    """Rows that are read on demand. It is pickled for the workers, so it holds positions and no content."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read the rows from `start` up to `stop`. Text and encoded images come as object arrays.

        For a function or an estimator, a table or a sparse matrix comes as a class of core/table_rows.py.
        """


def _check_size(array: Array, name: object) -> None:
    limits.check(name, math.prod(array.shape) * array.dtype.itemsize, limits.UNPACKED_BYTES, "unpacked bytes")


def read_all(array: Array, name: object) -> np.ndarray:
    """Read a whole array, unless it is past the size limit. `name` is for the error message."""
    _check_size(array, name)
    return array.read(0, array.shape[0])


@dataclass(frozen=True)
class RawArray:
    """Rows that lie one after another in a stream."""

    stream: Stream
    offset: int
    stored_dtype: np.dtype
    rows: int
    stored_shape: tuple[int, ...]  # of one row
    axes: tuple[int, ...] | None = None  # the transposition from a stored row to the row that is meant
    prefix_bytes: int = 0  # bytes before each row that are not part of it
    suffix_bytes: int = 0  # and after it

    def __post_init__(self) -> None:
        if min(self.stored_shape, default=0) < 0 or self.rows < 0:
            raise InputError(f"{self.stream.file}: its header gives a negative size.")
        size = self.rows * self._stride
        if size > self.stream.max_bytes - self.offset:
            raise InputError(
                f"{self.stream.file}: its header promises {size:,} bytes, more than the file can hold. "
                "Copy or download it again."
            )

    @property
    def _stride(self) -> int:
        """The bytes from the start of one row to the start of the next."""
        row_bytes = math.prod(self.stored_shape) * self.stored_dtype.itemsize
        return self.prefix_bytes + row_bytes + self.suffix_bytes

    @property
    def shape(self) -> tuple[int, ...]:
        if self.axes:
            return (self.rows, *(self.stored_shape[axis] for axis in self.axes))
        return (self.rows, *self.stored_shape)

    @property
    def dtype(self) -> np.dtype:
        return self.stored_dtype.newbyteorder("=")

    def read(self, start: int, stop: int) -> np.ndarray:
        n_rows, stride = stop - start, self._stride
        content = self.stream.read(self.offset + start * stride, n_rows * stride).reshape(n_rows, stride)
        content = content[:, self.prefix_bytes : stride - self.suffix_bytes]
        rows = np.ascontiguousarray(content).view(self.stored_dtype).reshape(n_rows, *self.stored_shape)
        if self.axes:
            rows = rows.transpose(0, *(axis + 1 for axis in self.axes))
        return np.ascontiguousarray(rows, self.dtype)


@dataclass(frozen=True)
class LoadedArray:
    """An array whose format cannot be read in pieces: each process that needs it loads it once."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[..., np.ndarray]
    arguments: tuple[Any, ...]  # hashable

    def read(self, start: int, stop: int) -> np.ndarray:
        whole = cached_reader((self.load, self.arguments), lambda: self.load(*self.arguments))
        return whole[start:stop]


def _transposed(array: Array) -> np.ndarray:
    return read_all(array, "An array in column-major order").T


def column_major(stored: Array) -> Array:
    """Return the transpose of an array that was stored in column-major order."""
    return LoadedArray(stored.shape[::-1], stored.dtype, _transposed, (stored,))


@dataclass(frozen=True)
class UnreadableArray:
    """An array that may be ignored but not read."""

    shape: tuple[int, ...]
    reason: str
    dtype: np.dtype = np.dtype(object)  # noqa: RUF009

    def read(self, start: int, stop: int) -> np.ndarray:
        raise InputError(self.reason)


@dataclass(frozen=True)
class StackedColumns:
    """Several columns of numbers, side by side."""

    columns: tuple[Array, ...]
    names: tuple[str, ...] = ()
    dtype: np.dtype = np.dtype(np.float64)  # noqa: RUF009

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns[0].shape[0], len(self.columns)

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.stack([column.read(start, stop) for column in self.columns], axis=1, dtype=self.dtype)


@dataclass(frozen=True)
class TextRows:
    """Rows of one text or a pair, as UTF-8 bytes with a zero byte between the two."""

    columns: tuple[Array, ...]
    dtype: np.dtype = ENCODED

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns[0].shape[:1]

    def read(self, start: int, stop: int) -> np.ndarray:
        cells = (map(cell_to_text, column.read(start, stop).reshape(-1).tolist()) for column in self.columns)
        rows = ("\0".join(cell.replace("\0", " ") for cell in row) for row in zip(*cells, strict=True))
        return np.array([row.encode(errors="replace") for row in rows], object)


def text_of_rows(array: Array, start: int, stop: int) -> pa.Array:
    """Read some rows of a column as text.

    A column that keeps its text in Arrow has a method `read_text`, which spares the way through Python's
    strings. That returns None where it cannot.
    """
    cells = array.read_text(start, stop) if hasattr(array, "read_text") else None
    return as_text(array.read(start, stop)) if cells is None else cells


def read_text(array: Array, name: object) -> pa.Array:
    """Read a whole column as text, unless it is past the size limit. `name` is for the error message."""
    _check_size(array, name)
    return text_of_rows(array, 0, array.shape[0])


def is_plain(array: Array, n_rows: int) -> bool:
    """Return whether an array has a single number or text for each of `n_rows`."""
    return array.shape == (n_rows,) and array.dtype != ENCODED and not isinstance(array, UnreadableArray)


@dataclass(frozen=True)
class ColumnsByTitle:
    """Rows that are made of columns of any types."""

    names: tuple[str, ...]
    columns: tuple[Array, ...]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("V8")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns[0].shape[:1]

    @property
    def row_bytes(self) -> int:
        return sum(math.prod(column.shape[1:]) * column.dtype.itemsize for column in self.columns)


@dataclass(frozen=True)
class RecordRows(ColumnsByTitle):
    """Rows as records with a field for each column, such as those for a model of several inputs."""

    keeps_objects: bool = False  # if not, they become text, and a missing one becomes ""

    def read(self, start: int, stop: int) -> np.ndarray:
        fields = {}
        for name, column in zip(self.names, self.columns, strict=True):
            values = column.read(start, stop)
            if values.dtype == object and not self.keeps_objects:
                values = np.array(as_text(values).to_pylist(), str)
            fields[name] = values
        record_type = [(name, values.dtype, values.shape[1:]) for name, values in fields.items()]
        records = np.empty(stop - start, record_type)
        for name, values in fields.items():
            records[name] = values
        return records
