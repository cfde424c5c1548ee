"""From the paths that a user typed to files, each with the name that its rows' ids are made from."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from distgini.core import console
from distgini.core.errors import InputError, one_line, suggestion
from distgini.data.formats import ARRAY_SUFFIXES, TABLE_SUFFIXES
from distgini.storage.folder import LEDGER, SUMMARY
from distgini.storage.location import File, Location

IMAGE_SUFFIXES = (
    ".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif", ".heic",
    ".ppm", ".pgm",
)  # fmt: skip
# What a run writes is never its own input, even when --out lies inside --inputs.
_RESULTS = (
    "shards/",
    "rankings/",
    "runs/",
    "images/",
    "queue.parquet",
    "summary.json",
    "manifest.json",
    "latest.json",
)
_OFFICIAL = re.compile(r"idx[2-9]-ubyte(\.gz)?$|\.idx\.gz$|^(data_batch_\d+|test_batch)(\.bin)?$")


@dataclass(frozen=True)
class InputFile:
    name: str
    file: File
    key: str = ""  # from PATH::KEY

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


def _below(root: Location, pattern: list[str], suffixes: Sequence[str]) -> Iterator[tuple[str, File]]:
    files = dict(root.walk())
    outputs = [name.removesuffix(LEDGER) for name in files if name.rpartition("/")[2] == LEDGER]
    ignored = tuple(folder + ours for folder in outputs for ours in _RESULTS)
    for folder in outputs:
        if folder + SUMMARY not in files and any(
            re.fullmatch(rf"{re.escape(folder)}[^/]+\.parquet", name) for name in files
        ):
            raise InputError(
                f"{root / folder}: is the output of a run that has not finished. Run that command again."
            )
    named_suffix = bool(pattern) and "." in pattern[-1] and not pattern[-1].endswith("*")
    for name in sorted(files):
        parts = name.split("/")
        hidden = any(part.startswith(".") or part == "__MACOSX" for part in parts)
        if (
            not hidden
            and not name.startswith(ignored)
            and _matches(parts, pattern)
            and (named_suffix or _is_data(name, suffixes))
        ):
            yield name, files[name]


def _expand(path: str, suffixes: Sequence[str]) -> Iterator[tuple[str, File]]:
    location = Location.parse(path)
    parts = location.path.split("/")
    magic = next((place for place, part in enumerate(parts) if re.search(r"[*?[]", part)), None)
    if file := location.file():
        yield location.name, file
    elif location.is_folder():
        yield from _below(location, [], suffixes)
    elif magic is not None:
        yield from _below(
            Location("/".join(parts[:magic]) or "/", location.scheme, location.options),
            parts[magic:],
            suffixes,
        )
    else:
        raise InputError(
            f"{location}: no such file or folder.{suggestion(location.name, location.parent.children())}"
        )


def discover(paths: Sequence[str], tables: bool = False, images: bool = True) -> list[InputFile]:
    """Folders and globs yield their data files, in sorted order; a file named outright always counts."""
    suffixes = ARRAY_SUFFIXES + IMAGE_SUFFIXES * images + (*TABLE_SUFFIXES, ".json") * tables
    found: dict[tuple[Location, str], InputFile] = {}
    taken: set[str] = set()
    for typed in paths:
        path, _, key = typed.partition("::")
        try:
            files = list(_expand(path, suffixes))
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({one_line(error)}).") from error
        if not files:
            raise InputError(f"{path}: holds no file that distgini reads, so there are no rows: it is empty.")
        for name, file in files:
            if (file.location, key) in found:
                continue
            if name in taken:
                console.warn(
                    f"{path} repeats file names of an earlier input, so their ids also carry their folder."
                )
            while name in taken:
                deeper = "/".join(file.location.path.split("/")[-name.count("/") - 2 :])
                name = deeper if deeper != name and not key else f"{name}::{key}"
            taken.add(name)
            found[file.location, key] = InputFile(name.encode(errors="backslashreplace").decode(), file, key)
    return list(found.values())


def one_file(path: str) -> InputFile:
    first, *others = discover([path], tables=True, images=False)
    if others:
        raise InputError(f"{path}: names {1 + len(others)} files, but one is needed here.")
    return first
