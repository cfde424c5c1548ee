"""Dividing the tag of one token among the several words that it covers, as it often does in Chinese.

If each word took the token's B-LOC, each would be a span of its own. So only the first may begin a span, and
only the last may end one.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from distgini.tasks.tags import split_tag

# What becomes of a tag's prefix in a word that is not the token's first, and in one that is not its last.
_UNLESS_FIRST = {"B": "I", "S": "E", "U": "L"}
_UNLESS_LAST = {"E": "I", "L": "I", "S": "B", "U": "B"}


@cache
def _moves(tags: tuple[str, ...], has_word_after: bool) -> np.ndarray:
    """Return the (tags, tags) matrix that moves each tag's probability to the tag that takes its place."""
    new_prefixes = _UNLESS_LAST if has_word_after else _UNLESS_FIRST
    parts = [split_tag(tag) for tag in tags]
    targets = list(range(len(tags)))
    for index, part in enumerate(parts):
        prefix, name = part or ("", "")
        replacement = (new_prefixes.get(prefix, ""), name)
        if replacement in parts:
            targets[index] = parts.index(replacement)
    return np.eye(len(tags), dtype=np.float32)[targets]


def continue_spans(probabilities: np.ndarray, first_tokens: np.ndarray, tags: Sequence[str]) -> np.ndarray:
    """Return the (words, tags) probabilities of a text, given those of each word's first token."""
    followed = np.flatnonzero(first_tokens[:-1] == first_tokens[1:])  # by another word of the same token
    if not len(followed):
        return probabilities
    divided = probabilities.copy()
    divided[followed] = divided[followed] @ _moves(tuple(tags), has_word_after=True)
    divided[followed + 1] = divided[followed + 1] @ _moves(tuple(tags), has_word_after=False)
    return divided
