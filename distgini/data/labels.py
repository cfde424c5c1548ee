"""Labels lined up with a pool's rows, with an account of how many were read, matched and ignored."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from distgini.core import console
from distgini.core.errors import InputError, listing, reading
from distgini.core.types import UNKNOWN
from distgini.data import matching
from distgini.data.chunks import RowFiles
from distgini.data.classes import Classes, folded
from distgini.data.dataset import Dataset
from distgini.data.label_files import LabelFile
from distgini.data.reading import NONE
from distgini.data.source import Source

_BLOCK_ROWS = 1 << 18


@dataclass(frozen=True)
class Tally:
    """What became of one file's labels."""

    file: str
    read: int
    matched: int
    blank: int
    how: str
    reading: str

    @property
    def ignored(self) -> int:
        return self.read - self.matched

    def __str__(self) -> str:
        reading = f" ({self.reading})" if self.reading else ""
        blank = f"; {self.blank:,} blank" if self.blank else ""
        return (
            f"{self.file}{reading}: {console.counted(self.read, 'label')} read, {self.matched:,} matched "
            f"{self.how}, {self.ignored:,} ignored{blank}."
        )


@dataclass(frozen=True)
class Labels:
    """All that is known about classes. The arrays go by row number, with UNKNOWN for gaps."""

    classes: Classes
    truth: np.ndarray | None = None  # of the pool, only to evaluate
    collected: np.ndarray | None = None  # of the pool, so far
    train: np.ndarray | None = None
    tallies: dict[str, list[Tally]] = field(default_factory=dict)  # by option


def total(tallies: Sequence[Tally]) -> Tally:
    read, matched, blank = (
        sum(getattr(one, name) for one in tallies) for name in ("read", "matched", "blank")
    )
    return Tally(f"{len(tallies)} files", read, matched, blank, "by id", "")


def _unknown(pool: Dataset, classes: Classes) -> np.ndarray:
    return np.full(len(pool), UNKNOWN, np.min_scalar_type(-classes.count - 1))


def _indexes(listed: LabelFile, classes: Classes) -> np.ndarray:
    titles = listed.reading.class_names
    if titles and set(titles) == set(classes.names):  # one-hot columns, in an order of their own
        order = np.array([classes.names.index(title) for title in titles])
        return order[Classes(len(titles)).indexes(listed.values, listed.place)]
    return classes.indexes(listed.values, listed.place)


def _tally(listed: LabelFile, labels: np.ndarray, rows: np.ndarray | None, how: str) -> Tally:
    given = labels != UNKNOWN
    matched = given if rows is None else given & (rows >= 0)
    return Tally(
        listed.name, int(given.sum()), int(matched.sum()), int(np.sum(~given)), how, str(listed.reading)
    )


def _enter(
    into: np.ndarray, pool: Dataset, rows: np.ndarray, labels: np.ndarray, classes: Classes, name: str
) -> None:
    """Two different labels for one row are refused."""
    kept = (rows >= 0) & (labels != UNKNOWN)
    rows, labels = rows[kept], labels[kept]
    before, into[rows] = into[rows], labels
    others = np.where((before != UNKNOWN) & (before != labels), before, into[rows])
    if (clash := others != labels).any():
        at = int(clash.argmax())
        both = f"{classes.titles[labels[at]]!r} and {classes.titles[others[at]]!r}"
        raise InputError(f"{name}: {pool.id_of(int(rows[at]))!r} is labelled both {both}. Keep one.")


def complete(pool: Dataset, listed: LabelFile, classes: Classes) -> tuple[np.ndarray, Tally]:
    """Labels for every row: by id if the file has ids, else by position."""
    rows, how = matching.complete(pool, listed.name, len(listed.values), listed.ids, listed.index)
    labels = placed = _indexes(listed, classes)
    if rows is not None:
        _enter(placed := _unknown(pool, classes), pool, rows, labels, classes, listed.name)
    return placed, _tally(listed, labels, rows, how)


def _with_first_line(pool: Dataset, listed: LabelFile) -> LabelFile:
    """A first line that was taken for the header is a label if it begins with an id of the pool."""
    own, ids = listed.reading, listed.ids
    if ids is None or len(own.columns) != 2 or own.id is None or listed.values.dtype != object:
        return listed
    if matching.by_id(pool, first := pa.array([own.id]), loosely=False)[0][0] < 0 or own.data == ("label",):
        return listed
    values = np.append(listed.values, own.data[0])

    def place(row: int) -> str:
        return listed.place(row) if row < len(ids) else f"{listed.name}: the first line"

    return replace(listed, ids=pa.concat_arrays([ids, first]), values=values, place=place)


