"""The words of a text, for each of which a tagger decides on a tag.

A text's words are given as *offsets*: a (words, 2) array of where each starts and ends, counted in characters
as Python counts them. A row that comes as words keeps exactly those. Any other text is split by `split`.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import cache
from itertools import chain

import numpy as np

from distgini.core import text as decoding

# Scripts that put no spaces between words: Thai and Lao, Myanmar, Khmer, Japanese, and Chinese.
_UNSPACED = (
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005-\u3007\u3040-\u30ff\u31f0-\u31ff\uff66-\uff9f"
    "\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U000323af"
)
_JOINERS = "\u00ad\u200c\u200d\U0001f3fb-\U0001f3ff"  # invisible ones within a word, and an emoji's skin tone
_NOT_SPACE = re.compile(r"\S+")


class SplitText(bytes):
    """A row that came as words. Its bytes are only its text, so it is hashed and shown like any other."""

    offsets: np.ndarray


@cache
def _word_pattern() -> re.Pattern[str]:
    # Python's \w leaves out combining marks, such as accents and the vowels of Indian scripts.
    characters = map(chr, range(0x300, 0x10000))
    marks = "".join(character for character in characters if unicodedata.category(character)[0] == "M")
    attached = f"[{marks}{_JOINERS}]"
    letter = rf"[^\W_{_UNSPACED}]"
    return re.compile(rf"{letter}+(?:{attached}+{letter}*)*|\S{attached}*")


def _offsets_of(pattern: re.Pattern[str], text: str) -> np.ndarray:
    return np.array([match.span() for match in pattern.finditer(text)], np.int32).reshape(-1, 2)


def split(text: str) -> np.ndarray:
    """Return the offsets of the words in a plain text.

    A word is a run of letters and digits, or else one character, such as a punctuation mark or a Chinese
    character. So a span can end wherever a name may: "Ann's" and "Oslo-based" are three words each.
    """
    return _offsets_of(_word_pattern(), text)


def split_at_spaces(text: str) -> np.ndarray:
    return _offsets_of(_NOT_SPACE, text)


def is_inside_word(text: str, position: int) -> bool:
    """Return whether `split` leaves the characters before and after a position in one word."""
    match = _word_pattern().match(text, position - 1, position + 1) if position > 0 else None
    return match is not None and match.end() > position


def offsets_when_joined(lengths: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the offsets of all words of some texts, each of which is its words joined by single spaces.

    `lengths` has the characters of each word, and `counts` the words of each text.
    """
    starts = np.r_[0, np.cumsum(lengths + 1, dtype=np.int64)]
    first_words = np.cumsum(counts) - counts
    offsets = np.empty((len(lengths), 2), np.int32)
    offsets[:, 0] = starts[:-1] - np.repeat(starts[first_words], counts)
    offsets[:, 1] = offsets[:, 0] + lengths
    return offsets


def join(sentences: Sequence[Sequence[str]]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Join each list of words by single spaces. Return the texts, all words' offsets, and their counts."""
    counts = np.fromiter(map(len, sentences), np.int64, len(sentences))
    lengths = np.fromiter(map(len, chain.from_iterable(sentences)), np.int32)
    return [" ".join(sentence) for sentence in sentences], offsets_when_joined(lengths, counts), counts


def as_row(text: str, offsets: np.ndarray | None) -> bytes:
    """Return the row of a pool from which `text_and_words` gives back this text and any words of its own."""
    # Decoding drops one byte-order mark, which would shift every offset of a text that begins with one.
    encoding = "utf-8-sig" if text.startswith("\ufeff") else "utf-8"
    content = text.replace("\0", " ").encode(encoding, errors="replace")
    if offsets is None:
        return content
    row = SplitText(content)
    row.offsets = offsets
    return row


def text_of(row: bytes) -> str:
    return " ".join(decoding.fields(row))


def text_and_words(row: bytes) -> tuple[str, np.ndarray]:
    """Return the text of a pool's row, and the offsets of its words."""
    text = text_of(row)
    return text, row.offsets if isinstance(row, SplitText) else split(text)
