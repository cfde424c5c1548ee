"""Finding the tokens of a text, and the first token of each of its words.

A text that came as words is tokenized word by word, as a token classifier had them in training. A plain text
is tokenized as it is written, as in Transformers' pipeline, since otherwise a tokenizer such as RoBERTa's
would see a space before each comma.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from distgini.models.regions.rows import TextRow

_EXAMPLE_WORD = "one"


class Tokenized(NamedTuple):
    ids: np.ndarray  # without special tokens
    words: np.ndarray  # the indexes of the words that have a token
    first_tokens: np.ndarray  # the position of each of those. One token may cover several words


def _by_offsets(ids: list[int], token_offsets: list[tuple[int, int]], row: TextRow) -> Tokenized:
    """Give each word the first token that overlaps it."""
    starts, ends = np.array([*token_offsets, (len(row.text), len(row.text) + 1)]).T  # with one for "none"
    first_tokens = np.searchsorted(np.maximum.accumulate(ends), row.offsets[:, 0], "right")
    words = np.flatnonzero(starts[first_tokens] < row.offsets[:, 1])
    return Tokenized(np.array(ids, int), words, first_tokens[words])


def _by_words(ids_of_words: list[list[int]]) -> Tokenized:
    counts = np.fromiter(map(len, ids_of_words), int)
    words = np.flatnonzero(counts)
    ids = np.fromiter(chain.from_iterable(ids_of_words), int)
    return Tokenized(ids, words, (np.cumsum(counts) - counts)[words])


class WordTokens:
    def __init__(self, tokenizer: Any, kinds: list[str]) -> None:
        """`kinds` are the numbers that each token has, as in models/tokens.py."""
        self._tokenizer = tokenizer
        self._gives_offsets = bool(getattr(tokenizer, "is_fast", False))
        self._space = " " if self._needs_space_before_words() else ""
        # One example shows which special tokens surround a text, and which segment its words are in.
        example = tokenizer(_EXAMPLE_WORD, return_special_tokens_mask=True)
        row = np.array([example[kind] for kind in kinds])
        own = np.flatnonzero(np.array(example["special_tokens_mask"]) == 0)
        self._before, self._after = row[:, : own[0]], row[:, own[-1] + 1 :]
        self._segment = row[1:, own[:1]]
        self.n_before = self._before.shape[1]
        self.n_special = self.n_before + self._after.shape[1]

    def _encode(self, texts: list[str], **options: Any) -> Any:
        if not texts:
            return {"input_ids": [], "offset_mapping": []}
        return self._tokenizer(texts, add_special_tokens=False, verbose=False, **options)

    def _needs_space_before_words(self) -> bool:
        """Return whether a word's tokens include the space before it, as in RoBERTa and GPT-2."""
        word = _EXAMPLE_WORD
        alone, after_space, twice = self._encode([word, f" {word}", f"{word} {word}"])["input_ids"]
        return bool(twice != alone * 2 and twice == alone + after_space)

    def _word_by_word(self, rows: list[TextRow]) -> list[Tokenized]:
        texts = [row.words for row in rows]
        distinct = list(dict.fromkeys(chain.from_iterable(texts)))
        encoded = self._encode([self._space + word for word in distinct])
        ids_of = dict(zip(distinct, encoded["input_ids"], strict=True))
        return [_by_words([ids_of[word] for word in words]) for words in texts]

    def _as_written(self, rows: list[TextRow]) -> list[Tokenized]:
        encoded = self._encode([row.text for row in rows], return_offsets_mapping=True)
        return list(map(_by_offsets, encoded["input_ids"], encoded["offset_mapping"], rows))

    def __call__(self, rows: Sequence[TextRow] | np.ndarray) -> list[Tokenized]:
        def is_taken_whole(row: TextRow) -> bool:
            return self._gives_offsets and not row.came_as_words

        whole = iter(self._as_written([row for row in rows if is_taken_whole(row)]))
        split = iter(self._word_by_word([row for row in rows if not is_taken_whole(row)]))
        return [next(whole if is_taken_whole(row) else split) for row in rows]

    def with_special_tokens(self, ids: np.ndarray) -> np.ndarray:
        """Return the (kinds, length) row that the network takes for these tokens."""
        words = np.vstack([ids, np.repeat(self._segment, len(ids), axis=1)])
        return np.hstack([self._before, words, self._after])
