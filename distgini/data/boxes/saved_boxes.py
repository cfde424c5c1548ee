"""`SavedBoxes`: the predictions in all files of --predictions, in any of the formats, as blocks of boxes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distgini.algorithms.box_formats import XYWH, YOLO, BoxFormat
from distgini.core import console, limits
from distgini.core.errors import InputError, format_list
from distgini.data.boxes import box_tables, coco, json_files, json_results, yolo, yolo_folders
from distgini.data.boxes.annotations import Annotations, DescribeBox, FileClasses
from distgini.data.boxes.image_names import ImageNames
from distgini.data.boxes.json_results import Batch
from distgini.data.boxes.parsed_boxes import ParsedBoxes, TextIndex
from distgini.data.discover import TABLES, InputFile, discover
from distgini.storage.location import File, Location
from distgini.storage.shards import Cache
from distgini.tasks.classes import normalize_name
from distgini.tasks.detection import CLASS_NUMBER

_SUFFIXES = (*TABLES, *json_files.JSON_SUFFIXES)
_TEXT_FILES_AT_A_TIME = 1 << 8


class Block(NamedTuple):
    """Consecutive boxes of a file, or of a model's outputs."""

    images: np.ndarray  # (k,) indexes
    values: np.ndarray  # (k, 6) the four numbers of the box, its score, and the number of its class
    describe: DescribeBox
    file: int = 0  # the index of the file that they are in


@dataclass(frozen=True)
class _Part:
    """One file, or one folder of text files."""

    name: str
    description: str  # its format, for people
    box_format: BoxFormat  # that is usual in this format
    first_class: int  # likewise
    parsed: ParsedBoxes
    describe_box: DescribeBox
    whole: Annotations | None = None  # of a file that was read whole, and so may tell more than its boxes


def _files_by_kind(path: str) -> tuple[list[InputFile], list[InputFile], list[InputFile]]:
    """Return the JSON files, the text files and the other files that a path stands for."""
    with console.muted():
        input_files = discover([path], _SUFFIXES)
    jsons = [entry for entry in input_files if json_files.is_json(entry.file)]
    others = [entry for entry in input_files if entry.file.location.suffix != ".txt"]
    return jsons, yolo_folders.box_files(input_files), others


def holds_boxes(path: str) -> bool:
    """Return whether a value of --predictions shows by itself that the task is detection."""
    jsons, texts, others = _files_by_kind(path)
    if jsons:
        largest = max((entry.file for entry in jsons), key=lambda file: file.size)  # since some may be empty
        return json_files.is_list_of_boxes(largest) or json_files.is_coco(largest)
    if texts and not texts[0].is_named_directly:
        return yolo.looks_like_boxes(texts)
    return bool(others) and box_tables.holds_predicted_boxes(others[0].file)


def holds_nothing(path: str) -> bool:
    """Return whether a value of --predictions is the results of a detector that found nothing."""
    jsons, _, _ = _files_by_kind(path)
    return bool(jsons) and all(json_files.is_empty_list(entry.file) for entry in jsons)


def _from_annotations(boxes: Annotations) -> _Part:
    assert boxes.scores is not None
    classes = boxes.classes
    spellings = pa.array(list(map(str, classes.ids or classes.names)), pa.string())
    batch = Batch(
        boxes.images.names.take(boxes.image_indexes),
        np.column_stack([boxes.places, boxes.scores]),
        spellings.take(boxes.class_indexes),
    )
    parsed = ParsedBoxes.of_batches([batch])
    first_class = 1 if classes.ids else 0
    return _Part(
        boxes.name, boxes.description, boxes.box_format, first_class, parsed, boxes.describe_box, boxes
    )


def _from_json(file: File, cache: Cache | None) -> _Part:
    if json_files.is_coco(file):
        return _from_annotations(coco.read_coco(file, with_scores=True))
    parsed = ParsedBoxes.of_results(file, cache)
    return _Part(
        str(file), "COCO results", BoxFormat(XYWH), 1, parsed, partial(json_results.describe_record, file)
    )


def _from_text_files(path: str, input_files: Sequence[InputFile]) -> _Part:
    counts: list[int] = []

    def batches() -> Iterator[Batch]:
        for start in range(0, len(input_files), _TEXT_FILES_AT_A_TIME):
            some = input_files[start : start + _TEXT_FILES_AT_A_TIME]
            boxes = [yolo.read_predicted_boxes(entry.file) for entry in some]
            counts.extend(map(len, boxes))
            names = pa.array([yolo_folders.image_name(entry) for entry in some], pa.string())
            values = np.concatenate(boxes)
            images = names.take(np.repeat(np.arange(len(some)), counts[start:]))
            yield Batch(images, values[:, :CLASS_NUMBER], pa.array(values[:, CLASS_NUMBER]))

    def describe_box(index: int) -> str:
        image = int(np.searchsorted(np.cumsum(counts), index, "right"))
        return yolo.line_of_box(input_files[image].file, index - sum(counts[:image]))

    parsed = ParsedBoxes.of_batches(batches())
    return _Part(str(Location.parse(path)), "YOLO text files", YOLO, 0, parsed, describe_box)


