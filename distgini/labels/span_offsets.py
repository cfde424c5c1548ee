"""Spans that a file gives by their offsets, as spaCy, Prodigy and Doccano do, and what those offsets count.

distgini counts characters as Python does, and a span's end is the first character after it. Other tools count
UTF-16 units or bytes, or put the end inside the span. That shows in spans which cut words in two.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distgini.core import console, limits
from distgini.core.cells import cell_to_text
from distgini.core.errors import InputError
from distgini.data.entities import words

CHARACTERS = "characters"
_MEANINGS = {
    "utf-16": "count UTF-16 units, as JavaScript and Java do",
    "utf-8": "count bytes of UTF-8",
    "inclusive": "have their end inside the span",
    "crlf": "take a Windows line break for one character",
}
# For each unit, an encoding and the bytes that one unit has in it.
_ENCODINGS = {CHARACTERS: ("utf-32-le", 4), "utf-16": ("utf-16-le", 2), "utf-8": ("utf-8", 1)}
_STARTS = ("start", "start_offset", "start_char", "begin", "startOffset")
_ENDS = ("end", "end_offset", "end_char", "endOffset")
_TYPES = ("label", "class", "type", "entity_group", "entity_type", "entity", "tag", "labels")
_FORMS = '[start, end, type] or {"start": …, "end": …, "label": …}'


class GivenSpan(NamedTuple):
    start: int
    end: int
    type: str
    quote: str | None  # the words that the file says it covers


@dataclass(frozen=True)
class GivenRow:
    text: str
    spans: list[GivenSpan]
    where: Callable[[], str]


def _first_of(entry: dict[str, Any], keys: Sequence[str]) -> Any:
    return next((entry[key] for key in keys if entry.get(key) is not None), None)


def _is_whole(number: Any) -> bool:
    is_number = isinstance(number, int | float) and not isinstance(number, bool)
    return is_number and abs(number) < 1 << 31 and number % 1 == 0


def _parse_span(entry: Any) -> GivenSpan | None:
    quote = None
    if isinstance(entry, dict):
        place = entry.get("span", (_first_of(entry, _STARTS), _first_of(entry, _ENDS)))
        name, quote = _first_of(entry, _TYPES), entry.get("text")
    elif isinstance(entry, list | tuple) and len(entry) >= 3:
        place, name = entry[:2], entry[2]
    else:
        return None
    if isinstance(name, list) and len(name) == 1:
        [name] = name
    if not isinstance(place, list | tuple) or len(place) != 2 or not isinstance(name, str | int):
        return None
    start, end = (int(one) if isinstance(one, str) and one.isdecimal() else one for one in place)
    if not (_is_whole(start) and _is_whole(end)):
        return None
    return GivenSpan(int(start), int(end), cell_to_text(name), quote if isinstance(quote, str) else None)


def parse_spans(cell: Any, where: Callable[[], str]) -> list[GivenSpan]:
    """Read one row's spans in any of the usual forms."""
    if isinstance(cell, dict) and cell and all(isinstance(values, list) for values in cell.values()):
        # Hugging Face stores a list of objects as an object of lists.
        cell = [dict(zip(cell, values, strict=True)) for values in zip(*cell.values(), strict=False)]
    if not isinstance(cell, list | tuple):
        raise InputError(f"{where()} has the label {cell!r:.80}, but one is a list of {_FORMS}.")
    if len(cell) > limits.REGIONS:
        limits.check(where(), len(cell), limits.REGIONS, "spans", "Split the text.")
    spans = []
    for entry in cell:
        span = _parse_span(entry)
        if span is None:
            raise InputError(
                f"{where()} has the span {entry!r:.80}, but one is {_FORMS}, with whole numbers."
            )
        spans.append(span)
    return spans


def characters_by_unit(text: str, unit: str, joins_crlf: bool) -> Sequence[int]:
    """Return for each offset in some unit the same offset in characters, or −1 if it lies inside one.

    `unit` is CHARACTERS, "utf-16" or "utf-8". With `joins_crlf`, a Windows line break is one unit.
    """
    joins_crlf = joins_crlf and "\r\n" in text
    if (unit == CHARACTERS or text.isascii()) and not joins_crlf:
        return range(len(text) + 1)
    encoding, unit_bytes = _ENCODINGS[unit]
    characters: list[int] = []
    for index, character in enumerate(text):
        if not (joins_crlf and character == "\n" and text[index - 1 : index] == "\r"):
            n_units = len(character.encode(encoding, "surrogatepass")) // unit_bytes
            characters += [index] + [-1] * (n_units - 1)
    return [*characters, len(text)]


