"""From the paths that a user typed to files, each with the name that its rows' ids are made from."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from distgini.core import console
from distgini.core.errors import InputError, one_line
from distgini.data.folder_indexes import apply_indexes
from distgini.data.formats.suffixes import (
    ARCHIVE_SUFFIXES,
    ARRAY_SUFFIXES,
    IMAGE_SUFFIXES,
    RECORD_SUFFIXES,
    TABLE_SUFFIXES,
)
from distgini.storage.folder import LEDGER, SUMMARY, UNLISTED, Folder
from distgini.storage.location import File, Location

METADATA = ("metadata.csv", "metadata.jsonl", "metadata.parquet")  # of a Hugging Face image folder
TABLES = ARRAY_SUFFIXES + TABLE_SUFFIXES + RECORD_SUFFIXES
_HOLDS_LABELS = re.compile(r"(^|/)(queue(\.edited-\w+)?\.csv|journal\.jsonl)$")
_OFFICIAL = re.compile(r"idx[2-9]-ubyte(\.gz)?$|\.idx\.gz$|^(data_batch_\d+|test_batch)(\.bin)?$")


@dataclass(frozen=True)
class InputFile:
    name: str
    file: File
    key: str = ""  # from PATH::KEY
    is_named_directly: bool = False  # the user named this very file

    @property
    def address(self) -> str:
        return f"{self.file.location.uri}::{self.key}".encode(errors="backslashreplace").decode()

    @property
    def is_image(self) -> bool:
        return self.file.location.suffix in IMAGE_SUFFIXES


def _matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether a glob matches a path, or one of the folders above it."""
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(_matches(parts[skip:], pattern[1:]) for skip in range(len(parts) + 1))
    return bool(parts) and fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])


def _is_data(name: str, suffixes: Sequence[str]) -> bool:
    return name.lower().endswith(tuple(suffixes)) or bool(_OFFICIAL.search(name.rpartition("/")[2]))


def _written_by_distgini(root: Location, files: dict[str, File], queues: bool) -> set[str]:
    """Return the files that runs wrote. They are never inputs, even when --out lies inside --inputs."""
    outputs: set[str] = set()
    for folder in (name.removesuffix(LEDGER) for name in files if name.rpartition("/")[2] == LEDGER):
        kind, written = Folder.written(root / folder)
        if kind == "attack":  # an attack's rows are meant to be ranked
            if folder + SUMMARY not in files:
                raise InputError(
                    f"{root / folder}: is the output of a run that has not finished. Run that command again."
                )
            written = [SUMMARY]
        outputs |= {folder + name for name in written}
        outputs |= {
            name for name in files if name.startswith(folder) and UNLISTED.fullmatch(name[len(folder) :])
        }
    return {name for name in outputs if not (queues and _HOLDS_LABELS.search(name))}


def _files_below(
    root: Location, pattern: list[str], suffixes: Sequence[str], queues: bool
) -> Iterator[tuple[str, File]]:
    """Yield the data files below `root` that match the parts of a glob, without hidden ones."""
    files = dict(root.walk())
    outputs = _written_by_distgini(root, files, queues)
    named_suffix = bool(pattern) and "." in pattern[-1] and not pattern[-1].endswith("*")
    has_images = any(name.lower().endswith(IMAGE_SUFFIXES) for name in files) and ".png" in suffixes
    for name in sorted(files) if pattern else apply_indexes(root, files):
        parts = name.split("/")
        if name in outputs or any(part.startswith(".") or part == "__MACOSX" for part in parts):
            continue
        if _matches(parts, pattern) and (
            named_suffix or (_is_data(name, suffixes) and not (has_images and parts[-1] in METADATA))
        ):
            yield name, files[name]


def _expand(path: str, suffixes: Sequence[str], queues: bool) -> Iterator[tuple[str, File]]:
    """Yield the files that a file name, a folder or a glob stands for, each with its relative name."""
    location = Location.parse(path)
    parts = location.path.split("/")
    first_wildcard = next((index for index, part in enumerate(parts) if re.search(r"[*?[]", part)), None)
    if file := location.file():
        yield location.name, file
    elif location.is_folder():
        yield from _files_below(location, [], suffixes, queues)
    elif first_wildcard is not None:
        yield from _files_below(
            Location("/".join(parts[:first_wildcard]) or "/", location.scheme, location.options),
            parts[first_wildcard:],
            suffixes,
            queues,
        )
    else:
        raise InputError(f"{location}: no such file or folder.{location.suggest_sibling()}")


def _files(path: str, suffixes: Sequence[str], queues: bool) -> list[tuple[str, File]]:
    try:
        files = list(_expand(path, suffixes, queues))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({one_line(error)}).") from error
    # A table beside .txt documents is not part of the pool, nor are archives or weights beside other files.
    if ".txt" in suffixes and ".npy" not in suffixes:
        files = [pair for pair in files if pair[1].location.suffix == ".txt"] or files
    files = [pair for pair in files if not pair[0].lower().endswith(ARCHIVE_SUFFIXES)] or files
    files = [pair for pair in files if pair[1].location.suffix not in (".pt", ".safetensors")] or files
    if not files:
        raise InputError(f"{path}: holds no file that distgini reads, so there are no rows: it is empty.")
    return files


def discover(
    paths: Sequence[str],
    suffixes: Sequence[str],
    queues: bool = False,
    previous_names: Mapping[str, str] | None = None,
) -> list[InputFile]:
    """Return the files with these suffixes in folders and globs, sorted, and every file named directly.

    Files of the same name get their folder in front. `previous_names` maps a file's address to its name in an
    earlier run, and the file keeps that name, so that no id passes to another file.
    """
    files: dict[tuple[Location, str], InputFile] = {}
    for typed in paths:
        path, _, key = typed.partition("::")
        root = Location.parse(path)
        for name, file in _files(path, suffixes, queues):
            name = name.encode(errors="backslashreplace").decode()
            files.setdefault((file.location, key), InputFile(name, file, key, file.location == root))
    name_counts = Counter(input_file.name for input_file in files.values())
    previous = {
        file_key: (previous_names or {}).get(input_file.address) for file_key, input_file in files.items()
    }
    owners = {
        name: file_key
        for file_key, name in previous.items()
        if name and (name_counts[files[file_key].name] > 1 or name.endswith(f"/{files[file_key].name}"))
    }
    for file_key, input_file in files.items():
        name = old if (old := previous[file_key]) and owners.get(old) == file_key else input_file.name
        while owners.setdefault(name, file_key) != file_key:
            console.warn("Some inputs repeat the file names of others, so their ids also carry their folder.")
            longer_name = "/".join(input_file.file.location.path.split("/")[-name.count("/") - 2 :])
            name = longer_name if longer_name != name and not input_file.key else f"{name}::{input_file.key}"
        if name != input_file.name:
            files[file_key] = replace(input_file, name=name)
    return list(files.values())


def discover_one(path: str) -> InputFile:
    """Return the one table that a path stands for."""
    first, *others = discover([path], TABLES, queues=True)
    if others:
        raise InputError(f"{path}: names {1 + len(others)} files, but one is needed here.")
    return first
