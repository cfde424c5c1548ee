"""Recognising one text in two spellings, such as a sentence and its words joined by spaces.

A text's *skeleton* is what is left without its white space, and with one form for each accent, quotation mark
and bracket. Texts of the same skeleton count as the same, and a range of one has its place in the other.
"""

import re
import unicodedata

import numpy as np

# As the tokenizers of the Penn Treebank and NLTK write them.
_PLAIN_FORMS = {"-LRB-": "(", "-RRB-": ")", "-LSB-": "[", "-RSB-": "]", "-LCB-": "{", "-RCB-": "}"}
_PLAIN_FORMS |= dict.fromkeys(["``", '"', "“", "”"], "''") | dict.fromkeys("`‘’", "'")
_PLAIN_FORMS |= dict.fromkeys("\ufeff\u200b\0", "")
_OTHER_FORM = re.compile("|".join(map(re.escape, _PLAIN_FORMS)))
_PIECE = re.compile(rf"{_OTHER_FORM.pattern}|\S")


def skeleton(text: str) -> str:
    plain = _OTHER_FORM.sub(lambda match: _PLAIN_FORMS[match[0]], text)
    return unicodedata.normalize("NFD", "".join(plain.split()))


def are_same(text: str, other: str) -> bool:
    return text == other or skeleton(text) == skeleton(other)


def _origins(text: str) -> np.ndarray:
    """Return for each character of a text's skeleton the start and end of what it was made from."""
    pieces = [match.span() for match in _PIECE.finditer(text)]
    is_plain = text.isascii() and not _OTHER_FORM.search(text)
    lengths = 1 if is_plain else [len(skeleton(text[start:end])) for start, end in pieces]
    return np.repeat(np.array(pieces, np.int32).reshape(-1, 2), lengths, axis=0)


def move(ranges: np.ndarray, text: str, other: str) -> np.ndarray:
    """Return where (k, 2) ranges of a text lie in another of the same skeleton.

    A range that holds only white space becomes empty.
    """
    if text == other or not len(ranges):
        return ranges
    first, stop = np.searchsorted(_origins(text)[:, 0], ranges).T
    places = np.r_[_origins(other), [[len(other), len(other)]]]
    starts = places[first, 0]
    return np.c_[starts, np.where(stop > first, places[stop - 1, 1], starts)].astype(np.int32)
