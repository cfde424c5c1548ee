"""A file of true boxes as labels for the rows of a pool.

COCO, YOLO and Pascal VOC files are read as `Annotations`. So is a table with a label for each image, or an
export of Label Studio, since its boxes too can show how the predictions are to be read.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.algorithms.box_formats import XYXY, BoxFormat
from distgini.core import console
from distgini.core.errors import InputError, did_you_mean, format_list
from distgini.core.types import UNKNOWN
from distgini.data.boxes import annotation_files, json_files
from distgini.data.boxes.annotations import Annotations, FileClasses
from distgini.data.boxes.evidence import TrueBoxes
from distgini.data.boxes.image_names import ImageNames, find_images
from distgini.data.boxes.image_sizes import ImageSizes
from distgini.data.row_matching import Match
from distgini.data.schema.file_schema import ColumnChoices, FileSchema
from distgini.labels import label_studio_names
from distgini.labels.files import LabelFile, read_label_file
from distgini.storage.location import Location
from distgini.storage.shards import Cache
from distgini.tasks.base import Task
from distgini.tasks.detection import Detection
from distgini.tasks.region_text import BOXES
from distgini.tasks.regions import Regions


@dataclass(frozen=True)
class _Format(FileSchema):
    """Stands for the columns of a file that has none, where its reading is shown."""

    description: str = ""

    def __str__(self) -> str:
        return self.description


@dataclass(frozen=True)
class BoxFile:
    """The true boxes in one file or folder."""

    boxes: Annotations
    table: LabelFile | None = None  # if they are from a table with a label for each image


def _entries(value: Any) -> list[tuple[str, list[float]]]:
    """Return the class and the corners of each box in a label. A faulty label is refused later."""
    with suppress(ValueError, TypeError, KeyError, IndexError, RecursionError):
        entries = json.loads(value) if isinstance(value, str) else list(value)
        if isinstance(entries, list):
            return [(str(one["class"]), np.array(one["box"], float).reshape(4).tolist()) for one in entries]
    return []


def _from_table(table: LabelFile) -> BoxFile:
    ids = table.index if table.ids is None else table.ids
    if ids is None:
        raise InputError(f"{table.name}: has no ids. A table of boxes needs the columns `id` and `label`.")
    images = ids.dictionary_encode()
    by_line = list(map(_entries, table.values))
    lines = np.repeat(np.arange(len(by_line)), list(map(len, by_line)))
    classes, class_indexes = FileClasses.of_boxes([name for entries in by_line for name, _ in entries])
    boxes = Annotations(
        name=table.name,
        description=str(table.schema),
        images=ImageNames(images.dictionary),
        classes=classes,
        box_format=BoxFormat(XYXY),
        image_indexes=images.indices.to_numpy()[lines],
        places=np.array([place for entries in by_line for _, place in entries]).reshape(-1, 4),
        class_indexes=class_indexes,
        kinds=np.zeros(len(lines), np.uint8),
        describe_box=lambda index: table.describe_row(int(lines[index])),
    )
    return BoxFile(boxes, replace(table, ids=ids))


def holds_boxes(path: str) -> bool:
    """Return whether a value of --labels is read here. Journals and queues are not, since they have times."""
    location = Location.parse(path.partition("::")[0])
    try:
        found = annotation_files.find(path)
    except InputError:
        return location.file() is not None  # whose fault is then reported here
    names = [entry.file.location.name for entry in found.other_files]
    has_records = any(name.startswith(("queue.", "journal.")) for name in names)
    is_journal = any(entry.file.read(20).startswith(b'{"distgini_labels"') for entry in found.other_files)
    return bool(found.readers) or not (has_records or is_journal)


def read_box_files(path: str, trust: bool, choices: ColumnChoices, cache: Cache | None) -> list[BoxFile]:
    """Read and check all that a value of --truth or --labels stands for."""
    found = annotation_files.find(path)
    files = [BoxFile(read()) for read in found.readers]
    for file in files:
        file.boxes.check()
    for entry in found.other_files:
        if entry.file.location.suffix == ".gz" and json_files.is_json(entry.file):
            raise InputError(f"{entry.file}: is no COCO file, with `images` and `annotations`.")
        files.append(_from_table(read_label_file(entry, trust, choices, cache)))
    if not files:
        raise InputError(f"{path}: holds no boxes in the format of COCO, YOLO, Pascal VOC or Label Studio.")
    return files


class MatchedBoxFile:
    """A file of true boxes whose images have been looked for in a pool."""

    def __init__(self, file: BoxFile, pool_images: ImageNames) -> None:
        self.boxes, self._table = file.boxes, file.table
        images = self.boxes.images
        is_from_label_studio = (
            self._table and not self._table.schema.columns and not self._table.has_exact_ids
        )
        if is_from_label_studio:  # which respells the names of uploaded files
            names = label_studio_names.ids_of_images(images.names.to_pylist(), pool_images.names.to_pylist())
            images = ImageNames.of(names)
        self.rows, self.how = find_images(images, pool_images, self.boxes.name)  # of each image, or −1

    @property
    def is_export(self) -> bool:
        """Whether it is a table that `distgini export` wrote, which lists only the labelled rows."""
        return self._table is not None and self._table.is_export

    @property
    def rows_of_boxes(self) -> np.ndarray:
        return np.asarray(self.rows[self.boxes.image_indexes])

    def true_boxes(self, is_wanted: np.ndarray, sizes: ImageSizes) -> tuple[np.ndarray, TrueBoxes]:
        """Return the boxes of the rows in a mask over the pool, and their indexes in the file."""
        boxes, rows = self.boxes, self.rows_of_boxes
        indexes = np.flatnonzero((rows >= 0) & is_wanted[rows])
        indexes = indexes[np.argsort(rows[indexes], kind="stable")]
        image_sizes = sizes.of(rows[indexes]) if boxes.box_format.is_relative else None
        corners = boxes.box_format.corners(boxes.places[indexes], image_sizes)
        return indexes, TrueBoxes(rows[indexes], corners, boxes.class_indexes[indexes])

    def _class_indexes(self, task: Detection, box_indexes: np.ndarray) -> np.ndarray:
        boxes, titles = self.boxes, task.classes.titles
        own_classes = boxes.class_indexes[box_indexes]
        if boxes.classes.names:
            found = map(task.find_class, boxes.classes.names)
            indexes = np.array([UNKNOWN if index is None else index for index in found], int)[own_classes]
        else:  # they go by position
            indexes = np.where(own_classes < len(titles), own_classes, UNKNOWN)
        if (indexes < 0).any():
            first = int(indexes.argmin())
            title = boxes.classes.title(own_classes[first])
            raise InputError(
                f"{boxes.describe_box(int(box_indexes[first]))} has the class {title}, but the {len(titles)} "
                f"classes are {format_list(titles)}.{did_you_mean(title, titles)} Fix the label or --classes."
            )
        return np.asarray(indexes)

    def _labels_by_row(self, task: Task, n_rows: int, sizes: ImageSizes) -> np.ndarray:
        """Return a label for every row of the pool, also for those that the file does not list."""
        assert isinstance(task, Detection)
        indexes, true = self.true_boxes(np.ones(n_rows, bool), sizes)
        items = BOXES.pack(true.corners, self._class_indexes(task, indexes), self.boxes.kinds[indexes])
        has_size = np.isfinite(true.corners).all(axis=1)
        labels = task.encode(Regions(items, np.bincount(true.rows, minlength=n_rows)).only(has_size))
        if not has_size.all():
            labels[true.rows[~has_size]] = UNKNOWN
            example = self.boxes.describe_box(int(indexes[has_size.argmin()]))
            console.warn(
                f"Labels that are not used, since their boxes are relative to an image that cannot be read: "
                f"{len(np.unique(true.rows[~has_size])):,}, such as {example}."
            )
        return labels

    def as_label_file(self, pool_images: ImageNames, sizes: ImageSizes, unlisted: np.ndarray) -> LabelFile:
        """Return a label for each image of the file, and then "no boxes" for the rows `unlisted`."""
        boxes = self.boxes
        if self._table and self._table.has_exact_ids:
            return self._table
        if self._table:
            assert self._table.ids is not None
            lines = self._table.ids.dictionary_encode().indices.to_numpy()
            return replace(self._table, match=Match(self.rows[lines], self.how))
        rows = np.r_[self.rows, unlisted]
        ids = pa.concat_arrays([boxes.images.names, pool_images.names.take(unlisted)])

        @cache
        def encode(task: Task) -> np.ndarray:
            # An image that is not in the pool gets some label, so that it counts as ignored and not as blank.
            return np.append(self._labels_by_row(task, len(pool_images), sizes), 0)[rows]

        return LabelFile(
            name=boxes.name,
            ids=ids,
            values=np.zeros(len(rows), np.uint8),
            describe_row=lambda index: f"{boxes.name}: the image {ids[index].as_py()!r}",
            schema=_Format("labels", (), description=boxes.description),
            digests=None if boxes.digests is None else np.pad(boxes.digests, (0, len(unlisted))),
            encode=encode,
            match=Match(rows, self.how),
        )


def joined(name: str, files: Sequence[LabelFile]) -> LabelFile:
    """Make one truth of several files that have been matched to the pool."""
    if len(files) == 1:
        return files[0]
    matches = [file.match for file in files if file.match]
    if len(matches) < len(files):
        raise InputError(f"{name}: holds several files that distgini has exported. Pass them as --labels.")
    rows = np.concatenate([match.rows for match in matches])
    return replace(
        files[0],
        name=name,
        ids=pa.concat_arrays([file.ids for file in files]),
        values=np.zeros(len(rows), np.uint8),
        digests=None,
        encode=lambda task: np.concatenate([file.parse(task) for file in files]),
        match=Match(rows, matches[0].how),
    )
