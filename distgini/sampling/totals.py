"""The sum of a value, such as "is a mistake", over some rows of a pool, as far as a random sample tells it.

Only draws make a claim about unlabelled rows. A *batch* is the rows that one run saw first. In a batch that
has draws the sum is estimated, and in any other each unlabelled row may have any value.
"""

from dataclasses import dataclass

import numpy as np

from distgini.algorithms import estimate
from distgini.algorithms.estimate import Quantile
from distgini.algorithms.margin import Forecast
from distgini.sampling.sample import FOR_SLICE, Progress, RandomSample

# Fewer draws than this give a wild estimate, so it starts from the guesses and moves to the draws' own.
_DRAWS_TO_TRUST = 20


@dataclass(frozen=True)
class Values:
    """What is known of each row's value, as (n,) arrays. A row without a label lies between 0 and 1."""

    is_labelled: np.ndarray
    least: np.ndarray
    most: np.ndarray


@dataclass(frozen=True)
class Total:
    """An estimate of the sum over some rows, with its 95% interval."""

    n_draws: int  # with a label
    estimate: float
    low: float
    high: float
    unit_variance: float = 0  # of the rows' mean as one draw would estimate it


def _sum(values: np.ndarray) -> float:
    return float(np.count_nonzero(values) if values.dtype == bool else values.sum(dtype=np.float64))


def _describe_draws(
    sample: RandomSample, progress: Progress, values: Values, sampled: np.ndarray, drawn: np.ndarray
) -> estimate.Draws:
    guesses = sample.guesses[sampled]
    # The row that was least likely to be drawn would stand for the most others.
    waits = sample.weights[sampled] * progress.times[sample.batch_indexes[sampled]]
    least_probability = sample.probabilities(sampled[[waits.argmin()]], progress)[0]
    return estimate.Draws(
        least=values.least[drawn].astype(np.float64),
        most=values.most[drawn].astype(np.float64),
        guesses=sample.guesses[drawn].astype(np.float64),
        probabilities=sample.probabilities(drawn, progress),
        mean_guess=float(guesses.mean(dtype=np.float64)),
        guess_variance=float(guesses.var(dtype=np.float64)),
        largest_share=(1 / least_probability - 1) / len(sampled),
    )


def _guessed_total(sample: RandomSample, values: Values, rows: np.ndarray) -> float:
    """Return the sum if every unlabelled row's guess were right."""
    is_labelled = values.is_labelled[rows]
    labelled, unlabelled = rows[is_labelled], rows[~is_labelled]
    known = (_sum(values.least[labelled]) + _sum(values.most[labelled])) / 2
    return known + _sum(sample.guesses[unlabelled])


def total(
    sample: RandomSample, progress: Progress, values: Values, rows: np.ndarray, quantile: Quantile
) -> Total:
    """Estimate the sum over the rows with these indexes. `quantile` says for what use the interval is."""
    least_sum, most_sum = _sum(values.least[rows]), _sum(values.most[rows])
    is_sampled = (progress.times > 0)[sample.batch_indexes[rows]] & ~progress.is_counted[rows]
    sampled, others = rows[is_sampled], rows[~is_sampled]
    drawn = sampled[progress.is_draw[sampled]]
    n_draws = int(values.is_labelled[drawn].sum())
    if not n_draws or least_sum == most_sum:
        return Total(n_draws, (least_sum + most_sum) / 2, least_sum, most_sum)

    mean = estimate.interval(_describe_draws(sample, progress, values, sampled, drawn), quantile(n_draws))
    least_of_others, most_of_others = _sum(values.least[others]), _sum(values.most[others])
    low = np.floor(mean.low * len(sampled)) + least_of_others
    high = np.ceil(mean.high * len(sampled)) + most_of_others
    low, high = np.clip([low, high], least_sum, most_sum).tolist()

    least_estimate = mean.least.value * len(sampled) + least_of_others
    most_estimate = mean.most.value * len(sampled) + most_of_others
    middle = (least_estimate + most_estimate) / 2
    if n_draws < _DRAWS_TO_TRUST:
        guessed = _guessed_total(sample, values, rows)
        middle = float(np.interp(n_draws, [0, _DRAWS_TO_TRUST], [guessed, middle]))
    undrawn = max(1 - len(drawn) / len(sampled), 1 / len(sampled))
    return Total(
        n_draws=n_draws,
        estimate=float(np.clip(middle, low, high)),
        low=low,
        high=high,
        unit_variance=(mean.least.variance + mean.most.variance) / 2 * len(drawn) / undrawn,
    )


