"""From the paths that a user typed to files, each with the name that its rows' ids are made from.

Throughout, `suffixes` are those of the files that count as data. `queues` asks to keep the files in which
people entered labels (a run's queue.csv and journal.jsonl), although a run wrote them.
"""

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
    is_hidden,
)
from distgini.storage.folder import LEDGER, SUMMARY, UNLISTED, Folder
from distgini.storage.location import File, Location

METADATA = ("metadata.csv", "metadata.jsonl", "metadata.parquet")  # of a Hugging Face image folder
TABLES = ARRAY_SUFFIXES + TABLE_SUFFIXES + RECORD_SUFFIXES
_WEIGHT_SUFFIXES = (".pt", ".safetensors")
_HOLDS_LABELS = re.compile(r"(^|/)(queue(\.edited-\w+)?\.csv|journal\.jsonl)$")
# The names under which MNIST and CIFAR-10 are published, which have no usual suffix.
_OFFICIAL = re.compile(r"idx[2-9]-ubyte(\.gz)?$|\.idx\.gz$|^(data_batch_\d+|test_batch)(\.bin)?$")
TRAINED_ON = "trained-on.csv"  # the list of rows that is written beside a training set or a retrained model


@dataclass(frozen=True)
class InputFile:
    """A file that a typed path stands for."""

    name: str  # relative to the folder that was typed, and unique among a pool's files
    file: File
    key: str = ""  # from PATH::KEY, which names one array or column within the file
    is_named_directly: bool = False  # the user named this very file

    @property
    def address(self) -> str:
        """What identifies the file from one run to the next, whatever its name in the pool is."""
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
    """Return whether a file has one of the suffixes, or a name of the published MNIST or CIFAR-10."""
    return name.lower().endswith(tuple(suffixes)) or bool(_OFFICIAL.search(name.rpartition("/")[2]))


def _written_by_distgini(root: Location, files: dict[str, File], queues: bool) -> set[str]:
    """Return the files that runs wrote. They are never inputs, even when --out lies inside --inputs.

    With `queues`, the files in which people enter labels do not count.
    """
    outputs: set[str] = set()
    # Each folder of results has a ledger, a file that lists what distgini wrote there.
    run_folders = [name.removesuffix(LEDGER) for name in files if name.rpartition("/")[2] == LEDGER]
    for folder in run_folders:
        kind, written = Folder.written(root / folder)
        if kind == "attack":  # an attack's rows are meant to be ranked
            if folder + SUMMARY not in files:
                raise InputError(
                    f"{root / folder}: is the output of a run that has not finished. Run that command again."
                )
            written = [SUMMARY]
        outputs.update(folder + name for name in written)
        # Some files, such as cached shards, are in no ledger, and are known by their names.
        for name in files:
            if name.startswith(folder) and UNLISTED.fullmatch(name.removeprefix(folder)):
                outputs.add(name)
    if queues:
        return {name for name in outputs if not _HOLDS_LABELS.search(name)}
    return outputs


def _files_below(
    root: Location, pattern: list[str], suffixes: Sequence[str], queues: bool
) -> Iterator[tuple[str, File]]:
    """Yield the data files below `root` that match the parts of a glob, without hidden ones."""
    files = dict(root.walk())
    outputs = _written_by_distgini(root, files, queues)
    # A glob such as *.dat says by itself which files are data.
    glob_names_suffix = bool(pattern) and "." in pattern[-1] and not pattern[-1].endswith("*")
    has_images = any(name.lower().endswith(IMAGE_SUFFIXES) for name in files) and ".png" in suffixes
    # A folder may have an index file, which says which of its files are data, and in which order.
    names = sorted(files) if pattern else apply_indexes(root, files)
    for name in names:
        parts = name.split("/")
        if name in outputs or is_hidden(parts) or not _matches(parts, pattern):
            continue
        describes_images = has_images and parts[-1] in METADATA
        if glob_names_suffix or (_is_data(name, suffixes) and not describes_images):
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
        root = replace(location, path="/".join(parts[:first_wildcard]) or "/")
        yield from _files_below(root, parts[first_wildcard:], suffixes, queues)
    else:
        raise InputError(f"{location}: no such file or folder.{location.suggest_sibling()}")


