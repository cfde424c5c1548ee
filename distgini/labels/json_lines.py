"""Append-only JSON Lines files, in which the journal and the other records of labels are kept.

The first line names the format. A last line that was cut short was never reported as saved, and is ignored.
"""

import fcntl
import json
import os
from collections.abc import Sequence
from typing import Any

from distgini.core.errors import InputError
from distgini.storage.location import File, Location

_FORMAT_KEY = "distgini_labels"
_VERSION = 1
_HEADER_START = b'{"distgini_labels": '
_HEADER = _HEADER_START + b"%d}\n" % _VERSION


def has_header(file: File) -> bool:
    """Return whether a file begins as these files do, even if it was cut short within its first line."""
    if file.location.suffix != ".jsonl":
        return False
    return _HEADER_START.startswith(file.location.read(len(_HEADER_START)))


def read_entries(location: Location) -> list[dict[str, Any]]:
    """Return the entries in order, each of which has an `id`. A missing file has none."""
    lines = location.read().split(b"\n") if location.file() else []
    entries = []
    for line_number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            entry = json.loads(line)
        except ValueError:
            entry = None
        if isinstance(entry, dict) and _FORMAT_KEY in entry:
            if entry[_FORMAT_KEY] != _VERSION:
                raise InputError(f"{location} was written by a newer distgini. Upgrade to open it.")
        elif isinstance(entry, dict) and "id" in entry:
            entries.append(entry)
        elif line_number < len(lines):
            raise InputError(f"{location}: line {line_number} is damaged. Fix or remove that line.")
    return entries


def _sync_folder(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def append_entries(location: Location, entries: Sequence[dict[str, Any]]) -> None:
    """Append the entries, and return once they are on the disk. If this raises, none was added."""
    content = b"".join(json.dumps(entry).encode() + b"\n" for entry in entries)
    if location.scheme:  # an object store cannot append, and only the run that holds the folder writes there
        location.write(location.read() if location.file() else _HEADER, content)
        return
    os.makedirs(location.parent.path, exist_ok=True)
    with open(location.path, "a+b", buffering=0) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        size = file.seek(0, os.SEEK_END)
        if size and os.pread(file.fileno(), 1, size - 1) != b"\n":
            finished_lines, _, last_line = location.read().rpartition(b"\n")
            if last_line.rstrip().endswith(b"}"):  # an editor has dropped the line's end
                content = b"\n" + content
            else:  # a write was cut short, and so was never reported as saved
                size = file.truncate(len(finished_lines) + 1 if finished_lines else 0)
        if not size:
            content = _HEADER + content
        try:
            while content:
                content = content[file.write(content) :]
            os.fsync(file.fileno())
        except OSError:
            file.truncate(size)
            raise
    if not size:
        _sync_folder(location.parent.path)
        _sync_folder(location.parent.parent.path)