def labels_needed(
    sample: RandomSample,
    progress: Progress,
    values: Values,
    rows: np.ndarray,
    so_far: Total,
    mean: float,
    half_width: float,
    quantile: Quantile,
) -> int:
    """Forecast how many more draws narrow the sum over `rows` to ± `half_width`.

    `so_far` and `mean` are what the draws have shown of all of those rows or of some. The caller has found
    the interval too wide, so the answer is at least one while any row lacks a label.
    """
    among = np.zeros(len(sample), bool)
    among[rows] = True
    n_unlabelled = int(np.sum(among & ~values.is_labelled))
    n_lapsed = int(np.sum(among & progress.is_counted & ~values.is_labelled))  # which no draw speaks for
    among &= ~progress.is_counted
    if n_unlabelled == n_lapsed:
        return n_lapsed
    weights = sample.weights[among]
    forecast = Forecast.from_draws(sample.guesses[among], weights, so_far.n_draws, so_far.unit_variance, mean)
    n_planned = forecast.draws_needed(half_width / len(weights), quantile)

    # A draw without a label may still get one. Once the planned draws are made, it counts as skipped, and
    # further draws must make up for it.
    is_to_label = ~values.is_labelled
    is_gap = among & progress.is_draw & is_to_label & np.logical_not(sample.has_had_label)
    if np.sum(among & progress.is_draw) >= n_planned and is_gap.any():
        gap_rows = np.flatnonzero(is_gap)
        skipped_sum = float(np.sum(1 / sample.probabilities(gap_rows, progress)))
        n_planned = forecast.draws_needed((half_width - skipped_sum / 2) / len(weights), quantile)
        is_to_label &= ~is_gap

    total_weight = weights.sum()
    n_needed = n_lapsed
    for _, order in sample.orders(among):
        n_planned_here = max(round(n_planned * sample.weights[order].sum() / total_weight), 1)
        n_needed += int(is_to_label[order[:n_planned_here]].sum())
    # Once so few rows are unknown that they fit within the margin, no statistics are needed.
    enough_for_certain = int(np.ceil(n_unlabelled - 2 * half_width))
    return max(min(n_needed, enough_for_certain), 1)


def intervals_by_group(
    sample: RandomSample, values: Values, codes: np.ndarray, fewest_draws: int
) -> dict[int, tuple[float, float]]:
    """Return the 95% interval of the sum in each group that has enough draws, by its code in (n,) `codes`.

    A batch's order, kept to one group, is a random order of that group. So a group may have been drawn
    further than the pool, as the labelling page does for a slice.
    """
    of_pool = sample.progress(values.is_labelled)
    is_slice_draw = values.is_labelled & ((sample.drawn_for & FOR_SLICE) > 0)
    drawn_further = set(codes[is_slice_draw].tolist())
    n_draws = np.bincount(codes[(of_pool.is_draw & values.is_labelled) | is_slice_draw])
    candidates = np.flatnonzero(n_draws >= fewest_draws).tolist()
    if not candidates:
        return {}
    ends = np.cumsum(np.bincount(codes))
    narrow_codes = codes.astype(np.min_scalar_type(len(ends)))  # which NumPy sorts in linear time
    rows_by_group = np.split(np.argsort(narrow_codes, kind="stable"), ends[:-1])

    intervals = {}
    for code in candidates:
        progress = of_pool
        if code in drawn_further:
            progress = of_pool.joined_with(sample.progress(values.is_labelled, codes == code))
        result = total(sample, progress, values, rows_by_group[code], estimate.for_one_look)
        if result.n_draws >= fewest_draws:
            intervals[code] = result.low, result.high
    return intervals
