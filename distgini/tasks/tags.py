"""Tags such as B-PER, and the spans of words that a sequence of them marks.

One rule reads IOB1, IOB2, BIOES, BMES and BILOU, as the CoNLL scorer does: a span goes on for as long as its
type does, unless a tag says that one begins or ends. So an I- tag that continues nothing begins a span.
"""

from collections.abc import Sequence

import numpy as np

OUTSIDE = "O"
_BEGINS, _ENDS, _PREFIXES = "BSU", "ELSU", "BIMELSU"
_ONLY_TYPE = "entity"  # of the tags B and I, which data sets with a single type use


def split_tag(tag: str) -> tuple[str, str] | None:
    """Return a tag's prefix and type, which are "O" and "" outside any span. Return None if it is no tag."""
    if tag == OUTSIDE:
        return OUTSIDE, ""
    if tag in ("B", "I", "E", "S"):
        return tag, _ONLY_TYPE
    is_tag = len(tag) > 2 and tag[0] in _PREFIXES and tag[1] in "-_"
    return (tag[0], tag[2:]) if is_tag else None


def _split_all(tags: Sequence[str]) -> list[tuple[str, str]]:
    """A model's tag without a prefix, such as PER, continues any span of that type."""
    return [split_tag(tag) or ("I", tag) for tag in tags]


def types_of(tags: Sequence[str]) -> tuple[str, ...]:
    """Return the types that these tags name, in the order in which they first occur."""
    return tuple(dict.fromkeys(name for _, name in _split_all(tags) if name))


def find_spans(
    tag_indexes: np.ndarray, texts: np.ndarray, tags: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for each span its first word, its last word, and the index of its type in `types_of(tags)`.

    `tag_indexes` and `texts` give each word's tag and the text that it belongs to.
    """
    parts, names = _split_all(tags), types_of(tags)
    types = np.array([names.index(name) if name else -1 for _, name in parts], int)[tag_indexes]
    begins = np.array([prefix in _BEGINS for prefix, _ in parts], bool)[tag_indexes]
    ends = np.array([prefix in _ENDS for prefix, _ in parts], bool)[tag_indexes]

    continues = np.zeros(len(types) + 1, bool)  # the word before it, and at the end for no word
    continues[1:-1] = (types[1:] == types[:-1]) & (texts[1:] == texts[:-1]) & ~begins[1:] & ~ends[:-1]
    first_words = np.flatnonzero((types >= 0) & ~continues[:-1])
    last_words = np.flatnonzero((types >= 0) & ~continues[1:])
    return first_words, last_words, types[first_words]
