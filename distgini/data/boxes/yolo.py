"""Reading YOLO's text files. Each image has one, with a line for each box.

A line is a class counted from 0, and then the centre and the size relative to the image, or else the points
of a polygon. Predictions that were saved with `save_conf=True` have the score next.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distgini.algorithms.box_formats import LARGEST_RELATIVE, YOLO
from distgini.core import limits, text
from distgini.core.errors import InputError, format_list, parsing
from distgini.data.boxes import yolo_folders
from distgini.data.boxes.annotations import Annotations, FileClasses, format_box
from distgini.data.boxes.image_names import ImageNames
from distgini.data.boxes.yolo_folders import Description
from distgini.data.discover import InputFile
from distgini.storage.location import File, Location

_MOST_BYTES = 1 << 26
_FILES_LOOKED_AT = 200


class Line(NamedTuple):
    number: int  # within the file, from 1
    values: list[float]


def _lines(file: File) -> Iterator[Line]:
    limits.check(file, file.size, _MOST_BYTES, "bytes of boxes")
    with parsing(file, "text"):
        content = text.decode(file.location.read(), file)
    for number, line in enumerate(content.splitlines(), 1):
        try:
            values = list(map(float, line.split()))
        except ValueError:
            raise InputError(
                f"{file}: line {number} is {line[:60]!r}, but YOLO's lines are numbers with spaces between: "
                "class, centre x, centre y, width, height."
            ) from None
        if values:
            yield Line(number, values)


def line_of_box(file: File, index: int) -> str:
    """Name the line of a file's box at an index, for an error message."""
    return f"{file}: line {list(_lines(file))[index].number}"


def looks_like_boxes(input_files: Sequence[InputFile]) -> bool:
    """Return whether the first line of these text files is a box, and not a row of probabilities."""
    files = [entry.file for entry in input_files if entry.file.size][:_FILES_LOOKED_AT]
    for file in files:
        first_line, *_ = file.read(1 << 14).replace(b"\0", b"").strip().splitlines() or [b""]
        words = first_line.lstrip(b"\xef\xbb\xbf\xff\xfe").split()
        if not words:
            continue
        try:
            shares = np.array(words[1:], float)
        except ValueError:
            return False
        is_distribution = len(files) < 3 and abs(shares.sum() - 1) < 1e-3
        is_box = len(shares) >= 4 and shares[2:4].min() > 0 and shares[:4].max() <= LARGEST_RELATIVE
        return words[0].isdigit() and is_box and b"." in first_line and not is_distribution
    return False


def _around_polygon(points: list[float]) -> list[float]:
    (left, top), (right, bottom) = (bound(np.reshape(points, (-1, 2)), axis=0) for bound in (np.min, np.max))
    return [(left + right) / 2, (top + bottom) / 2, right - left, bottom - top]


def _predicted_box(file: File, line: Line) -> list[float]:
    """Return the four numbers of the box, its score and its class."""
    class_number, *numbers = line.values
    if len(numbers) == 5 or (len(numbers) == 6 and numbers[5].is_integer()):  # a tracker adds its id
        return [*numbers[:5], class_number]
    if len(numbers) >= 7 and len(numbers) % 2:
        return [*_around_polygon(numbers[:-1]), numbers[-1], class_number]
    raise InputError(
        f"{file}: line {line.number} has {len(line.values)} numbers, but a prediction is class, centre x, "
        "centre y, width, height and score. Have Ultralytics save it with save_conf=True and conf=0.01."
    )


def read_predicted_boxes(file: File) -> np.ndarray:
    """Return the (k, 6) boxes of one image: four numbers, the score and the class."""
    return np.array([_predicted_box(file, line) for line in _lines(file)]).reshape(-1, 6)


def _true_box(file: File, line: Line, description: Description) -> list[float]:
    """Return the four numbers of the box, and its class."""
    class_number, *numbers = line.values
    where, n_classes = f"{file}: line {line.number}", len(description.names) or limits.CLASSES
    if not (class_number.is_integer() and 0 <= class_number < n_classes):
        known = f"{description.file} names only {format_list(description.names)}, which count from 0"
        reason = known if description.names else "classes count 0, 1, 2 and so on"
        raise InputError(f"{where} has the class {class_number:g}, but {reason}.")
    if len(numbers) == 4 or (description.has_keypoints and len(numbers) > 4):
        place = numbers[:4]
    elif len(numbers) >= 6 and len(numbers) % 2 == 0:
        place = _around_polygon(numbers)
    else:
        hint = " If the last one is a score, pass the folder as --predictions." if len(numbers) == 5 else ""
        raise InputError(
            f"{where} has {len(line.values)} numbers, but a label is class, centre x, centre y, width and "
            f"height, or a class and the points of a polygon.{hint}"
        )
    if LARGEST_RELATIVE < max(place) < np.inf:
        raise InputError(
            f"{where} has the box {format_box(np.array(place))}, but YOLO's are relative to the image, from "
            "0 to 1. Divide it by the image's width and height."
        )
    return [*place, class_number]


def read_yolo(
    name: str, folder: Location, input_files: Sequence[InputFile], description: Description
) -> Annotations:
    """Read the true boxes in the text files of a folder."""
    boxes = [
        [_true_box(entry.file, line, description) for line in _lines(entry.file)] for entry in input_files
    ]
    image_indexes = np.repeat(np.arange(len(boxes)), list(map(len, boxes)))
    values = np.array([box for of_image in boxes for box in of_image]).reshape(-1, 5)
    class_indexes = values[:, 4].astype(np.int64)
    renamed = yolo_folders.renamed_images(folder)
    images = [
        renamed.get(entry.file.location.path) or yolo_folders.image_name(entry) for entry in input_files
    ]

    def describe_box(index: int) -> str:
        image = image_indexes[index]
        return line_of_box(input_files[image].file, index - int(np.searchsorted(image_indexes, image)))

    return Annotations(
        name=name,
        description=f"YOLO, classes from {description.file}" if description.names else "YOLO",
        images=ImageNames.of(images),
        classes=FileClasses(
            len(description.names) or int(class_indexes.max(initial=-1)) + 1, description.names
        ),
        box_format=YOLO,
        image_indexes=image_indexes,
        places=values[:, :4],
        class_indexes=class_indexes,
        kinds=np.zeros(len(values), np.uint8),
        describe_box=describe_box,
        omits_empty_images=True,
    )
