"""Turning a classifier's outputs into probabilities, and deciding once per run whether they are logits."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from distgini.core import console, limits
from distgini.core.errors import InputError
from distgini.core.types import Arrays

_RANGE_SLACK = 1e-3
_SAMPLE = 256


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
        values = np.concatenate([np.zeros_like(values) if logits else 1 - values, values], axis=-1)
    if logits:
        values = np.exp(values - values.max(axis=-1, keepdims=True))
    else:
        np.maximum(values, 0, out=values)
    return values / (values @ np.ones(values.shape[-1]))[..., None]


@dataclass(frozen=True)
class OutputStats:
    """Evidence from one shard on the kind of its outputs. The last three are a row and its fault."""

    rows: int
    distributions: int
    percentages: int
    falling: int  # rows whose values never rise from one class to the next
    not_finite: tuple[int, str] | None
    out_of_range: tuple[int, str] | None
    wrong_sum: tuple[int, str] | None


def output_stats(arrays: Arrays) -> OutputStats:
    """Check one shard's (n, width) outputs for values and sums that probabilities cannot have."""
    values = arrays["outputs"]
    width = values.shape[1]
    slack = sum_slack(width)
    with np.errstate(invalid="ignore"):
        sums = np.einsum("ij->i", values, dtype=np.float64)
    first_rows = values[:_SAMPLE]
    falling = int(
        np.sum((first_rows[:, 1:] <= first_rows[:, :-1]).all(axis=1) & (first_rows[:, 0] > first_rows[:, -1]))
    )
    is_plain = values.min() >= 0 and values.max() <= 1 and np.abs(sums - 1).max() <= slack
    if is_plain and not arrays.keys() & {"activations", "features", "views"}:  # the usual case
        return OutputStats(len(values), len(values), 0, falling, None, None, None)
    broken = np.isnan(values) | np.isposinf(values) | np.isneginf(values).all(axis=1, keepdims=True)
    outside = (values < -_RANGE_SLACK) | (values > 1 + _RANGE_SLACK)
    has_wrong_sum = (np.abs(sums - 1) > slack) & (width > 1)

    def example(cells: np.ndarray) -> tuple[int, str] | None:
        if not cells.any():
            return None
        row, column = np.unravel_index(cells.argmax(), cells.shape)
        return int(row), f"holds {values[row, column]:.6g}"

    not_finite = example(broken)
    for name in ("activations", "features", "views"):
        if name in arrays and not_finite is None and not np.isfinite(arrays[name]).all():
            row = np.isfinite(arrays[name]).reshape(len(values), -1).all(axis=1).argmin()
            not_finite = int(row), f"has NaN or infinite {name}"
    return OutputStats(
        rows=len(values),
        distributions=int(np.sum(~outside.any(axis=1) & ~has_wrong_sum)),
        percentages=int(np.sum(np.abs(sums - 100) < 100 * slack)) if (values >= 0).all() else 0,
        falling=falling,
        not_finite=not_finite,
        out_of_range=example(outside),
        wrong_sum=(int(has_wrong_sum.argmax()), f"sums to {sums[has_wrong_sum.argmax()]:.6g}")
        if has_wrong_sum.any()
        else None,
    )


def are_logits(
    stats: Iterable[OutputStats], kind: str, name_row: Callable[[int, int], str], width: int
) -> bool:
    """Decide whether the whole run's outputs are logits, or refuse them if they fit neither kind.

    `name_row(shard, row)` describes a row for an error message.
    """
    all_stats = list(stats)

    def first(fault: str) -> str | None:
        examples = ((shard, getattr(shard_stats, fault)) for shard, shard_stats in enumerate(all_stats))
        return next(
            (f"{name_row(shard, example[0])} {example[1]}" for shard, example in examples if example), None
        )

    if fault := first("not_finite"):
        raise InputError(f"{fault}, but outputs must be finite numbers. Fix or remove that row.")
    looked_at = sum(min(shard_stats.rows, _SAMPLE) for shard_stats in all_stats)
    if width > 1 and sum(shard_stats.falling for shard_stats in all_stats) == looked_at >= (
        4 if width > 2 else 20
    ):
        console.warn(
            "In every row the outputs fall from the first column to the last, so the columns look like ranks "
            "(top-k), not classes. Save every class's probability, in the order of the classes."
        )
    if kind == "logits":
        return True
    rows = sum(shard_stats.rows for shard_stats in all_stats)
    advice = "If these are logits, pass --outputs logits."
    if fault := first("out_of_range"):
        if width > 1 and sum(shard_stats.percentages for shard_stats in all_stats) == rows:
            raise InputError(f"{fault} and every row sums to 100. Divide percentages by 100. {advice}")
        mostly_distributions = (
            width > 1 and sum(shard_stats.distributions for shard_stats in all_stats) > rows / 2
        )
        if kind == "auto" and not mostly_distributions:
            return True
        raise InputError(f"{fault}, but probabilities lie between 0 and 1. {advice}")
    if fault := first("wrong_sum"):
        raise InputError(
            f"{fault}, but the probabilities of a row sum to 1. Independent sigmoids are not a "
            f"distribution over classes: end the model with a softmax. {advice}"
        )
    return False