def collected(
    pool: Dataset, files: Sequence[LabelFile], classes: Classes, strict: bool
) -> tuple[np.ndarray | None, list[Tally]]:
    """The labels collected so far. With `strict`, a file that matches no row is taken for a mistake."""
    if not files:
        return None, []
    theirs = _unknown(pool, classes)
    ours = _unknown(pool, classes)
    tallies = []
    strays = []
    for listed in sorted((_with_first_line(pool, one) for one in files), key=lambda one: one.written or 0):
        ids: pa.Array = listed.index if listed.ids is None else listed.ids
        rows, how = (
            matching.by_id(pool, ids)
            if listed.ids is not None
            else (matching.by_index(pool, ids), "by index")
        )
        labels = _indexes(listed, classes)
        if listed.written is None:
            _enter(theirs, pool, rows, labels, classes, listed.name)
        else:
            given = (rows >= 0) & (labels != UNKNOWN)
            ours[rows[given]] = labels[given]
        tallies.append(_tally(listed, labels, rows, how))
        strays += ids.filter((rows < 0) & (labels != UNKNOWN))[:1].to_pylist()
    rows = np.flatnonzero(ours != UNKNOWN)
    _enter(theirs, pool, rows, ours[rows], classes, listing(one.name for one in files))
    if strays:
        message = (
            f"{sum(one.ignored for one in tallies):,} labelled ids are not in the pool, such as {strays[0]!r}"
        )
        if strict and (theirs == UNKNOWN).all():
            raise InputError(f"{files[0].name}: all {message}. The pool's ids look like {pool.id_of(0)!r}.")
        console.warn(f"{message}; they are ignored.")
    return theirs, tallies


def _levels(ids: list[str]) -> list[np.ndarray]:
    """Each row's folder at every depth, the outermost first, and then the innermost whatever its depth."""
    paths = [name.split("/")[:-1] for name in ids]
    depths = range(max(map(len, paths)))
    levels = [[path[depth] if path[depth:] else "" for path in paths] for depth in depths]
    levels.append([path[-1] if path else "" for path in paths])
    return [
        np.array(level, object)
        for number, level in enumerate(levels)
        if any(level) and level not in levels[:number]
    ]


def _from_folders(ids: list[str], classes: Classes) -> np.ndarray | None:
    """Classes from the rows' subfolders, if one level of those can be read as classes."""
    levels, readable = _levels(ids), []
    for level in levels:
        with suppress(InputError):
            readable.append((level, classes.indexes(level, str)))

    def shown(level: np.ndarray) -> list[str]:
        return sorted(set(level) - {""})

    if readable:
        level, labels = max(readable, key=lambda pair: (np.sum(pair[1] != UNKNOWN), len(shown(pair[0]))))
        if any(((other != labels) & (other != UNKNOWN)).any() for _, other in readable):
            console.warn(
                f"Two levels of subfolders could be the classes; that of {listing(shown(level), 4)} is "
                "taken. If it is the other, pass --truth."
            )
        return labels
    fitting = [level for level in levels if not classes.names and len(shown(level)) == classes.count]
    if fitting:
        console.warn(
            f"The subfolders {listing(shown(fitting[0]), 4)} are taken as classes in that order. If not, "
            "pass --classes."
        )
        return Classes(classes.count, tuple(shown(fitting[0]))).indexes(fitting[0], str)
    if levels:
        console.warn(
            f"The subfolders {listing(shown(levels[-1]), 4)} are not taken as classes. If they are, pass "
            "--classes."
        )
    return None


def _stored(source: Source, classes: Classes) -> np.ndarray:
    array, parts = source.sides["labels"], []
    names = getattr(array, "class_names", ())
    # Hugging Face numbers its classes itself. Where the model has the same names, they decide.
    by_name = names and classes.names and set(map(folded, names)) & set(map(folded, classes.names))
    for start in range(0, len(source), _BLOCK_ROWS):
        with reading(source.file, "a file with labels"):
            values = array.read(start, min(start + _BLOCK_ROWS, len(source)))
        if by_name and values.dtype.kind == "i" and values.max() < len(names):
            values = np.array([*names, ""], object)[values.clip(-1)]
        parts.append(classes.indexes(values, lambda row, start=start: source.where(start + row)))  # type: ignore[misc]
    return np.concatenate(parts)


def own(pool: Dataset, classes: Classes) -> np.ndarray | None:
    """The labels that a pool's files hold, or None if they hold none."""
    labels = None
    for start, source in zip(pool.starts, pool.sources, strict=False):
        found = None
        if "labels" in source.sides:
            found = _stored(source, classes)
        elif isinstance(source.data, RowFiles) and pool.choices.label != NONE:
            found = _from_folders(source.ids(0, len(source)).to_pylist(), classes)
        if found is not None and (found != UNKNOWN).any():
            labels = _unknown(pool, classes) if labels is None else labels
            labels[start : start + len(source)] = found
    return labels


def of(pool: Dataset, listed: LabelFile | None, classes: Classes) -> tuple[np.ndarray | None, list[Tally]]:
    """From a file where one is given, else the pool's own."""
    if listed is None:
        return own(pool, classes), []
    labels, tally = complete(pool, listed, classes)
    return labels, [tally]
