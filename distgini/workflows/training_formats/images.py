"""Copying the images of a training set, each under a name of its own that is as near to its id as can be."""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError, Unreadable
from distgini.data.formats.suffixes import without_image_suffix
from distgini.data.image_files import ImageFile, as_image_file
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run_inputs import RunInputs
from distgini.storage.shards import digest

_UNSAFE = re.compile(r'[\x00-\x1f<>:"|?*\ud800-\udfff]|^[. ]|[. ]$')  # on some system, or hidden
_MOST_BYTES = 200  # of a name, where most file systems allow 255


def read_images(
    rows: RankedRows, inputs: RunInputs, run_indexes: np.ndarray, *, needs_all: bool = False
) -> Iterator[tuple[int, ImageFile]]:
    """Yield those of the rows that are still as they were ranked, each with its image.

    A damaged image is left out with a warning, or refused if the caller `needs_all`.
    """
    for run_index, content in inputs.contents(run_indexes):
        try:
            yield run_index, as_image_file(content)
        except Unreadable as reason:
            finding = f"{rows.id_of(run_index)} cannot be read: {reason}."
            if needs_all:
                raise InputError(f"{finding} Repair or remove it, and rank again.") from None
            console.warn(finding)


def _safe_part(part: str) -> str:
    return _UNSAFE.sub("_", part).encode()[-_MOST_BYTES:].decode(errors="ignore")


class FileNames:
    """Gives each row a relative path. No two differ only in their suffix or in letter case."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def stem_for(self, row_id: str) -> str:
        """Return the path without its suffix, which an image shares with its YOLO label file."""
        parts = [
            part for part in re.split(r"[/\\]", without_image_suffix(row_id)) if part not in ("", ".", "..")
        ]
        if row_id.startswith("/"):  # whose folders only say where the pool lies
            parts = parts[-1:]
        *folders, name = map(_safe_part, parts or ["image"])
        # Ultralytics finds a label file by replacing the last folder that is called images.
        stem = "/".join([*(f"{folder}_" if folder == "images" else folder for folder in folders), name])
        while (spelling := unicodedata.normalize("NFC", stem).casefold()) in self._taken:
            stem += f"-{digest(row_id.encode())[:6]}"
        self._taken.add(spelling)
        return stem


def write_image(folder: Path, stem: str, row_id: str, image: ImageFile) -> str:
    """Write an image with the suffix of its id if that suits its format, and return its relative path."""
    own_suffix = PurePosixPath(row_id).suffix
    name = stem + (own_suffix if own_suffix.lower() in image.suffixes else image.suffixes[0])
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(image.content)
    return name
