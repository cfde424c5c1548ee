"""From a language model's answer to a log-probability for each class.

A class's probability is the sum over its *spellings*, such as "positive", " positive" and "Positive". The
sums are not normalised: they serve as logits, and what they leave of 1 is the probability that is *off
label*, on no class.
"""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError, format_list
from distgini.core.logprobs import Answer, Token

ABSENT = -100.0  # the log-probability of a class that an answer does not list, since outputs must be finite
# What may precede the class: spaces, also as tokenizers write them, quotes, Markdown, and a key of JSON.
_LEAD_IN = re.compile(r"""(```\w*)?\s*(\{\s*("[^"]*("\s*:?)?)?)?[\s▁Ġ"'“*`(\[]*""")
_ENGLISH_WORDS = ("a", "i")  # which begin a sentence far more often than a class's name
_MOST_SHARED = 0.01  # of the probability, that may be divided among classes without a warning


def plain_spelling(text: str) -> str:
    """Return the form that all spellings of a class have in common."""
    return _LEAD_IN.sub("", text, count=1).casefold().replace("_", " ")


def check_classes(names: Sequence[str]) -> None:
    """Refuse class names that an answer cannot tell apart."""
    if len(names) < 2:
        raise InputError("A language model needs --classes: two or more answers, such as negative,positive.")
    names_by_spelling: dict[str, str] = {}
    for name in names:
        spelling = plain_spelling(name)
        if not spelling:
            raise InputError(f"--classes has {name!r}, which is only punctuation. Name the class by a word.")
        if spelling in names_by_spelling:
            raise InputError(
                f"--classes has {names_by_spelling[spelling]!r} and {name!r}, which count as spellings of "
                "one answer. Give each class once."
            )
        names_by_spelling[spelling] = name


def off_label(outputs: np.ndarray) -> np.ndarray:
    """Return the (n,) probability on no class, from (n, classes) log-probabilities."""
    return np.maximum(1 - np.exp(outputs, dtype=np.float64).sum(axis=1), 0)


class _Match(NamedTuple):
    """What the start of an answer says about the class."""

    named: int | None  # the class whose whole name it begins with
    begun: tuple[int, ...]  # the classes whose names it could still become
    is_lead_in: bool  # no name has begun yet


class ClassScorer:
    """Sums each class's probability in answers that list only the likeliest tokens.

    It follows the written tokens for as long as they could become a class's name, so classes that begin alike
    are told apart. What would have followed any other token is not known. So such a token counts for the
    class that it names or begins, and is divided evenly if it begins several.
    """

    def __init__(self, class_names: Sequence[str]) -> None:
        check_classes(class_names)
        self._names = class_names
        self._spellings = [plain_spelling(name) for name in class_names]
        self._match = lru_cache(maxsize=1 << 16)(self._find_match)
        self._shared = np.zeros(len(class_names))  # what each class has got of divided tokens, in all answers
        self._total = 0.0  # the probability on any class, in all answers

    def _find_match(self, content: bytes) -> _Match:
        text = plain_spelling(content.decode(errors="ignore"))
        named, begun = [], []
        for index, spelling in enumerate(self._spellings):
            if text.startswith(spelling) and not text[len(spelling) : len(spelling) + 1].isalnum():
                named.append(index)
            elif text and spelling.startswith(text):
                begun.append(index)
        longest = max(named, key=lambda index: len(self._spellings[index]), default=None)
        return _Match(longest, tuple(begun), is_lead_in=not text)

    def _classes_of(self, content: bytes, whole_names: Sequence[bytes] = ()) -> tuple[int, ...]:
        """Return the classes for which the start of an answer counts, if what follows is not known."""
        match = self._match(content)
        if match.named is not None:
            return (match.named,)
        if not match.begun or plain_spelling(content.decode(errors="ignore")) in _ENGLISH_WORDS:
            return ()
        # A model that has "business" as one token does not write it in pieces, so its "bus" is another word.
        in_one_token = [self._match(name).named for name in whole_names if name.startswith(content)]
        return tuple(index for index in match.begun if index not in in_one_token)

    def _add(self, probabilities: list[float], classes: tuple[int, ...], logprob: float) -> None:
        for index in classes:
            share = math.exp(logprob) / len(classes)
            probabilities[index] += share
            if len(classes) > 1:
                self._shared[index] += share

    def logprobs(self, answer: Answer) -> np.ndarray:
        """Return the (classes,) log-probabilities of one answer."""
        probabilities = [0.0] * len(self._names)
        so_far = Token(b"", 0.0)  # the written tokens, joined
        for written, others in answer:
            starts = [so_far.content + token.content for token in (*others, written) if token]
            whole_names = [start for start in starts if self._match(start).named is not None]
            for start, token in zip(starts, others, strict=False):
                self._add(probabilities, self._classes_of(start, whole_names), so_far.logprob + token.logprob)
            if written is None:
                break
            so_far = Token(so_far.content + written.content, so_far.logprob + written.logprob)
            match = self._match(so_far.content)
            if not (match.begun or match.is_lead_in):
                break
        self._add(probabilities, self._classes_of(so_far.content), so_far.logprob)
        self._total += sum(probabilities)
        return np.log(np.maximum(probabilities, math.exp(ABSENT)))

    def warn_about_shared_tokens(self, source: object) -> None:
        """Warn if the answers so far have left much of the choice between some classes open."""
        if self._shared.sum() <= _MOST_SHARED * self._total:
            return
        names = [repr(name) for name, shared in zip(self._names, self._shared, strict=True) if shared]
        console.warn(
            f"{source}: {self._shared.sum() / self._total:.0%} of the classes' probability is on tokens that "
            f"begin several of {format_list(names, 6)}, and is divided evenly among those. For exact scores, "
            "give the classes names that begin differently."
        )
