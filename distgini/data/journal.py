"""The labels that `distgini label` collects: one JSON object a line, only ever appended to.

The first line names the format. Each other one has an `id` and a `label`, where null takes a label back and
`unsure` marks "cannot tell". The last line about a row stands.
"""

import fcntl
import json
import os
from collections.abc import Sequence
from typing import Any

from distgini.core.errors import InputError
from distgini.storage.location import File, Location

_START = b'{"distgini_labels": '
_VERSION = 1


def is_journal(file: File) -> bool:
    return file.location.suffix == ".jsonl" and _START.startswith(file.location.read(len(_START)))


def entries(location: Location) -> dict[str, dict[str, Any]]:
    """By id. A last line without its end was never reported as saved, and does not count."""
    *lines, unfinished = location.read().split(b"\n") if location.file() else [b""]
    latest = {}
    for number, line in enumerate([*lines, unfinished], 1):
        try:
            entry = json.loads(line) if line.strip() else {}
            if entry.get("distgini_labels", _VERSION) > _VERSION:
                raise InputError(f"{location} was written by a newer distgini. Upgrade to open it.")
            if entry and "distgini_labels" not in entry:
                latest[str(entry["id"])] = entry
        except InputError:
            raise
        except (ValueError, KeyError, AttributeError):
            if number <= len(lines):
                raise InputError(f"{location}: line {number} is damaged. Mend or remove that line.") from None
    return latest


def labels(location: Location) -> dict[str, str]:
    return {
        name: str(entry["label"])
        for name, entry in entries(location).items()
        if entry.get("label") is not None
    }


def _sync_folder(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def append(location: Location, new: Sequence[dict[str, Any]]) -> None:
    """Returns once all are on the disk. If it raises, the file is as it was."""
    os.makedirs(location.parent.path, exist_ok=True)
    with open(location.path, "a+b", buffering=0) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        size = file.seek(0, os.SEEK_END)
        content = b"".join(json.dumps(entry).encode() + b"\n" for entry in new)
        if size and os.pread(file.fileno(), 1, size - 1) != b"\n":
            whole, _, tail = location.read().rpartition(b"\n")
            if tail.rstrip().endswith(b"}"):  # an editor has dropped the line's end
                content = b"\n" + content
            else:
                size = file.truncate(len(whole) + bool(whole))
        if not size:
            content = _START + b"%d}\n" % _VERSION + content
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
