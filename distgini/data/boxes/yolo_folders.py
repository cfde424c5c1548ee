"""Finding the parts of a YOLO data set: its text files of boxes, its images, and the names of its classes."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from distgini.core import limits, text
from distgini.core.errors import InputError, parsing
from distgini.data.discover import InputFile
from distgini.storage.location import File, Location

YAML_SUFFIXES = (".yaml", ".yml")
_LISTS_OF_NAMES = ("classes.txt", "obj.names", "classes.names", "_darknet.labels")
_NO_BOXES = {"classes.txt", "train.txt", "val.txt", "valid.txt", "test.txt", "license.txt"}
RENAMED = "renamed.csv"  # in which `distgini export` lists the ids that could not be a file's name


@dataclass(frozen=True)
class Description:
    """What data.yaml or classes.txt says."""

    file: File | None = None
    names: tuple[str, ...] = ()
    has_keypoints: bool = False


def box_files(input_files: Sequence[InputFile]) -> list[InputFile]:
    """Return the text files that hold boxes. If any is in a folder called labels, only those do."""
    texts = [entry for entry in input_files if entry.file.location.suffix == ".txt"]
    in_labels = [entry for entry in texts if "labels" in entry.name.split("/")[:-1]]

    def holds_boxes(entry: InputFile) -> bool:
        name = entry.file.location.name.lower()
        is_in_labels = "labels" in entry.file.location.path.split("/")[-3:-1]
        is_special = name == "classes.txt" if is_in_labels else name in _NO_BOXES
        return not is_special and not name.startswith("readme")

    return list(filter(holds_boxes, in_labels or texts))


def _with_images_for_labels(path: str) -> str:
    """Replace the last folder called labels, as Ultralytics does."""
    before, found, after = f"/{path}/".rpartition("/labels/")
    return f"{before}/images/{after}"[1:-1] if found else path


def image_name(input_file: InputFile) -> str:
    """Return the path of a text file's image, without a suffix."""
    folder, slash, name = input_file.name[: -len(".txt")].rpartition("/")
    return f"{_with_images_for_labels(folder)}{slash}{name}"


def folder_of_images(labels: Location) -> Location | None:
    """Return the images that belong to a folder of labels or to a data set's folder, if there are any."""
    beside = Location(_with_images_for_labels(labels.path), labels.scheme, labels.options)
    return next((one for one in (labels / "images", beside) if one != labels and one.is_folder()), None)


def _folders_to_search(folder: Location) -> Iterator[Location]:
    """Yield a folder and those above it, as far as the data set's own in valid/labels or labels/val."""
    yield folder
    if "labels" in (folder.name, folder.parent.name):
        yield folder.parent
        yield folder.parent.parent


def _read_text(file: File) -> str:
    limits.check(file, file.size, limits.HEADER_BYTES * 16, "bytes")
    return text.decode(file.location.read(), file)


def _checked_names(file: File, names: Sequence[Any]) -> tuple[str, ...]:
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{file}: has a class without a name. Give each class one.")
    stripped = tuple(name.strip() for name in names)
    if len(set(stripped)) < len(stripped):
        repeated = next(name for name in stripped if stripped.count(name) > 1)
        raise InputError(f"{file}: has two classes named {repeated!r}. Rename one.")
    return stripped


def read_yaml(file: File) -> Description:
    import yaml  # which is slow to import, and every ranking imports this module

    with parsing(file, "YAML"):
        # This loader builds no objects, and leaves a class called "no" or "on" as text.
        settings = yaml.load(_read_text(file), yaml.BaseLoader)
    names = settings.get("names") if isinstance(settings, dict) else None
    if isinstance(names, dict):
        numbers = list(map(str, range(len(names))))
        if set(names) != set(numbers):
            raise InputError(f"{file}: its `names` must be numbered from 0, without gaps.")
        names = [names[number] for number in numbers]
    if not isinstance(names, list):
        return Description()
    return Description(file, _checked_names(file, names), "kpt_shape" in settings)


def find_description(folder: Location) -> Description:
    """Read the data.yaml or the list of classes that is nearest to a folder of labels."""
    for place in _folders_to_search(folder):
        children = place.children()
        yamls = [name for name in children if name.endswith(YAML_SUFFIXES) and not name.startswith(".")]
        for name in sorted(yamls, key=lambda name: not name.startswith("data")):
            file = (place / name).file()
            if file and b"names" in file.read(limits.HEADER_BYTES).replace(b"\0", b""):
                description = read_yaml(file)
                if description.names:
                    return description
        for name in _LISTS_OF_NAMES:
            if name in children and (file := (place / name).file()):
                return Description(file, _checked_names(file, _read_text(file).rstrip().splitlines()))
    return Description()


def renamed_images(folder: Location) -> dict[str, str]:
    """Return the ids of the rows that an export had to rename, by the path of their text file."""
    for place in _folders_to_search(folder):
        if file := (place / RENAMED).file():
            with parsing(file, "a table of `file` and `id`"):
                lines = csv.DictReader(io.StringIO(_read_text(file), newline=""))
                return {(place / text.unguard(line["file"])).path: text.unguard(line["id"]) for line in lines}
    return {}
