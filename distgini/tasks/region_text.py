"""A row's boxes or spans as text, in which the journal, the pages and a table of labels hold them.

The text is JSON. A full label is a list, such as `[{"class": "dog", "box": [10, 20, 110, 220]}]`, and `[]`
for a row that has nothing. A *verdict* only judges a prediction, which it quotes: `{"verdict": "wrong",
"predicted": […]}`.
"""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distgini.algorithms.matching import Kind
from distgini.core import limits
from distgini.core.errors import did_you_mean, format_list

FindClass = Callable[[str], int | None]  # from a name to the index of its class
RIGHT, WRONG = "right", "wrong"  # the verdicts
_KIND_BY_FLAG = {"difficult": Kind.DIFFICULT, "crowd": Kind.CROWD}


class NoLabel(Exception):
    """A value is no label. The message says why, in words that follow the name of its row."""


@dataclass(frozen=True)
class RegionForm:
    """How the regions of one task are held in arrays, and written as text."""

    noun: str  # "box" or "span", which is also the key of the coordinates in JSON
    plural: str
    coordinates: tuple[str, ...]  # the names of the starts, and then those of the ends
    number_type: str

    @property
    def dtype(self) -> np.dtype:
        """The type of a region. Keys are hashes of its bytes, and runs store those, so it must not change."""
        place = ("place", self.number_type, len(self.coordinates))
        return np.dtype([place, ("class_index", "<i4"), ("kind", "u1")])

    def pack(self, places: np.ndarray, class_indexes: np.ndarray, kinds: np.ndarray | int = 0) -> np.ndarray:
        """Return (k,) regions, from their (k, coordinates) places and their (k,) classes."""
        regions = np.empty(len(places), self.dtype)
        regions["place"] = places + 0  # which turns −0.0 into 0.0
        regions["class_index"] = class_indexes
        regions["kind"] = kinds
        return regions

    def as_entries(self, regions: np.ndarray, titles: Sequence[str]) -> list[dict[str, Any]]:
        """Return a dictionary for each region, as a full label lists them."""
        entries = []
        for place, class_index, kind in regions.tolist():
            # NumPy writes the shortest text that gives the same float32 again.
            numbers = [float(str(number)) for number in place]
            numbers = [int(number) if number.is_integer() else number for number in numbers]
            flags = {flag: True for flag, flagged in _KIND_BY_FLAG.items() if kind == flagged}
            entries.append({"class": titles[class_index], self.noun: numbers} | flags)
        return entries

    def as_text(self, regions: np.ndarray, titles: Sequence[str], verdict: str | None = None) -> str:
        entries = self.as_entries(regions, titles)
        value = {"verdict": verdict, "predicted": entries} if verdict else entries
        return json.dumps(value, ensure_ascii=False)

    @property
    def _shape_in_words(self) -> str:
        return f'[{{"class": NAME, "{self.noun}": [{", ".join(self.coordinates)}]}}, …]'

    def _read_place(self, place: Any) -> list[float]:
        is_list = isinstance(place, list | tuple | np.ndarray) and len(place) == len(self.coordinates)
        if not is_list or any(
            isinstance(number, bool) or not isinstance(number, _Number) for number in place
        ):
            raise NoLabel(f"has the {self.noun} {place!r:.80}, which is not {', '.join(self.coordinates)}.")
        if not all(abs(number) <= limits.REGION_NUMBER and math.isfinite(number) for number in place):
            raise NoLabel(f"has the {self.noun} {place!r:.80}, which is not finite, or is far too large.")
        half = len(place) // 2
        if any(start > end for start, end in zip(place[:half], place[half:], strict=True)):
            order = ", ".join(self.coordinates)
            raise NoLabel(f"has the {self.noun} {place!r}, which ends before it begins. Give it as {order}.")
        counts_characters = np.dtype(self.number_type).kind == "i"
        if counts_characters and not (0 <= place[0] < place[1] and all(number % 1 == 0 for number in place)):
            raise NoLabel(f"has the {self.noun} {place!r}, which is not a range of characters.")
        return list(place)

    def _read_entry(
        self, entry: Any, find_class: FindClass, titles: Sequence[str]
    ) -> tuple[list[float], int, Kind]:
        if not isinstance(entry, dict) or not {"class", self.noun} <= entry.keys():
            raise NoLabel(f"has {entry!r:.80} in its label, which must be {self._shape_in_words}.")
        name = str(entry["class"])
        class_index = find_class(name)
        if class_index is None:
            known = f"the classes are {format_list(titles)}.{did_you_mean(name, titles)}"
            raise NoLabel(f"has a {self.noun} of the class {name!r:.80}, but {known}")
        kinds = [kind for flag, kind in _KIND_BY_FLAG.items() if entry.get(flag)]
        return self._read_place(entry[self.noun]), class_index, max(kinds, default=Kind.ORDINARY)

    def read(self, value: Any, find_class: FindClass, titles: Sequence[str]) -> tuple[np.ndarray, str | None]:
        """Return the regions and any verdict in a text, or in what JSON makes of one. Or raise `NoLabel`."""
        if isinstance(value, str):
            try:
                value = json.loads(value)
            except (ValueError, RecursionError):
                raise NoLabel(f"has the label {value!r:.80}, but one is {self._shape_in_words}.") from None
        verdict = None
        if isinstance(value, dict) and value.get("verdict") in (RIGHT, WRONG):
            verdict, value = value["verdict"], value.get("predicted")
        if not isinstance(value, list | tuple | np.ndarray):
            raise NoLabel(f"has the label {value!r:.80}, but one is {self._shape_in_words}.")
        if len(value) > limits.REGIONS:
            raise NoLabel(f"has {len(value):,} {self.plural}, which is past the limit of {limits.REGIONS:,}.")
        return np.array([self._read_entry(entry, find_class, titles) for entry in value], self.dtype), verdict


_Number = int | float | np.integer | np.floating
BOXES = RegionForm("box", "boxes", ("left", "top", "right", "bottom"), "<f4")
SPANS = RegionForm("span", "spans", ("start", "end"), "<i4")
