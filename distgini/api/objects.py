"""Replacing the objects among a call's options by paths and names, so that they take the same path as files.

Rows and labels are written to Arrow files in the output folder, which the labelling page reads too.
"""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distgini.api import tables
from distgini.core.errors import InputError, one_line
from distgini.data.arrays import as_text
from distgini.data.discover import TABLES
from distgini.data.formats.suffixes import ARCHIVE_SUFFIXES, IMAGE_SUFFIXES
from distgini.data.schema import names
from distgini.models.python import held, kinds
from distgini.models.python.held import InputStyle
from distgini.storage.location import Location
from distgini.storage.shards import file_digest

_FOLDER = ".distgini-inputs"
_ARRAY_TITLES = {
    "inputs": "x",
    "train": "x",
    "embeddings": "x",
    "train_embeddings": "x",
    "probabilities": "outputs",
}
_STRINGS_TRIED = 20


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _looks_like_path(value: Any) -> bool:
    if not isinstance(value, str):
        return _is_path(value)
    path = value.partition("::")[0]
    has_suffix = path.lower().endswith((*TABLES, *IMAGE_SUFFIXES, *ARCHIVE_SUFFIXES))
    return has_suffix or bool(re.fullmatch(r"\S*[/*]\S*", path)) or os.path.exists(path)


def _as_paths(value: Any) -> list[Any] | None:
    """Return the paths that a value stands for, or None if it holds rows, such as texts."""
    if _is_path(value):
        return [value]
    is_strings = isinstance(value, np.ndarray | pd.Series) and value.ndim == 1 and value.dtype.kind in "OU"
    if not (is_strings or isinstance(value, list | tuple)):
        return None
    first = list(value[:_STRINGS_TRIED])
    is_paths = all(map(_is_path, first)) and 2 * sum(map(_looks_like_path, first)) >= len(first)
    return list(value) if is_paths else None


def _with_ids(batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Number the rows, unless they have ids."""
    start = 0
    for table in batches:
        has_ids = any(names.role(title) == "id" for title in table.column_names)
        yield (
            table
            if has_ids
            else table.append_column(tables.ID, as_text(np.arange(start, start + len(table))))
        )
        start += len(table)


class _InputFiles:
    """Writes tables to files that are named by their content, so that unchanged rows are reused."""

    def __init__(self, out: Location) -> None:
        self._folder = out / _FOLDER
        self._names: set[str] = set()
        self._new_files: list[Location] = []

    def write(self, option: str, batches: Iterable[pa.Table]) -> str:
        batches = iter(batches)
        if (first := next(batches, None)) is None or not len(first):
            raise InputError(f"{option}: is empty; it has no rows.")
        local_folder = None if self._folder.scheme else self._folder.path  # from which a rename can move it
        if local_folder:
            os.makedirs(local_folder, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=local_folder) as scratch:
            path = Path(scratch, "rows.arrow")
            with pa.ipc.new_file(str(path), first.schema) as writer:
                for table in chain([first], batches):
                    try:
                        writer.write_table(table.cast(first.schema), max_chunksize=4096)
                    except (pa.ArrowException, ValueError) as error:
                        raise InputError(
                            f"{option}: its rows differ in type or shape ({one_line(error)})."
                        ) from None
            target = self._folder / f"{option}-{file_digest(Location(str(path)))[:12]}.arrow"
            if target.file() is None:
                target.adopt(path)
                self._new_files.append(target)
        self._names.add(target.name)
        return target.uri

    def delete_unused(self) -> None:
        for name in set(self._folder.children()) - self._names:
            if name.endswith(".arrow"):
                (self._folder / name).delete()

    def delete_new(self) -> None:
        for location in self._new_files:
            location.delete()


def _input_style(model: Any, inputs: Any) -> InputStyle:
    if isinstance(inputs, pd.DataFrame):
        return tables.frame_style(inputs)
    paths = _as_paths(inputs)
    if paths and not _is_path(inputs) and kinds.kind_of(model, "model") in ("function", "predict_proba"):
        are_rows = all(
            os.path.isfile(path) and not os.fspath(path).lower().endswith((*TABLES, *ARCHIVE_SUFFIXES))
            for path in paths[:_STRINGS_TRIED]
        )
        return InputStyle("paths" if are_rows else "")
    is_torch_data = type(inputs).__name__ == "DataLoader" or any(
        base.__module__.startswith("torch.") for base in type(inputs).__mro__
    )
    is_tensor_list = isinstance(inputs, list | tuple) and inputs and tables.is_tensor(inputs[0])
    return InputStyle("tensor" if is_torch_data or is_tensor_list else "")


def _rows_path(option: str, rows: Any, files: _InputFiles, style: InputStyle) -> Any:
    if (paths := _as_paths(rows)) is not None:
        is_listed = style.kind == "paths" and option in ("inputs", "train")
        return files.write(option, [tables.path_table(paths)]) if is_listed else paths
    batches = tables.row_tables(option, rows, _ARRAY_TITLES.get(option, "outputs"))
    # Arrays that lie beside the pool have no ids, and so are matched to it by position.
    return files.write(option, _with_ids(batches) if option in ("inputs", "probabilities") else batches)


def _labels_path(option: str, labels: Any, rows: Any, files: _InputFiles) -> Any:
    """Store labels by id if they and their rows have ids, and else by position."""
    is_list_of_paths = option == "labels" and _as_paths(labels) is not None
    if _is_path(labels) or is_list_of_paths:
        return labels
    is_by_id = (
        option == "labels"
        or isinstance(labels, Mapping | pd.DataFrame)
        or (tables.has_index(labels) and tables.has_index(rows))
    )
    table = (
        tables.labels_by_id(option, labels) if is_by_id else pa.table({"label": tables.label_text(labels)})
    )
    return files.write(option, [table])


@contextmanager
def as_paths(arguments: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the options with text in place of every object. The models' names last as long as the context."""
    options = {name: value for name, value in arguments.items() if value is not None}
    files = _InputFiles(Location.parse(os.fspath(options["out"])))
    pool = options.get("inputs", options.get("probabilities"))
    with ExitStack() as stack:

        def name_of(model: Any, style: InputStyle | None = None) -> Any:
            if _is_path(model):
                return model
            return stack.enter_context(held.holding(model, style or _input_style(model, pool)))

        def opinion_path(opinion: Any) -> Any:
            is_outputs = hasattr(opinion, "shape") and not callable(opinion)
            return (
                _rows_path("second_opinion", opinion, files, InputStyle()) if is_outputs else name_of(opinion)
            )

        try:
            style = InputStyle()
            for option in {"model", "embedder"} & options.keys():
                if not _is_path(options[option]):
                    kinds.kind_of(options[option], option)
                    style = _input_style(options[option], pool) if option == "model" else style
                options[option] = name_of(options[option], style if option == "model" else None)
            for option in _ARRAY_TITLES.keys() & options.keys():
                options[option] = _rows_path(option, options[option], files, style)
            for option, rows in (("truth", pool), ("labels", pool), ("train_labels", arguments.get("train"))):
                if option in options:
                    options[option] = _labels_path(option, options[option], rows, files)
            if isinstance(metadata := options.get("metadata"), pd.DataFrame | pd.Series):
                options["metadata"] = files.write("metadata", [tables.metadata_table(metadata)])
            if (opinions := options.get("second_opinion")) is not None:
                is_several = isinstance(opinions, list | tuple) and kinds.split_processor(opinions)[1] is None
                options["second_opinion"] = list(map(opinion_path, opinions if is_several else [opinions]))
            yield options
        except InputError:
            files.delete_new()
            raise
    files.delete_unused()
