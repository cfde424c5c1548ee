"""Finding the images of one file among those of another, which may spell their names differently.

COCO results name an image by a number, Ultralytics by its file's stem, and a folder by its path. A name that
fits two images equally well is refused.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core.errors import InputError, format_list
from distgini.data.formats.suffixes import without_image_suffix

Keys = Callable[[str], Iterable[str]]  # gives the spellings under which a stem is looked for, the best first


@dataclass(frozen=True)
class ImageNames:
    """The distinct images of a file."""

    names: pa.Array
    coco_ids: pa.Array | None = None  # as text, and null for an image that has none
    are_only_ids: bool = False  # the names are COCO's `image_id`, which may or may not be a file's stem

    @classmethod
    def of(cls, names: Sequence[str]) -> Self:
        return cls(pa.array(names, pa.string()))

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> str:
        return str(self.names[int(index)].as_py())


def _stem(name: str) -> str:
    """Drop an image's suffix, and spell accents and folders as every system does."""
    name = unicodedata.normalize("NFC", name.strip()).replace("\\", "/").removeprefix("./")
    return without_image_suffix(name)


def _whole(stem: str) -> list[str]:
    return [stem]


def _tails(stem: str) -> list[str]:
    """Return a path without its first folder, then without two, and so on."""
    parts = stem.split("/")
    return ["/".join(parts[start:]) for start in range(1, len(parts))]


def _last_part(stem: str) -> list[str]:
    return [stem.rpartition("/")[2]]


def _plain_number(stem: str) -> list[str]:
    return [stem] if re.fullmatch(r"0|[1-9][0-9]*", stem) else []


def _padded_number(stem: str) -> list[str]:
    return re.findall(r"(?:^|/)0*([0-9]+)$", stem)


def _number_after_words(stem: str) -> list[str]:
    """Return the 42 of COCO_val2014_000000000042."""
    return re.findall(r"(?:^|[^0-9])0*([0-9]+)$", stem)


# Pairs of the keys of a wanted and of a known image. The first ones are tried for every image that is left.
_FOR_EACH: tuple[tuple[Keys, Keys], ...] = (
    (_whole, _whole),
    (_tails, _whole),
    (_whole, _tails),
    (_plain_number, _padded_number),
    (_padded_number, _plain_number),
)
# These are tried only if nothing has matched, or else a deleted cat/1.jpg would pass its boxes to dog/1.jpg.
_IF_NONE: tuple[tuple[Keys, Keys], ...] = (
    (_last_part, _last_part),
    (_padded_number, _padded_number),
    (_plain_number, _number_after_words),
    (_number_after_words, _plain_number),
)


class _Search:
    """Gives each wanted image a known one that no other has taken. `found` has −1 where there is none."""

    def __init__(self, wanted: ImageNames, known: ImageNames, found: np.ndarray, origin: object) -> None:
        self._wanted, self._known, self._origin = wanted, known, origin
        self.found = found
        missing = np.flatnonzero(found < 0)
        self._wanted_stems = dict(
            zip(missing.tolist(), map(_stem, wanted.names.take(missing).to_pylist()), strict=True)
        )
        self._known_stems = list(map(_stem, known.names.to_pylist()))

    def try_keys(self, wanted_keys: Keys, known_keys: Keys) -> None:
        keys_of_wanted = {
            index: keys
            for index, stem in self._wanted_stems.items()
            if self.found[index] < 0 and (keys := wanted_keys(stem))
        }
        if not keys_of_wanted:
            return
        known_by_key = defaultdict(list)
        for index, stem in enumerate(self._known_stems):
            for key in known_keys(stem):
                known_by_key[key].append(index)
        taken = set(self.found.tolist())
        wanted_by_known: dict[int, int] = {}
        for index, keys in keys_of_wanted.items():
            fitting = next((known_by_key[key] for key in keys if key in known_by_key), [])
            if len(fitting) > 1:
                raise InputError(
                    f"{self._origin}: the image {self._wanted[index]!r} may be any of "
                    f"{format_list((repr(self._known[one]) for one in fitting), 3)}. Name it by its whole "
                    "path, or pass only the folder that it is in."
                )
            if not fitting or fitting[0] in taken:
                continue
            other = wanted_by_known.setdefault(fitting[0], index)
            if other != index:
                raise InputError(
                    f"{self._origin}: the images {self._wanted[other]!r} and {self._wanted[index]!r} may "
                    f"both be {self._known[fitting[0]]!r}. Name each image in one way, by its whole path."
                )
            self.found[index] = fitting[0]


def _index_in(wanted: pa.Array, known: pa.Array) -> np.ndarray:
    indexes = pc.index_in(wanted, value_set=known, skip_nulls=True)
    return np.array(indexes.fill_null(-1), np.int64)


def _find_by_name(wanted: ImageNames, known: ImageNames, origin: object) -> np.ndarray:
    found = _index_in(wanted.names, known.names)
    if (found >= 0).all():
        return found
    search = _Search(wanted, known, found, origin)
    for keys in _FOR_EACH:
        search.try_keys(*keys)
    for keys in _IF_NONE:
        if (search.found < 0).all():
            search.try_keys(*keys)
    return search.found


def find_images(wanted: ImageNames, known: ImageNames, origin: object) -> tuple[np.ndarray, str]:
    """Return the index in `known`, or −1, of each image that the file `origin` wants, and how they match."""
    # The ids of two COCO files that both have names need not have anything to do with each other.
    goes_by_id = wanted.are_only_ids or known.are_only_ids
    if wanted.coco_ids is None or known.coco_ids is None or not goes_by_id:
        return _find_by_name(wanted, known, origin), "by name"
    by_id = _index_in(wanted.coco_ids, known.coco_ids)
    counts = known.coco_ids.drop_null().value_counts()
    repeated = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    is_ambiguous = _index_in(wanted.coco_ids, repeated) >= 0
    if is_ambiguous.any():
        raise InputError(
            f"{origin}: the image {wanted[int(is_ambiguous.argmax())]!r} may be either of two that have this "
            "COCO id in different files. Pass only the file that the predictions were made for."
        )
    if (by_id < 0).any():
        by_name = _find_by_name(wanted, known, origin)
        if np.sum(by_name >= 0) > np.sum(by_id >= 0):
            return by_name, "by name"
    return by_id, "by COCO id"