def _files(path: str, suffixes: Sequence[str], queues: bool) -> list[tuple[str, File]]:
    """Return the files that a path stands for, without those that merely lie beside the data."""
    try:
        files = list(_expand(path, suffixes, queues))
        if not files and ".npy" in suffixes:  # tables count as a network's rows only where nothing else does
            tables = _expand(path, TABLE_SUFFIXES + RECORD_SUFFIXES, queues)
            files = [(name, file) for name, file in tables if file.location.name not in METADATA]
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({one_line(error)}).") from error
    if not files:
        raise InputError(f"{path}: holds no file that distgini reads, so there are no rows: it is empty.")
    # A table beside .txt documents is not part of the pool, nor are archives or weights beside other files.
    # Each of these is left out only if something else remains.
    wants_text = ".txt" in suffixes and ".npy" not in suffixes
    if wants_text:
        files = [(name, file) for name, file in files if file.location.suffix == ".txt"] or files
    files = [(name, file) for name, file in files if not name.lower().endswith(ARCHIVE_SUFFIXES)] or files
    return [(name, file) for name, file in files if file.location.suffix not in _WEIGHT_SUFFIXES] or files


def _longer_name(name: str, input_file: InputFile) -> str:
    """Put one more folder before a name. If a key was given, or no folder is left, add the key instead."""
    # The name has one part more than it has slashes, and gains another.
    n_parts = name.count("/") + 2
    with_folder = "/".join(input_file.file.location.path.split("/")[-n_parts:])
    if input_file.key or with_folder == name:
        return f"{name}::{input_file.key}"
    return with_folder


def _with_distinct_names(files: list[InputFile], previous_names: Mapping[str, str]) -> list[InputFile]:
    """Rename files until no two have the same name. A name from an earlier run stays with its file."""
    # First, reserve earlier names, so that no new file takes one. A file needs its earlier name if another
    # file now shares its plain name, or if a folder was put before that name in the earlier run.
    name_counts = Counter(input_file.name for input_file in files)
    owners: dict[str, InputFile] = {}  # the file that has each name
    for input_file in files:
        previous = previous_names.get(input_file.address)
        if previous and (name_counts[input_file.name] > 1 or previous.endswith(f"/{input_file.name}")):
            owners[previous] = input_file

    # Then give each file its reserved name, or else lengthen its plain name until no other file has it.
    renamed = []
    for input_file in files:
        name = input_file.name
        previous = previous_names.get(input_file.address)
        if previous and owners.get(previous) is input_file:
            name = previous
        while name in owners and owners[name] is not input_file:
            console.warn("Some inputs repeat the file names of others, so their ids also carry their folder.")
            name = _longer_name(name, input_file)
        owners[name] = input_file
        renamed.append(input_file if name == input_file.name else replace(input_file, name=name))
    return renamed


def discover(
    paths: Sequence[str],
    suffixes: Sequence[str],
    queues: bool = False,
    previous_names: Mapping[str, str] | None = None,
) -> list[InputFile]:
    """Return the files with these suffixes in folders and globs, sorted, and every file named directly.

    Files of the same name get their folder in front. `previous_names` maps a file's address to its name in an
    earlier run, and the file keeps that name, so that no id passes to another file. What runs wrote is left
    out, except for their queues and journals of labels if `queues` is set.
    """
    files: dict[tuple[Location, str], InputFile] = {}  # a file that two paths lead to counts once
    for typed in paths:
        path, _, key = typed.partition("::")
        root = Location.parse(path)
        for name, file in _files(path, suffixes, queues):
            valid_name = name.encode(errors="backslashreplace").decode()  # a file name may be any bytes
            input_file = InputFile(valid_name, file, key, is_named_directly=file.location == root)
            files.setdefault((file.location, key), input_file)
    return _with_distinct_names(list(files.values()), previous_names or {})


def discover_one(path: str) -> InputFile:
    """Return the one table that a path stands for."""
    first, *others = discover([path], TABLES, queues=True)
    if others:
        raise InputError(f"{path}: names {1 + len(others)} files, but one is needed here.")
    return first
