"""Opening JSON files of boxes, which may be gzipped, and telling their kinds apart by their start."""

import codecs
import gzip
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, cast

from distgini.data.formats.suffixes import RECORD_SUFFIXES
from distgini.storage.location import File

JSON_SUFFIXES = (*RECORD_SUFFIXES, *(f"{suffix}.gz" for suffix in RECORD_SUFFIXES))
_START_BYTES = 1 << 20
_LIST_IN_COCO = re.compile(rb'"(images|annotations)"\s*:\s*\[')
_KEY_OF_COCO = re.compile(rb'"(bbox|file_name|categories)"\s*:')
_KEYS_OF_RESULTS = (b'"image_id"', b'"category_id"', b'"bbox"')
_KEY_OF_CLASSIFIER = re.compile(rb'"(prob\w*|logits|outputs|scores)"\s*:\s*[\[{]')


@contextmanager
def open_json(file: File) -> Iterator[BinaryIO]:
    """Open a file as UTF-8, whether or not it is gzipped or in UTF-16, as PowerShell writes it."""
    with file.location.open() as stored:
        is_gzipped = stored.read(2) == b"\x1f\x8b"
        stored.seek(0)
        stream: Any = gzip.GzipFile(fileobj=stored) if is_gzipped else stored
        mark = stream.read(3)
        stream.seek(len(mark) if mark == codecs.BOM_UTF8 else 0)
        if mark.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            stream = codecs.EncodedFile(stream, "utf-8", "utf-16")
        yield cast(BinaryIO, stream)


def is_json(file: File) -> bool:
    return file.location.name.lower().endswith(JSON_SUFFIXES)


def _start(file: File) -> bytes:
    if not is_json(file):
        return b""
    try:
        with open_json(file) as stream:
            return stream.read(_START_BYTES).lstrip()
    except Exception:  # whoever reads the file says what is wrong with it
        return b""


def is_coco(file: File) -> bool:
    """Return whether a file is a COCO data set, which is one object with `images` and `annotations`."""
    start = _start(file)
    return start.startswith(b"{") and bool(_LIST_IN_COCO.search(start) and _KEY_OF_COCO.search(start))


def is_empty_list(file: File) -> bool:
    return re.fullmatch(rb"\[\s*\]\s*", _start(file)) is not None


def is_list_of_boxes(file: File) -> bool:
    """Return whether a file has the keys of COCO results, and not a classifier's outputs for each box."""
    start = _start(file)
    return all(key in start for key in _KEYS_OF_RESULTS) and not _KEY_OF_CLASSIFIER.search(start)
