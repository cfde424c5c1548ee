"""Writing the files of a training set into a user's folder, without replacing anything of the user's.

A hidden record in the folder has the hash of each file that an export wrote. A later export replaces only
files that still have that hash. It also deletes those that it no longer has, since a trainer would read them.
"""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distgini.core import console
from distgini.core.errors import InputError, RunError, format_list, one_line, parsing
from distgini.storage.folder import LEDGER, json_bytes
from distgini.storage.location import Location
from distgini.storage.shards import file_digest

_RECORD = ".distgini-exports"
Digests = dict[str, list[str]]  # by a file's name, the hashes that it may have unless it was edited


def _read_record(folder: Location) -> dict[str, Digests]:
    """Return the files of each export in a folder."""
    record = folder / _RECORD
    if record.file() is None:
        return {}
    with parsing(record, "JSON"):
        return {export: dict(files) for export, files in json.loads(record.read()).items()}


def _refuse_users_files(folder: Location, new: Digests, old: Digests, record: dict[str, Digests]) -> None:
    """Raise if replacing the files `old` by `new` would lose any that distgini did not write as it is."""
    in_the_way = []
    for name in sorted(new.keys() | old.keys()):
        file = folder / name
        own_digests = [digest for files in (new, *record.values()) for digest in files.get(name, ())]
        if file.is_folder() or (file.file() and file_digest(file) not in own_digests):
            in_the_way.append(name)
    if in_the_way:
        raise InputError(
            f"{folder} holds {format_list(in_the_way, 5)}, which distgini did not write or somebody has "
            "changed. Nothing was written. Move that away, or choose another --out."
        )


def _publish(stage: Path, folder: Location, export: str) -> None:
    staged = {path.relative_to(stage).as_posix(): path for path in stage.rglob("*") if path.is_file()}
    new = {name: [file_digest(Location(str(path)))] for name, path in staged.items()}
    record = _read_record(folder)
    old = record.get(export, {})
    _refuse_users_files(folder, new, old, record)
    of_other_exports = {name for other, files in record.items() if other != export for name in files}
    # If this is cut short, the files of both versions are still known.
    both = {name: old.get(name, []) + new.get(name, []) for name in old | new}
    (folder / _RECORD).write(json_bytes(record | {export: both}))
    with console.uninterrupted():
        for name in old.keys() - new.keys() - of_other_exports:
            (folder / name).delete()
        for name, path in staged.items():
            (folder / name).adopt(path)
        (folder / _RECORD).write(json_bytes(record | {export: new}))


@contextmanager
def staged_export(folder: Location, export: str) -> Iterator[Path]:
    """Yield a temporary folder, whose files then replace those of the last export of that name."""
    if folder.file() is not None:
        raise InputError(f"{folder} is a file, but --out must name a folder for this format.")
    is_new = not folder.scheme and not folder.exists()
    try:
        if is_new:
            os.makedirs(folder.path)
        beside = None if folder.scheme else folder.path  # from where a rename can move the files
        with tempfile.TemporaryDirectory(prefix=".distgini-staging-", dir=beside) as stage:
            yield Path(stage)
            _publish(Path(stage), folder, export)
    except OSError as error:
        raise RunError(f"Cannot write to {folder}: {one_line(error)}.") from error
    finally:
        if is_new and not folder.children():
            folder.delete_tree()


def refuse_folder_of_results(folder: Location) -> None:
    """Keep a training set out of a run's own folder, whose labels/ holds the journal."""
    if (folder / LEDGER).exists():
        raise InputError(f"{folder} holds other output of distgini. Choose another --out.")
