"""Labels in any form, from any file, as class indexes lined up with a pool's rows."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import console
from distgini.core.errors import InputError, dimensions, listing, reading, suggestion
from distgini.core.types import UNKNOWN
from distgini.data import labelstudio, names
from distgini.data.arrays import Array, Stacked, whole
from distgini.data.dataset import Dataset, ImageFiles
from distgini.data.discover import InputFile, discover, one_file
from distgini.data.formats import open_arrays
from distgini.data.source import (
    as_text,
    as_word,
    ask_for_key,
    inventory,
    is_numeric,
    named,
    numbers,
    where,
    with_role,
)
from distgini.storage.location import Location

_MISSING = ("", "-1", "nan", "na", "n/a", "#n/a", "none", "null", "?")


def _folded(word: str) -> str:
    """Names match whatever their letter case, and 3.0 matches 3."""
    word = unicodedata.normalize("NFC", word.strip()).casefold()
    return (
        str(int(whole_number[1]))
        if (whole_number := re.fullmatch(r"([-+]?\d{1,18})([.,]0*)?", word))
        else word
    )


@dataclass(frozen=True)
class Classes:
    count: int
    names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.names and len(self.names) != self.count:
            raise InputError(f"--classes names {len(self.names)} classes, but the outputs have {self.count}.")

    @property
    def titles(self) -> list[str]:
        return list(self.names or map(str, range(self.count)))

    def indexes(self, values: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
        """Names, numbers or one-hot rows as class indexes; UNKNOWN where a label is blank."""
        if values.ndim > 1 and values.shape[1:] != (1,):
            return self._from_one_hot(values, place)
        values = values.reshape(-1)
        if values.dtype.kind in "biuf":
            distinct = np.unique(values)
            codes, words = (
                np.searchsorted(distinct, values),
                [as_word(value * 1) for value in distinct.tolist()],
            )
        else:
            encoded = as_text(values).dictionary_encode()
            codes, words = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
        by_name = {_folded(name): index for index, name in enumerate(self.names)}
        by_name |= {name: index for index, name in enumerate(self.names)}
        # Where the names are numbers themselves, a number is a name and never an index.
        by_index = not any(name.isdigit() for name in by_name)
        table = np.empty(len(words), np.int32)
        for code, word in enumerate(words):
            folded = _folded(word)
            if word in by_name or folded in by_name:
                table[code] = by_name[word if word in by_name else folded]
            elif folded in _MISSING:
                table[code] = UNKNOWN
            elif by_index and folded.isdecimal() and int(folded) < self.count:
                table[code] = int(folded)
            else:
                raise InputError(
                    f"{place(int(np.argmax(codes == code)))} has the label {self._explain(word)}"
                )
        return table[codes]

    def _explain(self, word: str) -> str:
        if self.names:
            known = f"the {self.count} classes are {listing(self.names)}.{suggestion(word, self.names)}"
            return f"{word!r}, but {known} Mend the label or --classes."
        shown = word if re.fullmatch(r"[-\d.]+", word) else repr(word)
        return (
            f"{shown}, but there are {self.count} classes, numbered 0 to {self.count - 1}. "
            "If labels are names, or count from 1, list them in the model's order with --classes."
        )

    def _from_one_hot(self, values: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
        if values.shape[1:] != (self.count,) or values.dtype.kind not in "biuf":
            raise InputError(
                f"{place(0)} has a label of {dimensions(values.shape[1:])} values, but one-hot rows for "
                f"{self.count} classes are needed, or one class per row."
            )
        if (odd := ~np.isin(values, (0, 1)).all(axis=1) | (values.sum(axis=1) != 1)).any():
            row = int(odd.argmax())
            raise InputError(f"{place(row)} has the label {listing(values[row])}, which is not one-hot.")
        return values.argmax(axis=1).astype(np.int32)


@dataclass(frozen=True)
class Labels:
    """All that is known about classes. The arrays go by row number, with UNKNOWN for gaps."""

    classes: Classes
    truth: np.ndarray | None = None  # of the pool, only to evaluate
    collected: np.ndarray | None = None  # of the pool, so far
    train: np.ndarray | None = None


@dataclass(frozen=True)
class LabelFile:
    """The content of a file of labels."""

    name: str
    ids: pa.Array | None
    values: np.ndarray
    place: Callable[[int], str]


def _label_column(found: InputFile, arrays: dict[str, Array]) -> tuple[Array | None, Array]:
    """The ids, if there are any, and the labels."""
    ids = next(iter(with_role(arrays, "id")), None)
    if found.key:
        return arrays.get(ids or "\0"), named(found.file, arrays, found.key)
    if titled := with_role(arrays, "labels"):
        if len({names.split(name) for name in titled}) > 1:
            raise ask_for_key(found.file, {name: arrays[name] for name in titled}, "labels")
        others = [name for name in arrays if name != titled[0] and len(arrays[name].shape) == 1]
        if (
            ids is None
            and len(others) == 1
            and others[0] == next(iter(arrays))
            and not is_numeric(arrays[others[0]])
        ):
            ids = others[0]
        return arrays.get(ids or "\0"), arrays[titled[0]]
    rest = {name: array for name, array in arrays.items() if name != ids and names.role(name) != "other"}
    columns = list(rest.values())
    if len(columns) == 1:
        return arrays.get(ids or "\0"), columns[0]
    if len(columns) > 1 and all(len(array.shape) == 1 for array in columns):
        if all(map(is_numeric, columns)):
            stacked = Stacked(tuple(map(numbers, columns)))
            if len(columns) > 2 or (stacked.read(0, min(stacked.shape[0], 100)).sum(axis=1) == 1).all():
                return arrays.get(ids or "\0"), stacked
        if len(columns) == 2 and ids is None:
            return columns[0], columns[1]
    raise InputError(f"{found.file}: has no column named `label`. It holds {inventory(arrays)}.")


def read_label_file(found: InputFile, trust: bool) -> LabelFile:
    file = found.file
    if file.location.suffix == ".json":
        ids, labels = labelstudio.read_export(file)
        return LabelFile(
            str(file),
            pa.array(ids, pa.string()),
            np.array(labels, object),
            lambda row: f"{file}: {ids[row]!r}",
        )
    id_array, array = _label_column(found, open_arrays(file, trust))
    with reading(file, "labels"):
        own_ids = None if id_array is None else as_text(whole(id_array, file))
        values = whole(array, file)
    if values.ndim == 2 and len(values) == 1 and values.max(initial=0) > 1:
        values = values[0]  # a row vector
    first = array.columns[0] if isinstance(array, Stacked) else array
    return LabelFile(str(file), own_ids, values, lambda row: where(file, first, row))


def _normal(ids: pa.Array) -> pa.Array:
    """macOS and Windows spell the same accents and paths differently."""
    return pc.replace_substring(pc.utf8_normalize(pc.utf8_trim_whitespace(ids), "NFC"), "\\", "/")


def _by_id(
    pool: Dataset, listed: Sequence[LabelFile], classes: Classes
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """A label per pool row, which rows were listed at all, and the labelled ids that the pool lacks."""
    ids = pa.concat_arrays([one.ids for one in listed])
    labels = np.concatenate([classes.indexes(one.values, one.place) for one in listed])
    encoded = ids.dictionary_encode()
    codes, distinct = encoded.indices.to_numpy(), encoded.dictionary
    agreed = np.full(len(distinct), UNKNOWN, np.int32)
    np.maximum.at(agreed, codes, labels)
    if (clash := (labels != UNKNOWN) & (labels != agreed[codes])).any():
        row = int(clash.argmax())
        both = f"{classes.titles[labels[row]]!r} and {classes.titles[agreed[codes[row]]]!r}"
        raise InputError(
            f"{listing(one.name for one in listed)}: {ids[row].as_py()!r} is labelled both {both}. Keep one."
        )
    pool_ids = pa.chunked_array([block for _, block in pool.id_blocks()])
    places = pc.index_in(pool_ids, value_set=distinct).fill_null(-1).to_numpy().copy()
    unused = np.setdiff1d(np.arange(len(distinct)), places)
    if len(unused):
        missing = np.flatnonzero(places < 0)
        again = pc.index_in(
            _normal(pool_ids.take(missing)), value_set=_normal(distinct.take(unused))
        ).fill_null(-1)
        places[missing] = np.append(unused, -1)[again.to_numpy()]
        unused = np.setdiff1d(unused, places)
    strays = distinct.take(unused[agreed[unused] != UNKNOWN]).to_pylist()
    return np.append(agreed, UNKNOWN)[places].astype(np.int32), places >= 0, strays


def complete(pool: Dataset, listed: LabelFile, classes: Classes) -> np.ndarray:
    """Labels for every row: by id if the file has ids, else by position."""
    if listed.ids is not None:
        labels, present, _ = _by_id(pool, [listed], classes)
        if present.all():
            return labels
        counted = listed.ids.equals(pa.array(np.arange(len(pool))).cast(pa.string()))
        if not counted or pool.has("id"):
            first = pool.id_of(int(present.argmin()))
            raise InputError(
                f"{listed.name}: has labels for {present.sum():,} of the {len(pool):,} "
                "rows; the first without "
                f"one is {first!r}. List every row, with a blank label where it is not known."
            )
    return classes.indexes(listed.values, listed.place)


def read_complete(path: str | None, pool: Dataset, trust: bool) -> LabelFile | None:
    """A file that is to hold a label for every row."""
    listed = read_label_file(one_file(path), trust) if path else None
    if listed and listed.ids is None and len(listed.values) != len(pool):
        raise InputError(
            f"{listed.name}: has {len(listed.values):,} labels, but there are {len(pool):,} rows."
        )
    return listed


def read_collected(paths: Sequence[str], trust: bool) -> list[LabelFile]:
    """The `--labels` files. A folder for them may still be empty."""

    def files() -> Iterator[InputFile]:
        for path in paths:
            location = Location.parse(path)
            if not location.is_folder() or any(not name.startswith(".") for name in location.children()):
                yield from discover([path], tables=True, images=False)

    listed = [read_label_file(found, trust) for found in files()]
    for one in listed:
        if one.ids is None:
            raise InputError(f"{one.name}: has no ids. --labels takes the columns `id` and `label`.")
    return listed


def collected(
    pool: Dataset, listed: Sequence[LabelFile], classes: Classes, strict: bool
) -> np.ndarray | None:
    """The labels collected so far. With `strict`, a file that matches no row is taken for a mistake."""
    if not listed:
        return None
    labels, _, strays = _by_id(pool, listed, classes)
    if strays:
        message = f"{len(strays):,} labelled ids are not in the pool, such as {strays[0]!r}"
        if strict and (labels == UNKNOWN).all():
            raise InputError(f"{listed[0].name}: all {message}. The pool's ids look like {pool.id_of(0)!r}.")
        console.warn(f"{message}; they are ignored.")
    return labels


def _from_folders(ids: list[str], classes: Classes) -> np.ndarray | None:
    """Classes from images' subfolders, if those can be read as classes."""
    folders = np.array([name.rpartition("/")[0].rpartition("/")[2] for name in ids], object)
    distinct = sorted(set(folders) - {""})
    try:
        return classes.indexes(folders, str) if distinct else None
    except InputError:
        if classes.names or len(distinct) != classes.count:
            console.warn(
                f"The subfolders {listing(distinct, 4)} are not taken as classes. "
                "If they are, pass --classes."
            )
            return None
    console.warn(
        f"The subfolders {listing(distinct, 4)} are taken as classes in that order. If not, pass --classes."
    )
    return Classes(classes.count, tuple(distinct)).indexes(folders, str)


