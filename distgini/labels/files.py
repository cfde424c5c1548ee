"""Files of labels as columns: the user's tables, Label Studio's exports, and distgini's own records.

Those records are the *journal*, to which the labelling page appends, and the labels typed into a *queue*, a
run's table of rows to label. A *digest* is a hash of a row's content.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from distgini.core import console
from distgini.core.errors import InputError, format_list, parsing
from distgini.data.arrays import Array, UnreadableArray, is_plain, read_all, read_text
from distgini.data.discover import InputFile
from distgini.data.formats import records
from distgini.data.formats.table_layout import HeaderHints
from distgini.data.label_arrays import label_array
from distgini.data.parse_cache import Reading, parse_once
from distgini.data.row_digests import DIGEST_COLUMN, parse_digest
from distgini.data.row_matching import Match
from distgini.data.schema import names
from distgini.data.schema.column import Column
from distgini.data.schema.file_schema import NO_CHOICES, ColumnChoices, FileSchema, infer_label_schema
from distgini.data.schema.multi_label_columns import is_flag
from distgini.data.source import where
from distgini.labels import journal, json_lines, label_studio, label_studio_regions, typed_verdicts
from distgini.labels.records import LabelRecord
from distgini.storage.held_file import HeldFile
from distgini.storage.shards import Cache
from distgini.tasks.base import Task
from distgini.tasks.classes import SEVERAL_LABELS
from distgini.tasks.detection import Detection
from distgini.tasks.region_text import BOXES, SPANS

_EXPORT_COLUMNS = {"id", "predicted", "confidence", "label", "correct"}
# A table that has all these columns is a copy of a queue, wherever it lies.
_QUEUE_COLUMNS = {"rank", "id", "row", "score", "predicted", "confidence"}


@dataclass(frozen=True)
class LabelFile:
    """The labels of one file, not yet matched to rows or classes."""

    name: str
    ids: pa.Array | None
    values: np.ndarray  # class names, class indexes or one-hot rows
    describe_row: Callable[[int], str]  # for error messages
    schema: FileSchema = field(default_factory=lambda: FileSchema("labels", ()))
    index: pa.Array | None = None  # of a data frame, which may or may not be that of the pool
    digests: np.ndarray | None = None  # of the content that each label was given for
    has_exact_ids: bool = False  # distgini wrote them, so they are never matched loosely
    records: Sequence[LabelRecord] | None = None  # if distgini collected the labels, and so knows their times
    n_blank_lines: int = 0  # of a queue, which have no record
    held: HeldFile | None = None  # the cached file of a parsed table's columns
    # Gives all labels at once, where the file holds boxes or spans. `values` then only has their number.
    encode: Callable[[Task], np.ndarray] | None = None
    match: Match | None = None  # the pool's row of each label, if the file's reader has found that itself

    @property
    def first_line_id(self) -> str | None:
        """The title above the ids, if the line that was taken for the header may really be a label."""
        schema = self.schema
        is_pair = self.ids is not None and len(schema.columns) == 2 and self.values.dtype == object
        return schema.id if is_pair and schema.data != ("label",) else None

    @property
    def ids_to_find(self) -> list[pa.Array]:
        """All that matching the file will look for among a pool's ids."""
        first_line = None if self.first_line_id is None else pa.array([self.first_line_id])
        return [ids for ids in (self.index if self.ids is None else self.ids, first_line) if ids is not None]

    @property
    def is_export(self) -> bool:
        """Whether `distgini export` wrote it, so that it lists only the labelled rows."""
        return _EXPORT_COLUMNS.issubset(self.schema.columns)

    def parse(self, task: Task, entries: np.ndarray | None = None, is_truth: bool = False) -> np.ndarray:
        """Convert all labels, or those at the indexes `entries`, to the task's integers."""
        if self.encode:
            return self.encode(task) if entries is None else self.encode(task)[entries]
        values = self.values if entries is None else self.values[entries]

        def describe(index: int) -> str:
            return self.describe_row(index if entries is None else int(entries[index]))

        indexes = [task.classes.index_of_name(title) for title in self.schema.class_names]
        in_order = range(task.classes.count)
        if len(indexes) == len(in_order) and set(indexes) == set(in_order):  # a column for each class
            values = values[:, [indexes.index(index) for index in in_order]]
        elif not task.has_one_class_a_row and any(
            index not in (None, at) for at, index in enumerate(indexes)
        ):
            raise InputError(
                f"{self.name}: has the columns {format_list(self.schema.data)}, but the classes are "
                f"{format_list(task.classes.titles)}. Give it one column for each class, titled like it."
            )
        return task.parse_truth(values, describe) if is_truth else task.parse_labels(values, describe)


def from_records(name: str, label_records: Sequence[LabelRecord]) -> LabelFile:
    return LabelFile(
        name=name,
        ids=pa.array([record.id for record in label_records], pa.string()),
        values=np.array([record.label for record in label_records], object),
        describe_row=lambda index: f"{name}: {label_records[index].id!r}",
        digests=np.array([record.digest for record in label_records], np.uint64),
        has_exact_ids=True,
        records=label_records,
    )


