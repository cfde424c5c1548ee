"""Cutting a text that is too long for a model into overlapping windows of tokens."""

from typing import NamedTuple

import numpy as np

_OVERLAP = 0.25  # of a window. So a word has about an eighth of a window on either side, or more


class Window(NamedTuple):
    tokens: slice  # of the text's tokens
    words: np.ndarray  # the indexes of those words whose result is taken from this window


def windows(first_tokens: np.ndarray, n_tokens: int, length: int) -> list[Window]:
    """Cover a text with windows of up to `length` tokens, and put each word where it is most central.

    `first_tokens` has the ascending position of each word's first token. A window begins with a word.
    """
    if not len(first_tokens):
        return []
    if n_tokens <= length:
        return [Window(slice(0, n_tokens), np.arange(len(first_tokens)))]
    step = max(int(length * (1 - _OVERLAP)), 1)
    even_starts = np.r_[np.arange(0, n_tokens - length, step), n_tokens - length]
    next_words = np.searchsorted(first_tokens, even_starts).clip(max=len(first_tokens) - 1)
    starts = np.unique(first_tokens[next_words])

    # A word belongs to the window with the nearest centre.
    centres = starts + (length - 1) / 2
    owners = np.searchsorted((centres[:-1] + centres[1:]) / 2, first_tokens)
    bounds = np.searchsorted(owners, np.arange(len(starts) + 1))
    return [
        Window(slice(start, start + length), np.arange(first_word, end_word))
        for start, first_word, end_word in zip(starts.tolist(), bounds[:-1], bounds[1:], strict=True)
        if first_word < end_word
    ]
