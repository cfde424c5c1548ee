"""Finding and reading the true boxes that a path stands for, in COCO's, YOLO's or Pascal VOC's format."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from distgini.core import console
from distgini.core.errors import InputError
from distgini.data.boxes import box_tables, coco, json_files, voc, yolo, yolo_folders
from distgini.data.boxes.annotations import Annotations
from distgini.data.discover import TABLES, TRAINED_ON, InputFile, discover
from distgini.storage.location import Location

_SUFFIXES = (*TABLES, *json_files.JSON_SUFFIXES, ".xml", *yolo_folders.YAML_SUFFIXES)


@dataclass(frozen=True)
class AnnotationFiles:
    """What a path holds. It has been looked at, but not read."""

    readers: list[Callable[[], Annotations]]
    other_files: list[InputFile] = field(default_factory=list)  # such as tables with a row for each image
    images: Location | None = None  # the folder of them, in a YOLO data set


def _folder_of(path: str, input_files: list[InputFile]) -> Location:
    location = Location.parse(path)
    return location if location.is_folder() else input_files[0].file.location.parent


def _as_yolo(path: str, input_files: list[InputFile], is_known: bool) -> AnnotationFiles | None:
    """With `is_known`, the task is detection, so any folder of text files is YOLO's."""
    box_files = yolo_folders.box_files(input_files)
    is_folder = not any(entry.is_named_directly for entry in box_files)
    if not box_files or not (yolo.looks_like_boxes(box_files) or (is_known and is_folder)):
        return None
    if not (is_known or is_folder):
        return None
    folder = _folder_of(path, box_files)

    def read() -> Annotations:
        return yolo.read_yolo(
            str(Location.parse(path)), folder, box_files, yolo_folders.find_description(folder)
        )

    return AnnotationFiles([read], images=yolo_folders.folder_of_images(folder))


def _described_by_yaml(entry: InputFile) -> AnnotationFiles:
    """Return the labels below a data.yaml, with the classes of that very file."""
    folder = entry.file.location.parent
    box_files = yolo_folders.box_files(discover([folder.uri], _SUFFIXES))
    if not box_files:
        raise InputError(f"{entry.file}: has no text files of boxes below its folder. Pass their folder.")

    def read() -> Annotations:
        return yolo.read_yolo(str(folder), folder, box_files, yolo_folders.read_yaml(entry.file))

    return AnnotationFiles([read], images=yolo_folders.folder_of_images(folder))


def _may_hold_labels(location: Location) -> bool:
    """An export for a trainer also lists its rows in a table, which has no labels."""
    return location.suffix in TABLES and not location.name.endswith(TRAINED_ON)


def find(path: str, is_known: bool = True) -> AnnotationFiles:
    """Tell what a value of --truth or --labels holds. `is_known` says that the task is detection."""
    with console.muted():
        input_files = discover([path], _SUFFIXES, queues=True)
    first = input_files[0]
    if first.is_named_directly and first.file.location.suffix in yolo_folders.YAML_SUFFIXES:
        return _described_by_yaml(first)
    xml_files = [entry for entry in input_files if entry.file.location.suffix == ".xml"]
    if xml_files and (is_known or voc.is_voc(xml_files[0].file)):
        return AnnotationFiles([partial(voc.read_voc, str(Location.parse(path)), xml_files)])
    if as_yolo := _as_yolo(path, input_files, is_known):
        return as_yolo

    found = AnnotationFiles([])
    for entry in input_files:
        if json_files.is_coco(entry.file):
            found.readers.append(partial(coco.read_coco, entry.file))
        elif is_known and box_tables.is_box_table(entry.file):
            found.readers.append(partial(box_tables.read_box_table, entry.file))
        elif is_known and json_files.is_list_of_boxes(entry.file):
            raise InputError(
                f"{entry.file}: is a list of predicted boxes, which goes with --predictions. True boxes are "
                "a COCO file with `images` and `annotations`, or a folder of YOLO or Pascal VOC files."
            )
        elif entry.is_named_directly or _may_hold_labels(entry.file.location):
            found.other_files.append(entry)
    return found