def _number(spelling: str) -> float | None:
    """Return the number that a class is spelt as, or None if it is a name."""
    try:
        return float(spelling)
    except ValueError:
        return None


class SavedBoxes:
    """`images` are those that have a box, and any others that the files list."""

    def __init__(self, paths: Sequence[str], cache: Cache | None) -> None:
        self.name = format_list(map(Location.parse, paths), 3)
        self._parts: list[_Part] = []
        files: dict[File, None] = {}  # a file that two paths lead to counts once
        for path in dict.fromkeys(paths):
            jsons, texts, others = _files_by_kind(path)
            chosen = [entry for entry in jsons or texts or others if entry.file not in files]
            files |= dict.fromkeys(entry.file for entry in chosen)
            if texts and chosen and not jsons:
                self._parts.append(_from_text_files(path, chosen))
            else:
                self._parts += [self._open(entry.file, cache) for entry in chosen]
        if not files:
            raise InputError(f"{self.name}: holds no file of predicted boxes.")
        self.first_file = next(iter(files))
        first = self._parts[0]
        self.description, self.box_format, self.first_class = (
            first.description,
            first.box_format,
            first.first_class,
        )
        for part in self._parts:
            if part.box_format != first.box_format:
                raise InputError(
                    f"{first.name} and {part.name} hold their boxes in different formats. Pass only one kind."
                )
        self.lists_all_images = all(part.whole and not part.whole.omits_empty_images for part in self._parts)
        self.images, self._image_indexes = self._gather_images()
        self.classes = self._gather_classes()

    @staticmethod
    def _open(file: File, cache: Cache | None) -> _Part:
        if json_files.is_json(file):
            return _from_json(file, cache)
        return _from_annotations(box_tables.read_box_table(file, with_scores=True))

    @property
    def read_whole(self) -> list[Annotations]:
        """The files that may also give their images' ids and sizes."""
        return [part.whole for part in self._parts if part.whole]

    def name_of_file(self, index: int) -> str:
        return self._parts[index].name

    def _gather_images(self) -> tuple[ImageNames, list[np.ndarray]]:
        """Return the images of all files, and for each file the indexes of its own."""
        index = TextIndex()
        for whole in self.read_whole:
            index.add(whole.images.names)
        indexes = [index.add(part.parsed.images).astype(np.int32) for part in self._parts]
        names = index.texts
        n_shared = int(np.count_nonzero(np.bincount(np.concatenate(indexes), minlength=1) > 1))
        if n_shared >= len(self._parts):  # more than cutting one list into files would explain
            console.warn(
                f"{self.name}: {n_shared:,} images have boxes in several files, and get them all. Check that "
                "a name or an id means the same image in every file, and that all are of one model."
            )
        are_ids = all(
            part.whole.images.are_only_ids if part.whole else part.parsed.has_coco_ids for part in self._parts
        )
        return ImageNames(names, names if are_ids else None, are_only_ids=are_ids), indexes

    def _gather_classes(self) -> FileClasses | None:
        """Return the classes, if the files name them. Boxes that have only a name are given numbers."""
        spellings = [spelling for part in self._parts for spelling in part.parsed.classes]
        limits.check(self.name, len(set(spellings)), limits.CLASSES, "classes")
        if any(_number(spelling) is None for spelling in spellings):
            return FileClasses.of_boxes(spellings)[0]
        for whole in self.read_whole:
            classes = whole.classes
            if classes.ids and classes.names != tuple(map(str, classes.ids)):
                return classes
        return None

    def _class_numbers(self, part: _Part) -> np.ndarray:
        """Return the number of each class of a file. One that float32 would round is made infinite."""
        if self.classes and not self.classes.ids:
            names = list(map(normalize_name, self.classes.names))
            return np.array([names.index(normalize_name(name)) for name in part.parsed.classes], np.float32)
        numbers = np.array(list(map(_number, part.parsed.classes)), np.float64)
        return np.where(np.abs(numbers) > limits.REGION_NUMBER, np.inf, numbers).astype(np.float32)

    def keep_in(self, cache: Cache) -> None:
        for part in self._parts:
            part.parsed.keep_in(cache)

    def _describe(self, part: _Part, first: int, images: np.ndarray, index: int) -> str:
        return f"{part.describe_box(first + index)} (image {self.images[images[index]]})"

    def blocks(self) -> Iterator[Block]:
        """Yield all boxes in the order of their files. Their images are indexes into `images`."""
        for file, (part, image_indexes) in enumerate(zip(self._parts, self._image_indexes, strict=True)):
            class_numbers, first = self._class_numbers(part), 0
            for own_images, stored in part.parsed.blocks():
                images, values = image_indexes[own_images], stored.copy()
                values[:, CLASS_NUMBER] = class_numbers[stored[:, CLASS_NUMBER].astype(np.int32)]
                yield Block(images, values, partial(self._describe, part, first, images), file)
                first += len(images)
