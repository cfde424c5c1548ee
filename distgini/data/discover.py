"""From the paths that a user typed to files, each with the name that its rows' ids are made from."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from distgini.core import console
from distgini.core.errors import InputError, one_line, suggestion
from distgini.data.formats import ARRAY_SUFFIXES, RECORD_SUFFIXES, TABLE_SUFFIXES
from distgini.storage.folder import LEDGER, SUMMARY, UNLISTED, Folder
from distgini.storage.location import File, Location

IMAGE_SUFFIXES = (
    ".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif", ".heic",
    ".ppm", ".pgm",
)  # fmt: skip
METADATA = ("metadata.csv", "metadata.jsonl", "metadata.parquet")  # of a Hugging Face image folder
TABLES = ARRAY_SUFFIXES + TABLE_SUFFIXES + RECORD_SUFFIXES
_HOLDS_LABELS = re.compile(r"(^|/)(queue(\.edited-\w+)?\.csv|journal\.jsonl)$")
_OFFICIAL = re.compile(r"idx[2-9]-ubyte(\.gz)?$|\.idx\.gz$|^(data_batch_\d+|test_batch)(\.bin)?$")


@dataclass(frozen=True)
class InputFile:
    name: str
    file: File
    key: str = ""  # from PATH::KEY
    named: bool = False  # the user named this very file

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


def _ours(root: Location, files: dict[str, File], queues: bool) -> set[str]:
    """What a run wrote is never its own input, even when --out lies inside --inputs."""
    ours: set[str] = set()
    for folder in (name.removesuffix(LEDGER) for name in files if name.rpartition("/")[2] == LEDGER):
        kind, written = Folder.written(root / folder)
        if kind == "attack":  # whose rows are there to be ranked
            if folder + SUMMARY not in files:
                raise InputError(
                    f"{root / folder}: is the output of a run that has not finished. Run that command again."
                )
            written = [SUMMARY]
        ours |= {folder + name for name in written}
        ours |= {
            name for name in files if name.startswith(folder) and UNLISTED.fullmatch(name[len(folder) :])
        }
    return {name for name in ours if not (queues and _HOLDS_LABELS.search(name))}


def _below(
    root: Location, pattern: list[str], suffixes: Sequence[str], queues: bool
) -> Iterator[tuple[str, File]]:
    files = dict(root.walk())
    ours = _ours(root, files, queues)
    named_suffix = bool(pattern) and "." in pattern[-1] and not pattern[-1].endswith("*")
    has_images = any(name.lower().endswith(IMAGE_SUFFIXES) for name in files) and ".png" in suffixes
    for name in sorted(files):
        parts = name.split("/")
        if name in ours or any(part.startswith(".") or part == "__MACOSX" for part in parts):
            continue
        if _matches(parts, pattern) and (
            named_suffix or (_is_data(name, suffixes) and not (has_images and parts[-1] in METADATA))
        ):
            yield name, files[name]


def _expand(path: str, suffixes: Sequence[str], queues: bool) -> Iterator[tuple[str, File]]:
    location = Location.parse(path)
    parts = location.path.split("/")
    magic = next((place for place, part in enumerate(parts) if re.search(r"[*?[]", part)), None)
    if file := location.file():
        yield location.name, file
    elif location.is_folder():
        yield from _below(location, [], suffixes, queues)
    elif magic is not None:
        yield from _below(
            Location("/".join(parts[:magic]) or "/", location.scheme, location.options),
            parts[magic:],
            suffixes,
            queues,
        )
    else:
        raise InputError(
            f"{location}: no such file or folder.{suggestion(location.name, location.parent.children())}"
        )


def _files(path: str, suffixes: Sequence[str], queues: bool) -> list[tuple[str, File]]:
    try:
        files = list(_expand(path, suffixes, queues))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({one_line(error)}).") from error
    # Documents and a table about them: the table is no row. And weights beside other rows are none either.
    if ".txt" in suffixes and ".npy" not in suffixes:
        files = [pair for pair in files if pair[1].location.suffix == ".txt"] or files
    files = [pair for pair in files if pair[1].location.suffix not in (".pt", ".safetensors")] or files
    if not files:
        raise InputError(f"{path}: holds no file that distgini reads, so there are no rows: it is empty.")
    return files


def discover(
    paths: Sequence[str],
    suffixes: Sequence[str],
    queues: bool = False,
    earlier: Mapping[str, str] | None = None,
) -> list[InputFile]:
    """The files of these kinds in folders and globs, sorted. A file that is named outright always counts.

    `earlier` gives each file's name in the last run. Where names clash, those stand, so that no id moves.
    """
    found: dict[tuple[Location, str], InputFile] = {}
    for typed in paths:
        path, _, key = typed.partition("::")
        root = Location.parse(path)
        for name, file in _files(path, suffixes, queues):
            name = name.encode(errors="backslashreplace").decode()
            found.setdefault((file.location, key), InputFile(name, file, key, file.location == root))
    claims = Counter(one.name for one in found.values())
    last = {place: (earlier or {}).get(one.address) for place, one in found.items()}
    owners = {
        name: place
        for place, name in last.items()
        if name and (claims[found[place].name] > 1 or name.endswith(f"/{found[place].name}"))
    }
    for place, one in found.items():
        name = old if (old := last[place]) and owners.get(old) == place else one.name
        while owners.setdefault(name, place) != place:
            console.warn("Some inputs repeat the file names of others, so their ids also carry their folder.")
            deeper = "/".join(one.file.location.path.split("/")[-name.count("/") - 2 :])
            name = deeper if deeper != name and not one.key else f"{name}::{one.key}"
        if name != one.name:
            found[place] = replace(one, name=name)
    return list(found.values())


def one_file(path: str) -> InputFile:
    first, *others = discover([path], TABLES, queues=True)
    if others:
        raise InputError(f"{path}: names {1 + len(others)} files, but one is needed here.")
    return first
