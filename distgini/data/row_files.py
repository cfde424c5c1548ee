"""Opening a pool's files as sources, where images and documents are one row each.

A *source* is a stretch of the pool that is read in one way: its rows, with their ids, labels and other
columns. A file of many rows is one source, and so is a run of images or documents.
"""

import posixpath
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from distgini.core import console
from distgini.core.cells import as_text
from distgini.data.arrays import Array, is_plain, read_all
from distgini.data.chunks import RowFiles
from distgini.data.discover import METADATA, InputFile
from distgini.data.entities import conll
from distgini.data.entities import pool as entity_pool
from distgini.data.formats import open_arrays
from distgini.data.frames import TextFrameRows
from distgini.data.schema import names
from distgini.data.schema.column_types import hints_from_other_files
from distgini.data.schema.file_schema import NONE, ColumnChoices, Content, FileSchema
from distgini.data.source import Source, open_source
from distgini.storage.location import File
from distgini.storage.shards import Cache
from distgini.tasks.entities import Entities


@dataclass(frozen=True)
class TextArray:
    """A text for each row, held in memory."""

    names: tuple[str, ...]
    dtype: np.dtype = np.dtype(object)  # noqa: RUF009

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.array(self.names[start:stop], object)


def _hugging_face_tables(input_files: Sequence[InputFile]) -> list[File]:
    """Return the metadata.csv and the like in the folders of these files, and in the folders above."""
    # A file's name is its path from the folder that the user typed, so its slashes count the folders between.
    depths = {
        input_file.file.location.parent: input_file.name.count("/")
        for input_file in input_files
        if not input_file.is_named_directly
    }
    # Go up as far as the folder that the user typed. A dictionary keeps the folders distinct and in order.
    folders = dict.fromkeys(depths)
    for folder, depth in depths.items():
        for _ in range(depth):
            folder = folder.parent
            folders[folder] = None
    tables = ((folder / name).file() for folder in folders for name in METADATA)
    return [file for file in tables if file is not None]


def _hugging_face_columns(
    input_files: Sequence[InputFile], wants_labels: bool
) -> tuple[str | None, dict[str, Array]]:
    """Return the name of the table that gives labels, if any, and a value for each file by column.

    The labels are in the column "label".
    """
    cells: dict[str, dict[str, str]] = {}  # by column and path
    labels_from = None
    pool_paths = [input_file.file.location.path for input_file in input_files]
    for file in _hugging_face_tables(input_files):
        arrays = open_arrays(file, False)
        label_titles = sorted((name for name in arrays if names.role(name) == "labels"), key=names.precedence)
        if wants_labels and ("file_name" not in arrays or not label_titles):
            console.warn(f"{file} lacks a `file_name` or a `label` column, so it gives no labels.")
        if "file_name" not in arrays:
            continue
        paths = [
            posixpath.normpath((file.location.parent / path.replace("\\", "/")).path)
            for path in as_text(read_all(arrays.pop("file_name"), file)).to_pylist()
        ]
        if label_titles:
            arrays["label"] = arrays.pop(label_titles[0])
            labels_from = labels_from or file.location.name
        if unmatched := set(paths).difference(pool_paths):
            console.warn(
                f"{file.location.name} labels {len(unmatched):,} files that are not in the pool, "
                f"such as {min(unmatched)}."
            )
        for title, array in arrays.items():
            if title == "label" or is_plain(array, len(paths)):
                values = as_text(read_all(array, file)).to_pylist()
                cells.setdefault(title, {}).update(zip(paths, values, strict=True))
    columns: dict[str, Array] = {
        title: TextArray(tuple(by_path.get(path, "") for path in pool_paths))
        for title, by_path in cells.items()
    }
    return labels_from, columns


def _source_of_files(input_files: Sequence[InputFile], content: Content, choices: ColumnChoices) -> Source:
    """Make one source of files that are one row each. Their names are their ids."""
    labels_from, other_columns = _hugging_face_columns(input_files, choices.label != NONE)
    role_columns: dict[str, Array] = {"id": TextArray(tuple(input_file.name for input_file in input_files))}
    labels = other_columns.pop("label", None)
    if labels and choices.label != NONE:
        role_columns["labels"] = labels
    return Source(
        file=input_files[0].file,
        name="",
        key="",
        data=RowFiles(tuple(input_file.file for input_file in input_files)),
        schema=FileSchema(content, (), label=labels_from if "labels" in role_columns else None),
        role_columns=role_columns,
        other_columns=other_columns,
    )


def is_for_tagger(content: Content, choices: ColumnChoices) -> bool:
    return content == "text" and choices.task == Entities.name


def _open_each(
    input_files: Sequence[InputFile],
    content: Content,
    trust: bool,
    choices: ColumnChoices,
    cache: Cache | None,
) -> Iterator[Source]:
    def may_be_document(input_file: InputFile) -> bool:
        return input_file.file.location.suffix == ".txt" and not input_file.is_named_directly

    for_tagger = is_for_tagger(content, choices)
    first_document = next(filter(may_be_document, input_files), None) if for_tagger else None
    are_conll = first_document is not None and conll.is_conll(first_document.file)

    def is_row(input_file: InputFile) -> bool:
        if content == "text":
            return may_be_document(input_file) and not are_conll
        return input_file.is_image

    def open_one(input_file: InputFile) -> Source:
        source = entity_pool.open_source(input_file, trust, choices) if for_tagger else None
        return open_source(input_file, content, trust, choices, cache) if source is None else source

    for are_rows, group in groupby(input_files, is_row):
        if are_rows:
            yield _source_of_files(list(group), content, choices)
        else:
            yield from map(open_one, group)


def open_sources(
    input_files: Sequence[InputFile],
    content: Content,
    trust: bool,
    choices: ColumnChoices,
    cache: Cache | None,
) -> list[Source]:
    """Open each file as a source. Consecutive files that are one row each make one source together."""
    sources = list(_open_each(input_files, content, trust, choices, cache))
    # A column is text in all CSV files or in none, also if only one has a code such as 01234.
    tables = [source.data for source in sources if isinstance(source.data, TextFrameRows)]
    hints = hints_from_other_files([table.types for table in tables])
    goes_by_position = any(not hint.title for hint in choices.hints)
    if not hints or goes_by_position:
        return sources
    return list(
        _open_each(input_files, content, trust, replace(choices, hints=(*choices.hints, *hints)), cache)
    )