def parse_digests(cells: Sequence[object], describe_row: Callable[[int], str]) -> np.ndarray:
    digests = np.empty(len(cells), np.uint64)
    for index, cell in enumerate(cells):
        try:
            digests[index] = parse_digest(cell)
        except ValueError:
            raise InputError(
                f"{describe_row(index)} has {cell!r} as its {DIGEST_COLUMN}, which distgini did not write. "
                "Restore that cell, or empty it to go by the id alone."
            ) from None
    return digests


@contextmanager
def explaining_lists(labels: Array) -> Iterator[None]:
    """While a column of labels is read, say what it means if that fails because they are uneven lists."""
    try:
        yield
    except InputError as error:
        if len(labels.shape) == 1 and not isinstance(labels, UnreadableArray):
            raise
        raise InputError(f"{error} Are these lists of a row's labels? {SEVERAL_LABELS}") from None


def _from_label_studio(
    name: str, tasks: Sequence[label_studio.LabelledTask | label_studio_regions.AnnotatedRow]
) -> LabelFile:
    def describe_row(index: int) -> str:
        return f"{name}: {tasks[index].id!r}"

    return LabelFile(
        name=name,
        ids=pa.array([task.id for task in tasks], pa.string()),
        values=np.array([task.label for task in tasks], object),
        describe_row=describe_row,
        digests=parse_digests([task.digest for task in tasks], describe_row),
        has_exact_ids=all(task.is_from_distgini for task in tasks),
    )


def _warn_about_further_flags(file: object, arrays: dict[str, Array], schema: FileSchema) -> None:
    """Warn of columns of 0 and 1 beside those of the classes, since the outputs may lack a class."""
    used = {*schema.data, schema.id, schema.index}
    further = [name for name, array in arrays.items() if name not in used and is_flag(Column(name, array))]
    if further:
        console.warn(
            f"{file}: its columns of 0 and 1 {format_list(map(repr, further))} are no class of the model."
        )


def _from_table(input_file: InputFile, trust: bool, choices: ColumnChoices, cache: Cache | None) -> LabelFile:
    file = input_file.file

    def infer_schema(arrays: dict[str, Array]) -> FileSchema:
        with parsing(file, "labels"):
            return infer_label_schema(file, arrays, input_file.key, choices)

    hints = HeaderHints(ColumnChoices(choices.id, choices.label).titles)
    reading = Reading(["labels", input_file.key, vars(choices)], hints, infer_schema)
    parsed = parse_once(file, trust, reading, cache)
    arrays, schema = parsed.columns, parsed.schema

    def text_column(name: str | None) -> pa.Array | None:
        if name is None or name not in arrays:
            return None
        return read_text(arrays[name], file)

    with parsing(file, "labels"):
        columns = [Column(name, arrays[name]) for name in schema.data]
        array = label_array(file, columns, choices.is_multi_label)
        with explaining_lists(columns[0].array):
            values = read_all(array, file)
        ids = text_column(schema.id)
        index = text_column(schema.index)
        digests = text_column(DIGEST_COLUMN)
        # Beside predicted boxes or spans, a label may be just "right" or "wrong".
        if arrays.keys() >= {"id", "predicted", "confidence"} and is_plain(arrays["predicted"], len(values)):
            values = typed_verdicts.with_predictions(values, read_text(arrays["predicted"], file).to_pylist())
    if choices.is_multi_label and len(columns) > 1:
        _warn_about_further_flags(file, arrays, schema)
    is_one_row_of_numbers = values.ndim == 2 and len(values) == 1 and values.dtype.kind in "iuf"
    if (
        is_one_row_of_numbers and not choices.is_multi_label and values.max(initial=0) > 1
    ):  # so it is not one-hot, but a row vector
        values = values[0]
    # A column with a title such as `index` counts as ids only if the user says so.
    if schema.id and names.role(schema.id) == "index" and schema.id != choices.id:
        ids, index = None, ids

    is_queue = arrays.keys() >= _QUEUE_COLUMNS and "label" in arrays
    is_export = arrays.keys() >= _EXPORT_COLUMNS
    is_from_distgini = is_queue or is_export or digests is not None or schema.id == label_studio.ID_FIELD

    def describe_row(row: int) -> str:
        return where(file, array, row)

    return LabelFile(
        name=str(file),
        ids=ids,
        values=values,
        describe_row=describe_row,
        schema=schema,
        index=index,
        digests=None if digests is None else parse_digests(digests.to_pylist(), describe_row),
        has_exact_ids=is_from_distgini,
        held=parsed.held,
    )


def read_label_file(
    input_file: InputFile, trust: bool, choices: ColumnChoices = NO_CHOICES, cache: Cache | None = None
) -> LabelFile:
    """Read a table or an array of labels, an export of Label Studio, or a journal.

    A table that has been parsed before is taken from `cache`, to which nothing is written here.
    """
    file = input_file.file
    if json_lines.has_header(file):
        return from_records(str(file), journal.read_journal(file.location))
    if file.location.suffix == ".json":
        with parsing(file, "JSON"):
            tasks = records.load(file)
            if label_studio.is_export(tasks) and choices.task:
                form = BOXES if choices.task == Detection.name else SPANS
                annotated = label_studio_regions.annotated_rows(file, tasks, form, choices.label)
                return _from_label_studio(str(file), annotated)
            if label_studio.is_export(tasks):
                labelled = label_studio.labelled_tasks(file, tasks, choices.label, not choices.is_multi_label)
                return _from_label_studio(str(file), labelled)
    return _from_table(input_file, trust, choices, cache)
