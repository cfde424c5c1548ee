"""Turning a classifier's outputs into probabilities, and deciding once per run whether they are logits."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distgini.core import console, limits
from distgini.core.errors import InputError
from distgini.core.types import Arrays

_RANGE_SLACK = 1e-3  # how far rounding may take a probability below 0 or above 1
_SAMPLE = 256  # the first rows of each shard, which are checked for looking like ranks
_FEWEST_ROWS_OF_A_SOFTMAX = 20
_ALSO_FINITE = ("activations", "features", "views")


def class_count(width: int) -> int:
    """Return the number of classes for outputs of this width. A single column means two classes."""
    limits.check("the outputs", width, limits.CLASSES, "classes")
    return max(width, 2)


def sum_slack(width: int) -> float:
    """Return how far a row's sum may be from 1: enough for float16, or a table rounded to a few places."""
    return min(0.02 + 0.0005 * width, 0.25)


def probabilities(outputs: np.ndarray, logits: bool) -> np.ndarray:
    """Convert (…, width) outputs to (…, classes) float64 probabilities, by softmax if they are `logits`."""
    values = outputs.astype(np.float64)
    if values.shape[-1] == 1:
        # A single column is that of the second of two classes.
        first_class = np.zeros_like(values) if logits else 1 - values
        values = np.concatenate([first_class, values], axis=-1)
    if logits:
        values = np.exp(values - values.max(axis=-1, keepdims=True))
    else:
        np.maximum(values, 0, out=values)
    sums = values @ np.ones(values.shape[-1])
    return values / sums[..., None]


class Fault(NamedTuple):
    row: int  # within its shard
    description: str  # completes a sentence that starts with the row's name


@dataclass(frozen=True)
class OutputStats:
    """Evidence from one shard on the kind of its outputs: counts of rows, and the first of each fault."""

    rows: int
    distributions: int  # rows that are valid probabilities
    percentages: int  # rows that sum to 100
    falling: int  # rows whose values never rise from one class to the next
    not_finite: Fault | None = None
    out_of_range: Fault | None = None
    wrong_sum: Fault | None = None
    rows_out_of_range: int = 0
    has_negative: bool = False


def _count_falling(values: np.ndarray) -> int:
    """Count the rows that never rise from one column to the next, and end lower than they start."""
    never_rises = (values[:, 1:] <= values[:, :-1]).all(axis=1)
    ends_lower = values[:, 0] > values[:, -1]
    return int(np.sum(never_rises & ends_lower))


def _first_faulty_value(values: np.ndarray, is_faulty: np.ndarray) -> Fault | None:
    if not is_faulty.any():
        return None
    row, column = np.unravel_index(is_faulty.argmax(), is_faulty.shape)
    return Fault(int(row), f"holds {values[row, column]:.6g}")


def _first_faulty_sum(sums: np.ndarray, is_faulty: np.ndarray) -> Fault | None:
    if not is_faulty.any():
        return None
    row = int(is_faulty.argmax())
    return Fault(row, f"sums to {sums[row]:.6g}")


def _first_not_finite(arrays: Arrays) -> Fault | None:
    """Find a value that is not finite, in the outputs or else in the shard's other columns."""
    values = arrays["outputs"]
    # A logit of −∞ is a probability of 0, so it is broken only if the whole row is.
    is_broken = np.isnan(values) | np.isposinf(values) | np.isneginf(values).all(axis=1, keepdims=True)
    if is_broken.any():
        return _first_faulty_value(values, is_broken)
    for name in _ALSO_FINITE:
        if name in arrays and not np.isfinite(arrays[name]).all():
            row_is_finite = np.isfinite(arrays[name]).reshape(len(values), -1).all(axis=1)
            return Fault(int(row_is_finite.argmin()), f"has NaN or infinite {name}")
    return None


def output_stats(arrays: Arrays) -> OutputStats:
    """Check one shard's (n, width) outputs for values and sums that probabilities cannot have."""
    values = arrays["outputs"]
    width = values.shape[1]
    slack = sum_slack(width)
    with np.errstate(invalid="ignore"):
        sums = np.einsum("ij->i", values, dtype=np.float64)
    falling = _count_falling(values[:_SAMPLE])

    # Most shards hold clean probabilities and nothing else, which a few quick passes confirm.
    has_wrong_sum = (np.abs(sums - 1) > slack) & (width > 1)
    wrong_sum = _first_faulty_sum(sums, has_wrong_sum)
    if values.min() >= 0 and values.max() <= 1 and arrays.keys().isdisjoint(_ALSO_FINITE):
        distributions = int(np.sum(~has_wrong_sum))
        return OutputStats(len(values), distributions, percentages=0, falling=falling, wrong_sum=wrong_sum)

    is_outside = (values < -_RANGE_SLACK) | (values > 1 + _RANGE_SLACK)
    percentages = 0
    if (values >= 0).all():
        percentages = int(np.sum(np.abs(sums - 100) < 100 * slack))
    return OutputStats(
        rows=len(values),
        distributions=int(np.sum(~is_outside.any(axis=1) & ~has_wrong_sum)),
        percentages=percentages,
        falling=falling,
        not_finite=_first_not_finite(arrays),
        out_of_range=_first_faulty_value(values, is_outside),
        wrong_sum=wrong_sum,
        rows_out_of_range=int(np.sum(is_outside.any(axis=1))),
        has_negative=bool((values < -_RANGE_SLACK).any()),
    )