def _places(row: GivenRow, counting: str) -> list[tuple[int, int] | None]:
    """Return each span's start and end in characters, or None if it does not lie in the text."""
    unit = counting if counting in _ENCODINGS else CHARACTERS
    characters = characters_by_unit(row.text, unit, joins_crlf=counting == "crlf")
    places: list[tuple[int, int] | None] = []
    for span in row.spans:
        start, end = span.start, span.end + (counting == "inclusive")
        is_inside = 0 <= start < end < len(characters) and min(characters[start], characters[end]) >= 0
        places.append((characters[start], characters[end]) if is_inside else None)
    return places


def trimmed(text: str, start: int, end: int) -> tuple[int, int]:
    """Return a range of a text without the white space at its edges."""
    covered = text[start:end]
    start += len(covered) - len(covered.lstrip())
    return start, start + len(covered.strip())


def _cuts_a_word(text: str, start: int, end: int) -> bool:
    return words.is_inside_word(text, start) or words.is_inside_word(text, end)


def _is_quoted(text: str, span: GivenSpan, start: int, end: int) -> bool:
    return span.quote is None or text[start:end].split() == span.quote.split()


def _count_misfits(rows: Sequence[GivenRow], counting: str) -> int:
    """Count the spans that fit their texts badly. Only the usual counting is forgiven a space at an edge."""
    n_misfits = 0
    for row in rows:
        for span, place in zip(row.spans, _places(row, counting), strict=True):
            if place is None:
                n_misfits += 1
                continue
            start, end = trimmed(row.text, *place)
            has_spaces = (start, end) != place and (counting != CHARACTERS or start == end)
            cuts_a_word = span.quote is None and _cuts_a_word(row.text, start, end)
            n_misfits += has_spaces or cuts_a_word or not _is_quoted(row.text, span, start, end)
    return n_misfits


def find_counting(name: object, rows: Sequence[GivenRow]) -> str:
    """Return what a file's offsets count: characters, unless another way fits far more of its spans."""
    n_misfits = _count_misfits(rows, CHARACTERS)
    if not n_misfits:
        return CHARACTERS
    misfits = {counting: _count_misfits(rows, counting) for counting in _MEANINGS}
    best = min(misfits, key=misfits.__getitem__)
    n_spans = sum(len(row.spans) for row in rows)
    # Moving every end by one mends a few spans by chance, so that needs more evidence than the others.
    is_chance = best == "inclusive" and (n_misfits < 2 or 2 * n_misfits <= n_spans)
    if 2 * misfits[best] > n_misfits or is_chance:
        return CHARACTERS
    console.warn(
        f"{name}: its offsets are taken to {_MEANINGS[best]}, since {n_misfits - misfits[best]:,} more of "
        f"its {n_spans:,} spans then fit their words. If they do not, pass --offsets characters."
    )
    return best


def in_characters(name: object, rows: Sequence[GivenRow], counting: str) -> list[np.ndarray]:
    """Return the (spans, 2) places of each row's spans, without spaces at their edges."""
    all_places, with_spaces, cutting = [], [], []
    for row in rows:
        places = []
        for span, place in zip(row.spans, _places(row, counting), strict=True):
            if place is None:
                raise InputError(
                    f"{row.where()} has a span from {span.start} to {span.end}, which is no range of its "
                    f"text's {len(row.text):,} characters. Check the text, and see --offsets."
                )
            start, end = trimmed(row.text, *place)
            if start == end or not _is_quoted(row.text, span, start, end):
                quote = "a span" if span.quote is None else f"the span {span.quote!r:.80}"
                raise InputError(
                    f"{row.where()} has {quote} from {span.start} to {span.end}, where its text has "
                    f"{row.text[place[0] : place[1]]!r:.80}. Check the text, and see --offsets."
                )
            if (start, end) != place:
                with_spaces.append((row, *place))
            if _cuts_a_word(row.text, start, end):
                cutting.append((row, start, end))
            places.append((start, end))
        all_places.append(np.array(places, np.int32).reshape(-1, 2))

    def warn(found: list[tuple[GivenRow, int, int]], fault: str, consequence: str) -> None:
        for row, start, end in found[:1]:
            example = f"such as {row.text[start:end]!r:.80} ({row.where()})"
            console.warn(f"{name}: has spans {fault}: {len(found):,}, {example}. {consequence}")

    warn(with_spaces, "with a space at an edge", "The spaces are left out.")
    warn(cutting, "that start or end inside a word", "A tagger of whole words misses them. See --offsets.")
    return all_places
