"""Reading a table that has a row for each box, such as YOLOv5's data frame or TensorFlow's CSV file."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.algorithms.box_formats import CXCYWH, LARGEST_RELATIVE, XYWH, XYXY, BoxFormat
from distgini.core import console
from distgini.core.errors import InputError, format_list, parsing
from distgini.data.arrays import Array, read_all, read_text
from distgini.data.boxes.annotations import Annotations, FileClasses
from distgini.data.boxes.image_names import ImageNames
from distgini.data.formats import open_arrays
from distgini.data.formats.table_layout import HeaderHints
from distgini.data.schema.column import Column
from distgini.data.source import where
from distgini.storage.location import File

BOX_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".pq")
# Titles are compared in lower case, without spaces and underscores. The first that fits is taken.
_PLACES = (
    (XYXY, "xmin ymin xmax ymax"),
    (XYXY, "x1 y1 x2 y2"),
    (XYXY, "left top right bottom"),
    (CXCYWH, "xcenter ycenter width height"),
    (CXCYWH, "cx cy w h"),
    (XYWH, "left top width height"),
    (XYWH, "x y w h"),
    (XYWH, "x y width height"),
    (XYWH, "bboxx bboxy bboxwidth bboxheight"),
)
_IMAGES = "filename imagename imagepath image imageid path file id"
_CLASSES = "classname categoryname labelname name class label category classid categoryid"
_SCORES = "score confidence conf"


def _by_plain_title(titles: Iterable[str]) -> dict[str, str]:
    return {re.sub(r"[\s_]", "", title.lower()): title for title in titles}


def _first(titles: dict[str, str], wanted: str) -> str | None:
    return next((titles[name] for name in wanted.split() if name in titles), None)


def _find_places(titles: dict[str, str]) -> tuple[str, list[str]] | None:
    for layout, names in _PLACES:
        if titles.keys() >= set(names.split()):
            return layout, [titles[name] for name in names.split()]
    return None


def _start_of_box_table(file: File) -> dict[str, Array]:
    """Return a table's first rows by their plain titles, if it has an image, a box and a class in each."""
    if file.location.suffix not in BOX_TABLE_SUFFIXES:
        return {}
    is_text = file.location.suffix in (".csv", ".tsv")
    if is_text and not re.search(rb"(?i)max|y2|bottom|height|\bh\b", file.read(1 << 12).replace(b"\0", b"")):
        return {}  # which saves every other task's table from being parsed twice
    with suppress(InputError), console.muted():
        arrays = open_arrays(file, False, HeaderHints(only_start=True))
        titles = _by_plain_title(arrays)
        if _find_places(titles) and _first(titles, _IMAGES) and _first(titles, _CLASSES):
            return {plain: arrays[title] for plain, title in titles.items()}
    return {}


def is_box_table(file: File) -> bool:
    return bool(_start_of_box_table(file))


def holds_predicted_boxes(file: File) -> bool:
    """Return whether a table is surely a detector's. A classifier's table of crops has boxes too."""
    if file.location.suffix == ".xlsx":  # which is slow to open
        return False
    columns = _start_of_box_table(file)
    titles = {title: title for title in columns}
    image_title = _first(titles, _IMAGES)
    is_of_classifier = any(title == "id" or title.startswith(("prob", "logit")) for title in titles)
    if not image_title or not _first(titles, _SCORES) or is_of_classifier:
        return False
    first_images = Column(image_title, columns[image_title]).words
    return len(set(first_images)) < len(first_images)


def _numbers(file: File, arrays: dict[str, Array], title: str) -> np.ndarray:
    return read_all(Column(title, arrays[title]).numbers, file).astype(np.float64)


def _filled_text(file: File, array: Array, title: str) -> pa.Array:
    cells = read_text(array, file)
    blank = pc.index(cells, "").as_py()
    if blank >= 0:
        raise InputError(f"{where(file, array, blank)} has nothing under {title!r}. Fill or remove that row.")
    return cells


def read_box_table(file: File, with_scores: bool = False) -> Annotations:
    arrays = open_arrays(file, False)
    titles = _by_plain_title(arrays)
    found, image_title, class_title = _find_places(titles), _first(titles, _IMAGES), _first(titles, _CLASSES)
    score_title = _first(titles, _SCORES) if with_scores else None
    if not (found and image_title and class_title and (score_title or not with_scores)):
        raise InputError(
            f"{file}: has the columns {format_list(arrays)}, but a table of boxes needs such as image, xmin, "
            f"ymin, xmax, ymax, class{' and score' if with_scores else ''}."
        )
    layout, place_titles = found
    with parsing(file, "a table of boxes"):
        images = _filled_text(file, arrays[image_title], image_title).dictionary_encode()
        names = _filled_text(file, arrays[class_title], class_title).to_pylist()
        places = np.column_stack([_numbers(file, arrays, title) for title in place_titles])
        scores = _numbers(file, arrays, score_title) if score_title else None
    classes, class_indexes = FileClasses.of_boxes(names)
    are_ids = titles.get("imageid") == image_title
    used_titles = [image_title, *place_titles, class_title, *filter(None, [score_title])]
    return Annotations(
        name=str(file),
        description=f"a box in each row, from {format_list(map(repr, used_titles))}",
        images=ImageNames(images.dictionary, images.dictionary if are_ids else None, are_only_ids=are_ids),
        classes=classes,
        box_format=BoxFormat(layout, is_relative=len(places) > 0 and places.max() <= LARGEST_RELATIVE),
        image_indexes=images.indices.to_numpy().astype(np.int64),
        places=places,
        class_indexes=class_indexes,
        kinds=np.zeros(len(places), np.uint8),
        describe_box=lambda row: where(file, arrays[image_title], row),
        omits_empty_images=True,
        scores=scores,
    )
