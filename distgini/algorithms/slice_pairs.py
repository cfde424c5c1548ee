"""Testing whether a pair of slices, such as one country on one plan, is weaker than either slice says.

A *pair* is the rows that two slices of different columns share, and those slices are its *parents*. It is
weak if it is much worse than the rest of the pool, and also than the rest of each parent. So a weak country
does not make its pairs weak, and neither does a column that only repeats another.

The search is allowed for by Bonferroni's correction with weights (Genovese, Roeder and Wasserman, 2006). The
chance of a false alarm is divided equally among the pairs of columns, and then among their pairs by size.
So a column with many small slices costs the other columns no more than one with few.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distgini.algorithms.pair_screen import FEWEST_MISTAKES, Column, Pair, candidate_pairs
from distgini.algorithms.slices import (
    UNSURE_RATIO,
    WEAK_RATIO,
    SliceFigures,
    SliceModel,
    p_of_gain,
    p_of_share,
)

MOST_WEAK_PAIRS = 20

# The chance that is allowed to a test for calling any pair worse than the pool, and for calling any pair of
# one parent worse than the rest of it. They were set by the false alarms of benchmarks/slices.py.
_FALSE_ALARMS, _FALSE_REFINEMENTS = 0.01, 0.004


@dataclass(frozen=True)
class WeakPair:
    parents: Pair
    rows: np.ndarray  # their indexes
    figures: SliceFigures  # of this one slice


def _rows_of(pair: Pair, columns: Sequence[Column]) -> np.ndarray:
    first, second = (columns[parent.column].codes == parent.code for parent in pair)
    return np.flatnonzero(first & second)


def _p_unlike(part: SliceFigures, rest: SliceFigures) -> np.ndarray:
    """Return the p-value for each part departing from its confidence in another way than its rest does.

    The gain in log-likelihood is that of giving each its own best hypothesis, over the best one for both.
    """
    apart = part.log_likelihoods.max(axis=1) + rest.log_likelihoods.max(axis=1)
    together = (part.log_likelihoods + rest.log_likelihoods).max(axis=1)
    return p_of_gain(apart - together)


def _are_worse(part: SliceFigures, rest: SliceFigures, chance: float) -> np.ndarray:
    """Return which parts of some slices are much worse than the rest of the same slice.

    As for a single slice, the evidence is either mistakes that the confidence does not explain, or far more
    of the mistakes found than the part's share of the rows. Each part gets that share of `chance`.
    """
    shares = part.rows / (part.rows + rest.rows)
    levels = chance * shares
    ratios = part.error_rates / rest.error_rates.clip(1e-9)
    p_share = p_of_share(part.mistakes_found, part.mistakes_found + rest.mistakes_found, shares)
    is_unexplained = (ratios >= WEAK_RATIO) & (_p_unlike(part, rest) < levels)
    # Mistakes also gather where more rows were labelled, so that takes a higher ratio unless all are.
    is_counted = part.labelled + rest.labelled == part.rows + rest.rows
    is_gathered = (ratios >= np.where(is_counted, WEAK_RATIO, UNSURE_RATIO)) & (p_share < levels)
    return (is_unexplained | is_gathered) & (rest.rows > 0)


def _are_weak(
    model: SliceModel, pairs: Sequence[Pair], pair_counts: np.ndarray, slices: Sequence[SliceFigures]
) -> np.ndarray:
    """Return which pairs are worse than the rest of the pool, and than the rest of both their parents."""
    figures = model.figures_of(pair_counts)
    rest_of_pool = model.figures_of(model.pool_counts - pair_counts)
    are_weak = _are_worse(figures, rest_of_pool, _FALSE_ALARMS / math.comb(len(slices), 2))
    for parents in zip(*pairs, strict=True):
        parent_counts = np.array([slices[parent.column].counts[parent.code] for parent in parents])
        rest_of_parent = model.figures_of(parent_counts - pair_counts)
        are_weak &= _are_worse(figures, rest_of_parent, _FALSE_REFINEMENTS / (len(slices) - 1))
    return are_weak & (figures.mistakes_found >= FEWEST_MISTAKES)


def weak_pairs(
    model: SliceModel,
    columns: Sequence[Column],
    slices: Sequence[SliceFigures],
    is_labelled: np.ndarray,
    is_mistake: np.ndarray,
) -> list[WeakPair]:
    """Return the clearest weak pairs. `slices` has the model's figures for each of the `columns`.

    Where columns are related, many pairs describe the same rows. So a pair is left out if most of its
    mistakes lie in clearer ones.
    """
    if len(columns) < 2 or model.mistakes_found < FEWEST_MISTAKES:
        return []
    pairs = candidate_pairs(columns, is_labelled, is_mistake, model.error_probabilities())
    if not pairs:
        return []
    pair_counts = np.array([model.count_rows(_rows_of(pair, columns)) for pair in pairs])

    weak_pairs: list[WeakPair] = []
    is_covered = np.zeros(model.n_rows, bool)
    for index in np.flatnonzero(_are_weak(model, pairs, pair_counts, slices)).tolist():
        rows = _rows_of(pairs[index], columns)
        if is_covered[rows[is_mistake[rows]]].mean() > 0.5:
            continue
        is_covered[rows] = True
        weak_pairs.append(WeakPair(pairs[index], rows, model.figures_of(pair_counts[[index]])))
        if len(weak_pairs) == MOST_WEAK_PAIRS:
            break
    return weak_pairs