def _warn_if_ranks(shards: list[OutputStats], width: int) -> None:
    """Warn if every row looked at falls from column to column, and those are too many for chance."""
    n_looked_at = sum(min(shard.rows, _SAMPLE) for shard in shards)
    n_falling = sum(shard.falling for shard in shards)
    enough_rows = 4 if width > 2 else 20
    if width > 1 and n_falling == n_looked_at and n_looked_at >= enough_rows:
        console.warn(
            "In every row the outputs fall from the first column to the last, so the columns look like ranks "
            "(top-k), not classes. Save every class's probability, in the order of the classes."
        )


def _are_independent_logits(shards: list[OutputStats], kind: str, out_of_range: str | None) -> bool:
    """Decide for a multi-label model, whose probabilities need not sum to anything."""
    n_rows = sum(shard.rows for shard in shards)
    if not out_of_range:
        if n_rows >= _FEWEST_ROWS_OF_A_SOFTMAX and sum(shard.distributions for shard in shards) == n_rows:
            console.warn(
                "The outputs of every row sum to 1, as those of a softmax do. If each row has exactly one "
                "class, pass --task single-label. Otherwise save the logits, or a sigmoid of each."
            )
        return False
    # Logits are negative for the classes that are absent, in most rows. Percentages never are.
    are_mostly_outside = sum(shard.rows_out_of_range for shard in shards) > n_rows / 2
    if kind == "auto" and are_mostly_outside and any(shard.has_negative for shard in shards):
        return True
    raise InputError(
        f"{out_of_range}, but probabilities lie between 0 and 1. Divide percentages by 100. If these are "
        "logits, pass --outputs logits."
    )


def are_logits(
    stats: Iterable[OutputStats],
    kind: str,
    name_row: Callable[[int, int], str],
    width: int,
    has_one_class_a_row: bool = True,
) -> bool:
    """Decide whether the whole run's outputs are logits, or refuse them if they fit neither kind.

    `kind` is what the user says they are: "logits", "probabilities" or "auto".
    `name_row(shard, row)` describes a row for an error message.
    """
    shards = list(stats)

    def describe_first(faults: Iterable[Fault | None]) -> str | None:
        for shard_number, fault in enumerate(faults):
            if fault:
                return f"{name_row(shard_number, fault.row)} {fault.description}"
        return None

    not_finite = describe_first(shard.not_finite for shard in shards)
    if not_finite:
        raise InputError(f"{not_finite}, but outputs must be finite numbers. Fix or remove that row.")
    _warn_if_ranks(shards, width)
    if kind == "logits":
        return True

    advice = "If these are logits, pass --outputs logits."
    out_of_range = describe_first(shard.out_of_range for shard in shards)
    if not has_one_class_a_row:
        return _are_independent_logits(shards, kind, out_of_range)
    if out_of_range:
        n_rows = sum(shard.rows for shard in shards)
        are_percentages = width > 1 and sum(shard.percentages for shard in shards) == n_rows
        if are_percentages:
            raise InputError(f"{out_of_range} and every row sums to 100. Divide percentages by 100. {advice}")
        # Among rows that are mostly valid probabilities, a value out of range is an error and not a logit.
        are_mostly_valid = width > 1 and sum(shard.distributions for shard in shards) > n_rows / 2
        if kind == "auto" and not are_mostly_valid:
            return True
        raise InputError(f"{out_of_range}, but probabilities lie between 0 and 1. {advice}")

    wrong_sum = describe_first(shard.wrong_sum for shard in shards)
    if wrong_sum:
        raise InputError(
            f"{wrong_sum}, but the probabilities of a row sum to 1. "
            "Independent sigmoids are not a distribution over classes: they are multi-label classification. "
            "For that, pass --task multi-label. If each row has one class, end the model with a softmax. "
            f"{advice}"
        )
    return False
