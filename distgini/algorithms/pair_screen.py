"""A quick search for the pairs of slices that may be weak, so that only a few need the full test.

Each column divides the rows into slices. A *pair* is the rows that two slices of different columns share,
such as one country on one plan, and those two slices are its *parents*. The search looks for pairs that hold
more than their share of each parent's mistakes. It decides nothing: `slice_pairs.py` tests what it finds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

FEWEST_MISTAKES = 5  # that labels must have shown in a pair

# These bound the time. Two columns that have more pairs than `_MOST_PAIRS` are not searched together.
_MOST_PAIRS = 100_000
_ROW_BUDGET, _FEWEST_ROWS = 40_000_000, 50_000  # the rows counted for all pairs of columns, and for each
_MOST_CANDIDATES = 200

# A candidate's least gains in log-likelihood. They are far below what the full test asks for.
_GAIN_OVER_PARENT, _GAIN_OVER_POOL = 2.0, 4.0
_LEAST_RATIO = 1.2  # of a candidate's mistakes to the number that the rest of a parent suggests


@dataclass(frozen=True)
class Column:
    codes: np.ndarray  # (n,), the slice of each row
    n_slices: int

    def __getitem__(self, rows: np.ndarray) -> "Column":
        return Column(self.codes[rows], self.n_slices)


class Parent(NamedTuple):
    column: int  # an index into the columns
    code: int


Pair = tuple[Parent, Parent]


def _at_most(rows: np.ndarray, limit: int) -> np.ndarray:
    """Thin out rows at random, the same way each time. A fixed step could fall in with a column's period."""
    if len(rows) <= limit:
        return rows
    return rows[np.random.default_rng(0).random(len(rows), np.float32) < limit / len(rows)]


def _table(first: Column, second: Column, weights: np.ndarray | None = None) -> np.ndarray:
    """Count the rows of each pair, or sum their weights, as (first's slices, second's slices)."""
    keys = first.codes.astype(np.intp)
    keys *= second.n_slices
    keys += second.codes
    sums = np.bincount(keys, weights, minlength=first.n_slices * second.n_slices)
    return sums.reshape(first.n_slices, second.n_slices)


def _gains(mistakes: np.ndarray, sizes: np.ndarray, axis: int | None) -> np.ndarray:
    """Return how clearly each pair of a table holds more than its share of the mistakes along an axis.

    If it holds m of M mistakes and the share s of the `sizes`, the binomial gain in log-likelihood is
    m·ln(m / Ms) + (M − m)·ln((M − m) / M(1 − s)). A pair that holds little more than its share gets 0.
    """
    all_mistakes = mistakes.sum(axis, keepdims=True)
    others = all_mistakes - mistakes
    shares = (sizes / sizes.sum(axis, keepdims=True).clip(1e-12)).clip(1e-9, 1 - 1e-9)
    inside = mistakes.clip(1) / (all_mistakes.clip(1) * shares)
    outside = others.clip(1e-9) / (all_mistakes.clip(1) * (1 - shares))
    gains = mistakes * np.log(inside) + others * np.log(outside)
    return np.where(inside >= _LEAST_RATIO * outside, gains, 0)


def _promise(mistakes: np.ndarray, expected: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return each pair's gain over the parent from which it differs less, or 0 if it is no candidate.

    A pair's share is taken both of the mistakes that the confidence leads one to expect and of the rows.
    """
    over_first, over_second, over_pool = (
        np.maximum(_gains(mistakes, expected, axis), _gains(mistakes, rows, axis)) for axis in (1, 0, None)
    )
    over_parents = np.minimum(over_first, over_second)
    stands_out = (over_parents >= _GAIN_OVER_PARENT) & (over_pool >= _GAIN_OVER_POOL)
    return np.where(stands_out & (mistakes >= FEWEST_MISTAKES), over_parents, 0)


def candidate_pairs(
    columns: Sequence[Column], is_labelled: np.ndarray, is_mistake: np.ndarray, errors: np.ndarray
) -> list[Pair]:
    """Return the pairs that are worth a test, the most promising first.

    The arrays are (n,), and `errors` holds each row's calibrated probability of being a mistake.
    """
    column_pairs = [
        (first, second)
        for first, second in combinations(range(len(columns)), 2)
        if columns[first].n_slices * columns[second].n_slices <= _MOST_PAIRS
    ]
    limit = max(_ROW_BUDGET // max(len(column_pairs), 1), _FEWEST_ROWS)
    labelled = _at_most(np.flatnonzero(is_labelled), limit)
    wrong, labelled_errors = labelled[is_mistake[labelled]], errors[labelled]
    of_wrong = [column[wrong] for column in columns]
    of_labelled = [column[labelled] for column in columns]
    of_all = columns
    if len(is_labelled) > limit:
        counted = _at_most(np.arange(len(is_labelled)), limit)
        of_all = [column[counted] for column in columns]

    candidates: list[tuple[float, Pair]] = []
    for first, second in column_pairs:
        mistakes = _table(of_wrong[first], of_wrong[second])
        if mistakes.max() < FEWEST_MISTAKES:
            continue
        expected = _table(of_labelled[first], of_labelled[second], labelled_errors)
        promise = _promise(mistakes, expected, rows=_table(of_all[first], of_all[second]))
        for first_code, second_code in np.argwhere(promise).tolist():
            pair = Parent(first, first_code), Parent(second, second_code)
            candidates.append((promise[first_code, second_code], pair))
    candidates.sort(reverse=True)
    return [pair for _, pair in candidates[:_MOST_CANDIDATES]]
