"""`Annotations`: the boxes of a file in any format, before they are matched to a pool and a model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distgini.algorithms.box_formats import BoxFormat
from distgini.core import limits
from distgini.core.errors import InputError
from distgini.data.boxes.image_names import ImageNames
from distgini.tasks.classes import normalize_name

DescribeBox = Callable[[int], str]  # names the file and the row of the box at an index


@dataclass(frozen=True)
class FileClasses:
    """The classes of one file. Without names they are only counted from 0, as in YOLO's label files."""

    count: int
    names: tuple[str, ...] = ()
    ids: tuple[int, ...] = ()  # COCO's
    are_ordered: bool = True  # if not, the file only names each box's class, and `names` are sorted

    @classmethod
    def of_boxes(cls, names: list[str]) -> tuple["FileClasses", np.ndarray]:
        """Return the classes of boxes that name them, and the index of each box's class."""
        plain_names = {name: normalize_name(name) for name in dict.fromkeys(names)}
        first_spellings = {plain: name.strip() for name, plain in reversed(plain_names.items())}
        distinct = sorted(first_spellings.values(), key=lambda name: (len(name) * name.isdecimal(), name))
        index_of = {normalize_name(name): index for index, name in enumerate(distinct)}
        indexes = np.array([index_of[plain_names[name]] for name in names], np.int64)
        return cls(len(distinct), tuple(distinct), are_ordered=False), indexes

    def title(self, index: int) -> str:
        return repr(self.names[index]) if self.names else str(index)


@dataclass(frozen=True)
class Annotations:
    """The k boxes of n images."""

    name: str  # of the file or folder
    description: str  # its format, for people
    images: ImageNames
    classes: FileClasses
    box_format: BoxFormat
    image_indexes: np.ndarray  # (k,)
    places: np.ndarray  # (k, 4)
    class_indexes: np.ndarray  # (k,)
    kinds: np.ndarray  # (k,) of `matching.Kind`
    describe_box: DescribeBox
    sizes: np.ndarray | None = None  # (n, 2) widths and heights, or NaN
    omits_empty_images: bool = False  # in this format, an image without boxes need not be listed
    digests: np.ndarray | None = None  # (n,) hashes of the images that were labelled, if distgini wrote it
    scores: np.ndarray | None = None  # (k,) if the boxes are predictions

    def check(self) -> None:
        """Refuse a box that is none, and an image that has too many."""
        check_finite(self.places, self.describe_box)
        is_negative = self.box_format.have_negative_size(self.places)
        if is_negative.any():
            index = int(is_negative.argmax())
            raise InputError(
                f"{self.describe_box(index)} has the box {format_box(self.places[index])}, whose width or "
                f"height is negative as {self.box_format}. Fix or remove it."
            )
        counts = np.bincount(self.image_indexes, minlength=1)
        if counts.max() > limits.REGIONS:
            image = f"{self.name}: the image {self.images[int(counts.argmax())]!r}"
            limits.check(image, int(counts.max()), limits.REGIONS, "boxes")


def format_box(place: np.ndarray) -> str:
    return f"[{', '.join(f'{number:g}' for number in place)}]"


def check_finite(places: np.ndarray, describe_box: DescribeBox) -> None:
    is_sound = np.abs(places) <= limits.REGION_NUMBER
    if not is_sound.all():
        index = int(is_sound.all(axis=1).argmin())
        raise InputError(
            f"{describe_box(index)} has the box {format_box(places[index])}, which is not finite, or is far "
            "too large. Fix or remove it."
        )
