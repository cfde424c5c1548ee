"""Writing the lists of words and the probabilities of their tags that a caller holds to Arrow files."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distgini.api import frames
from distgini.api.input_files import InputFiles
from distgini.api.region_labels import is_list, plain
from distgini.core.errors import InputError, format_shape
from distgini.data.schema.names import OWN_ID
from distgini.ranking.array_arguments import as_array

_BATCH_ROWS = 1 << 12
_ROWS_LOOKED_AT = 100


def _ids_and_rows(value: Any) -> tuple[pa.Array | None, Sequence[Any]]:
    """Return the rows of a list, a dict or a series, with any ids. Anything else has no rows."""
    if isinstance(value, Mapping):
        return frames.ids_as_text(value), list(value.values())
    if isinstance(value, pd.Series):
        return frames.ids_as_text(value.index), value.tolist()
    is_ragged_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return None, value if isinstance(value, list | tuple) or is_ragged_array else []


def _is_words(row: Any) -> bool:
    return is_list(row) and all(isinstance(word, str) for word in row)


def are_lists_of_words(inputs: Any) -> bool:
    """Return whether each row is a list of texts. A tuple of two is a pair for a classifier."""
    first_rows = _ids_and_rows(inputs)[1][:_ROWS_LOOKED_AT]
    are_pairs = all(isinstance(row, tuple) and len(row) == 2 for row in first_rows)
    return not are_pairs and all(map(_is_words, first_rows)) and any(map(len, first_rows))


def _has_words(row: Any) -> bool:
    """Return whether a row of predictions is a pair of its words and their probabilities."""
    return isinstance(row, list | tuple) and len(row) == 2 and _is_words(row[0]) and not _is_words(row[1])


def _is_matrix(row: Any) -> bool:
    if hasattr(row, "shape"):
        return len(row.shape) == 2
    return is_list(row) and len(row) > 0 and is_list(row[0])


def are_predictions(predictions: Any, has_inputs: bool) -> bool:
    """Return whether the rows are (words, tags) matrices.

    Equally long ones may be a multi-label classifier's, but its outputs never have inputs beside them.
    """
    first_rows = _ids_and_rows(predictions)[1][:_ROWS_LOOKED_AT]
    matrices = [row for row in first_rows if _is_matrix(row)]
    return any(map(_has_words, first_rows)) or len(set(map(len, matrices))) > (0 if has_inputs else 1)


def _numbered(ids: pa.Array | None, n_rows: int) -> pa.Array:
    return frames.ids_as_text(np.arange(n_rows)) if ids is None else ids


def _word_column(option: str, rows: Sequence[Any]) -> pa.Array:
    for number, row in enumerate(rows):
        if not _is_words(row):
            raise InputError(f"{option}: row {number} is {row!r:.80}, where a list of words belongs.")
    return pa.array(map(list, rows), pa.list_(pa.string()))


def write_words(inputs: Any, files: InputFiles) -> str:
    ids, rows = _ids_and_rows(inputs)
    table = pa.table({OWN_ID: _numbered(ids, len(rows)), "tokens": _word_column("inputs", rows)})
    return files.write("inputs", [table])


def _matrix(number: int, row: Any, n_tags: int | None) -> np.ndarray:
    """Convert one text's probabilities. `n_tags` is that of the texts before it, if any had a word."""
    try:
        matrix = np.asarray(as_array(row), np.float32)
    except (TypeError, ValueError):
        raise InputError(f"predictions: row {number} is {row!r:.80}, which is no array of numbers.") from None
    if len(matrix.shape) and not len(matrix):
        return np.empty((0, 0), np.float32)
    if matrix.ndim != 2 or n_tags not in (None, matrix.shape[1]):
        raise InputError(
            f"predictions: row {number} is {format_shape(matrix.shape)}, but each must have a line for each "
            f"word, with a probability for each of the {n_tags or 'model’s'} tags."
        )
    return matrix


def _probability_columns(rows: Sequence[Any]) -> Iterator[pa.Array]:
    """Yield the matrices of a batch of texts at a time."""
    n_tags = None
    for start in range(0, len(rows), _BATCH_ROWS):
        matrices = []
        for number, row in enumerate(rows[start : start + _BATCH_ROWS], start):
            matrices.append(_matrix(number, row, n_tags))
            n_tags = matrices[-1].shape[1] or n_tags
        ends = np.cumsum([0, *map(len, matrices)], dtype=np.int32)
        numbers = np.concatenate([matrix.ravel() for matrix in matrices])
        by_word = pa.ListArray.from_arrays(np.arange(ends[-1] + 1, dtype=np.int32) * (n_tags or 0), numbers)
        yield pa.ListArray.from_arrays(ends, by_word)


def _write_probabilities(predictions: Any, is_the_pool: bool, files: InputFiles) -> str:
    ids, rows = _ids_and_rows(predictions)
    columns = {OWN_ID: _numbered(ids, len(rows))} if is_the_pool or ids is not None else {}
    if _has_words(rows[0]):
        if odd := [number for number, row in enumerate(rows) if not is_list(row) or len(row) != 2]:
            raise InputError(f"predictions: row {odd[0]} is no pair of words and their probabilities.")
        columns["tokens"] = _word_column("predictions", [words for words, _ in rows])
        rows = [probabilities for _, probabilities in rows]
    columns["probabilities"] = pa.chunked_array(list(_probability_columns(rows)))
    return files.write("probabilities", [pa.table(columns)])


def texts_and_probabilities(values: Mapping[str, Any], files: InputFiles) -> dict[str, Any]:
    """Write those of a tagger's inputs and predictions that are lists, and return their options."""
    options = {}
    inputs, predictions = values.get("inputs"), values.get("probabilities")
    if are_lists_of_words(inputs):
        options["inputs"] = write_words(inputs, files)
    for option, rows in (("inputs", inputs), ("probabilities", predictions)):
        if isinstance(rows, list) and rows and isinstance(rows[0], Mapping):  # as the lines of JSON Lines
            records = [{OWN_ID: str(number)} | plain(row) for number, row in enumerate(rows)]
            has_ids = "id" in rows[0] or "id_column" in values or (option != "inputs" and inputs is not None)
            options[option] = files.write_json(option, plain(rows) if has_ids else records)
    first_rows = _ids_and_rows(predictions)[1][:_ROWS_LOOKED_AT]
    if any(_is_matrix(row) or _has_words(row) for row in first_rows):
        options["probabilities"] = _write_probabilities(predictions, inputs is None, files)
    elif len(getattr(predictions, "shape", ())) == 3:  # padded to the longest text
        options["probabilities"] = files.write_array("probabilities", as_array(predictions))
    return options
