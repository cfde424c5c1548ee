"""How a classifier turns its probabilities into a class, where that is not simply the likeliest one.

Of two classes, the *positive* one is predicted if its probability p reaches its threshold t. With more, the
class with the largest p / t is predicted. That is the same rule, if the other class has the threshold 1 − t.
The classes of a multi-label model are *independent*: each is predicted if its own p reaches its own t.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from distgini.core.errors import format_list

# A rule comes from --threshold, from the model itself, or from a column of saved predictions.
Source = Literal["option", "model", "column"]
USUAL_THRESHOLD = 0.5  # of an independent class
_LEAST_THRESHOLD = 1e-12  # stands for 0 in a division
_FAR_RATIO = 1.5  # of the odds at which two rules cut, such as 0.4 and 0.5


@dataclass(frozen=True)
class DecisionRule:
    """With a `column`, that decides, and the thresholds are only fitted to it to locate the boundary."""

    source: Source
    thresholds: tuple[float, ...] = ()  # one for each class; without any, the likeliest class wins
    positive: int | None = None  # the index of the positive class, if there are thresholds for two classes
    is_strict: bool = False  # the positive class must exceed its threshold, and not just reach it
    column: str | None = None
    is_independent: bool = False  # then the task applies the thresholds, and not `decide` and `rescale`

    @classmethod
    def for_two_classes(
        cls, source: Source, threshold: float, positive: int = 1, is_strict: bool = False
    ) -> Self:
        thresholds = (1 - threshold, threshold) if positive == 1 else (threshold, 1 - threshold)
        return cls(source, thresholds, positive, is_strict)

    @classmethod
    def for_each_class(cls, source: Source, thresholds: Sequence[float]) -> Self:
        if len(thresholds) == 2:
            # Only their ratio counts. Rounding keeps a threshold such as 0.15 exactly as it was written.
            return cls.for_two_classes(source, round(thresholds[1] / sum(thresholds), 15))
        return cls(source, tuple(thresholds))

    def decide(self, p: np.ndarray) -> np.ndarray:
        """Return the (…) predicted classes for (…, classes) probabilities."""
        if self.positive is None:
            return self.rescale(p).argmax(axis=-1)
        positive_p, threshold = p[..., self.positive], self.thresholds[self.positive]
        is_positive = positive_p > threshold if self.is_strict else positive_p >= threshold
        return np.where(is_positive, self.positive, 1 - self.positive)

    def rescale(self, p: np.ndarray) -> np.ndarray:
        """Return (…, classes) shares in proportion to p / t, which are equal on the decision boundary."""
        if not self.thresholds:
            return p
        ratios = p / np.maximum(self.thresholds, _LEAST_THRESHOLD)
        return ratios / ratios.sum(axis=-1, keepdims=True)

    def describe(self, titles: Sequence[str], scored: str = "class whose probability") -> str:
        """Say what is predicted, in words that complete "The prediction is …".

        `scored` names what independent thresholds apply to, as `Task.thresholds_apply_to` does.
        """
        if not self.thresholds:
            return "the likeliest class"
        if self.positive is not None:
            relation = "above" if self.is_strict else "at least"
            threshold = self.thresholds[self.positive]
            return f"class {titles[self.positive]!r} if its probability is {relation} {threshold:.6g}"
        if self.is_independent and len(set(self.thresholds)) == 1:
            return f"every {scored} is at least {self.thresholds[0]:.6g}"
        pairs = (f"{title} {value:.3g}" for title, value in zip(titles, self.thresholds, strict=True))
        if self.is_independent:
            return f"every {scored} reaches its threshold ({format_list(pairs, 6)})"
        return f"the class with the largest ratio of probability to threshold ({format_list(pairs, 6)})"

    def summary(self, titles: Sequence[str]) -> dict[str, Any]:
        """Return the rule as summary.json holds it."""
        return {
            "source": self.source,
            "thresholds": list(self.thresholds) or None,
            "positive_class": None if self.positive is None else titles[self.positive],
            "strict": self.is_strict,
            "column": self.column,
        } | ({"independent": True} if self.is_independent else {})

    @classmethod
    def from_summary(cls, entry: Mapping[str, Any] | None, titles: Sequence[str]) -> Self | None:
        if not entry:
            return None
        positive = None if entry["positive_class"] is None else titles.index(entry["positive_class"])
        thresholds = tuple(entry["thresholds"] or ())
        is_independent = entry.get("independent", False)
        return cls(entry["source"], thresholds, positive, entry["strict"], entry["column"], is_independent)


def _relative_thresholds(entry: Mapping[str, Any] | None) -> list[float]:
    """Return a rule's thresholds as shares of their sum, or none if they favour no class."""
    thresholds = entry["thresholds"] if entry else None
    if entry and thresholds and entry.get("independent"):  # each class stands against its own absence
        thresholds = [*thresholds, *(1 - threshold for threshold in thresholds)]
    if not thresholds or len(set(thresholds)) == 1:
        return []
    return [round(threshold / sum(thresholds), 12) for threshold in thresholds]


def has_changed(before: Mapping[str, Any] | None, now: Mapping[str, Any] | None) -> bool:
    """Return whether two runs surely had other thresholds, by their rules as summary.json holds them.

    Thresholds that were fitted to saved predictions vary with the rows, so they prove nothing.
    """
    if any(entry and entry["source"] == "column" for entry in (before, now)):
        return False
    return _relative_thresholds(before) != _relative_thresholds(now)


def is_far_from(before: Mapping[str, Any] | None, now: Mapping[str, Any] | None) -> bool:
    """Return whether two rules, fitted or not, differ so much that most rows may change their class."""
    old, new = _relative_thresholds(before), _relative_thresholds(now)
    n_classes = max(len(old), len(new))
    if not n_classes or (old and new and len(old) != len(new)):
        return False
    equal = [1 / n_classes] * n_classes
    ratios = np.maximum(old or equal, _LEAST_THRESHOLD) / np.maximum(new or equal, _LEAST_THRESHOLD)
    return bool(ratios.max() > _FAR_RATIO * ratios.min())
