"""Reading Pascal VOC's XML files, of which each image has one."""

from collections.abc import Sequence
from pathlib import PurePosixPath, PureWindowsPath
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from distgini.algorithms.box_formats import XYXY, BoxFormat
from distgini.algorithms.matching import Kind
from distgini.core import limits
from distgini.core.errors import InputError, parsing
from distgini.data.boxes.annotations import Annotations, FileClasses
from distgini.data.boxes.image_names import ImageNames
from distgini.data.discover import InputFile
from distgini.storage.location import File

_CORNERS = ("xmin", "ymin", "xmax", "ymax")
_MOST_BYTES = 1 << 24


class _Object(NamedTuple):
    name: str
    corners: list[float]
    kind: Kind


class _WithoutDoctype(ElementTree.TreeBuilder):
    """Refuses a document type, whose entities could fill the memory or name other files."""

    def doctype(self, name: str, public_id: str, system: str) -> None:
        raise ValueError("it declares a DOCTYPE, which no file of annotations needs")


def is_voc(file: File) -> bool:
    return file.location.suffix == ".xml" and b"<annotation" in file.read(1 << 12).replace(b"\0", b"")


def _parse(file: File) -> ElementTree.Element:
    limits.check(file, file.size, _MOST_BYTES, "bytes of XML")
    with parsing(file, "XML"):
        root = ElementTree.fromstring(file.location.read(), ElementTree.XMLParser(target=_WithoutDoctype()))
    if root.tag != "annotation":
        raise InputError(f"{file}: begins with <{root.tag}>, but Pascal VOC's files do with <annotation>.")
    return root


def _number(element: ElementTree.Element, path: str) -> float | None:
    try:
        return float((element.findtext(path) or "").replace(",", "."))
    except ValueError:
        return None


def _read_object(element: ElementTree.Element, where: str) -> _Object:
    name = (element.findtext("name") or "").strip()
    if not name:
        raise InputError(f"{where} has no <name>.")
    corners = []
    for tag in _CORNERS:
        number = _number(element, f"bndbox/{tag}")
        if number is None:
            raise InputError(f"{where} has no number as the <{tag}> of its <bndbox>.")
        corners.append(number)
    is_difficult = (element.findtext("difficult") or "").strip().lower() in ("1", "true")
    return _Object(name, corners, Kind.DIFFICULT if is_difficult else Kind.ORDINARY)


def _image_name(input_file: InputFile, root: ElementTree.Element) -> str:
    """Name the image like its XML file. Its <filename> is often out of date, and only lends its suffix."""
    path = PurePosixPath(input_file.name.removeprefix("Annotations/"))
    stated = PureWindowsPath((root.findtext("filename") or "").strip())
    return str(path.parent / (stated.name if stated.stem == path.stem else path.stem))


def read_voc(name: str, input_files: Sequence[InputFile]) -> Annotations:
    images, sizes = [], []
    objects: list[_Object] = []
    origins = []  # each object's image, and its number within the file
    for index, input_file in enumerate(input_files):
        root = _parse(input_file.file)
        images.append(_image_name(input_file, root))
        sizes.append([_number(root, f"size/{side}") or np.nan for side in ("width", "height")])
        for number, element in enumerate(root.iterfind("object"), 1):
            objects.append(_read_object(element, f"{input_file.file}: object {number}"))
            origins.append((index, number))

    places = np.array([one.corners for one in objects]).reshape(-1, 4)
    # VOC counts pixels from 1, and includes both ends. Some tools count from 0, which a corner at 0 shows.
    counts_from_one = not (places[:, :2] < 1).any()
    if counts_from_one:
        places[:, :2] -= 1
    classes, class_indexes = FileClasses.of_boxes([one.name for one in objects])
    return Annotations(
        name=name,
        description=f"Pascal VOC, pixels counted from {int(counts_from_one)}",
        images=ImageNames.of(images),
        classes=classes,
        box_format=BoxFormat(XYXY),
        image_indexes=np.array([index for index, _ in origins], np.int64),
        places=places,
        class_indexes=class_indexes,
        kinds=np.array([one.kind for one in objects], np.uint8),
        describe_box=lambda box: f"{input_files[origins[box][0]].file}: object {origins[box][1]}",
        sizes=np.array(sizes),
        omits_empty_images=True,
    )