def own(pool: Dataset, classes: Classes) -> np.ndarray | None:
    """The labels that a pool's files hold, or None if they hold none."""
    labels = None
    for start, source in zip(pool.starts, pool.sources, strict=False):
        if isinstance(source.data, ImageFiles):
            found = _from_folders(source.ids(0, len(source)).to_pylist(), classes)
        elif (values := source.side("labels")) is not None:
            stored_names = getattr(source.sides["labels"], "class_names", ())
            if (
                stored_names
                and classes.names
                and values.dtype.kind == "i"
                and values.max() < len(stored_names)
            ):
                values = np.array([*stored_names, ""], object)[values.clip(-1)]
            found = classes.indexes(values, source.where)
        else:
            continue
        if found is not None and (found != UNKNOWN).any():
            labels = np.full(len(pool), UNKNOWN, np.int32) if labels is None else labels
            labels[start : start + len(source)] = found
    return labels


def of(pool: Dataset, listed: LabelFile | None, classes: Classes) -> np.ndarray | None:
    """From a file where one is given, else the pool's own."""
    return own(pool, classes) if listed is None else complete(pool, listed, classes)


def classes_of(pool: Dataset, count: int, given: Sequence[str]) -> Classes:
    """The user's class names, or else those that the pool's first file carries."""
    carried = pool.sources[0].class_names
    return Classes(count, tuple(given) or (carried if len(carried) == count else ()))
