"""Files of labels: tables, arrays, Label Studio's exports, and what distgini itself has collected."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distgini.core.errors import InputError, reading
from distgini.data import journal, labelstudio, names
from distgini.data.arrays import Stacked, as_text, whole
from distgini.data.discover import TABLES, InputFile, discover
from distgini.data.evidence import Column
from distgini.data.formats import open_arrays, records
from distgini.data.reading import Choices, Reading, of_labels
from distgini.data.source import where
from distgini.storage.folder import JOURNAL, LEDGER
from distgini.storage.location import Location

_QUEUE = re.compile(r"(^|/)queue(\.edited-\w+)?\.csv$")


@dataclass(frozen=True)
class LabelFile:
    name: str
    ids: pa.Array | None
    values: np.ndarray
    place: Callable[[int], str]
    reading: Reading = Reading("labels", ())  # noqa: RUF009
    index: pa.Array | None = None  # of a data frame, which may or may not be that of the pool
    written: int | None = None  # for distgini's own files, among which the later label stands


def _listed(name: str, labels: dict[str, str], written: int | None = None) -> LabelFile:
    ids = list(labels)
    values = np.array(list(labels.values()), object)
    return LabelFile(
        name, pa.array(ids, pa.string()), values, lambda row: f"{name}: {ids[row]!r}", written=written
    )


def _is_ours(location: Location) -> bool:
    return bool(_QUEUE.search(location.name)) and (
        (location.parent / LEDGER).exists() or (location.parent.parent.parent / LEDGER).exists()
    )


def read(found: InputFile, trust: bool, choices: Choices = Choices()) -> LabelFile:  # noqa: B008
    file = found.file
    if journal.is_journal(file):
        return _listed(str(file), journal.labels(file.location), file.modified)
    if file.location.suffix == ".json":
        with reading(file, "JSON"):
            if labelstudio.is_export(tasks := records.load(file)):
                return _listed(str(file), labelstudio.labels(file, tasks, choices.label))
    arrays = open_arrays(file, trust)
    with reading(file, "labels"):
        ours = _is_ours(file.location)
        own = of_labels(file, arrays, found.key, Choices() if ours else choices)
        columns = [Column(name, arrays[name]) for name in own.data]
        array = (
            columns[0].array if len(columns) == 1 else Stacked(tuple(column.numbers for column in columns))
        )
        values = whole(array, file)
        ids, index = (
            None if name is None else as_text(whole(arrays[name], file)) for name in (own.id, own.index)
        )
    if values.ndim == 2 and len(values) == 1 and values.dtype.kind in "iuf" and values.max(initial=0) > 1:
        values = values[0]  # a row vector
    if own.id and names.role(own.id) == "index" and own.id != choices.id:
        ids, index = None, ids
    return LabelFile(
        str(file),
        ids,
        values,
        lambda row: where(file, array, row),
        own,
        index,
        file.modified if ours else None,
    )


def _earlier_queues(queue: Location) -> list[InputFile]:
    """Each round replaces queue.csv and keeps the edited one, so those hold the earlier labels."""
    is_night = queue.parent.parent.name == "runs" and (queue.parent.parent.parent / LEDGER).exists()
    folder = queue.parent.parent if is_night else queue.parent
    names = [(name, file) for name, file in folder.walk() if name.count("/") == is_night]
    return [InputFile(name, file) for name, file in names if _QUEUE.search(name)]


def read_collected(paths: Sequence[str], trust: bool, choices: Choices) -> list[LabelFile]:
    """The `--labels` files. A folder for them may still be empty."""
    files: dict[str, InputFile] = {}
    for path in paths:
        location = Location.parse(path)
        awaited = location.name == JOURNAL.partition("/")[0] and (location.parent / LEDGER).exists()
        if (location.is_folder() or awaited) and all(name.startswith(".") for name in location.children()):
            continue
        found = discover([path], TABLES, queues=True)
        if found[0].named and location.name == "queue.csv" and _is_ours(location):
            found += _earlier_queues(location)
        files |= {one.address: one for one in found}
    listed = [read(found, trust, choices) for found in files.values()]
    for one in listed:
        if one.ids is None and one.index is None:
            raise InputError(
                f"{one.name}: has no ids. --labels takes the columns `id` and `label`; see --id-column."
            )
    return listed
