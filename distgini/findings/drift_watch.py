"""The drift alarm from night to night: which rows are the reference, and which are still to be judged.

A *night* is one run of `distgini nightly`. Its new rows are tested against the *reference*, a sample of the
earlier rows that showed no drift. Rows are recognised by their *keys*, hashes of their ids and content. Files
are written to `stage`, the folder of the night's unfinished results.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from distgini.core import text
from distgini.findings import drift_sample, drift_signals
from distgini.findings.drift_sample import NO_ROWS, DriftSample, RowArrays
from distgini.inference.columns import Part
from distgini.runs.drift_summary import Drift
from distgini.runs.rows import RunRows
from distgini.runs.run import Run

NAME = "drift.csv"
_ROWS_LISTED = 1000
_FEWEST_ROWS = 20  # on each side of a test
_FEWEST_TO_TRUST = 200  # fewer could have drifted without an alarm, so they are tested again with more


@dataclass
class DriftWatch:
    """The rows that one night hands to the next."""

    healthy: DriftSample = NO_ROWS
    waiting: DriftSample = NO_ROWS  # of quiet nights that were too small to join the healthy ones
    alarming: DriftSample = NO_ROWS  # of the last alarm, until it is accepted or a healthy night follows

    @classmethod
    def read(cls, night: Run) -> "DriftWatch":
        return cls(*(drift_sample.read_sample(night, role) for role in ("healthy", "waiting", "alarming")))

    def write(self, stage: Path) -> None:
        drift_sample.write_samples(stage, vars(self))


class Tonight:
    """Tonight's rows, from which samples are drawn. `parts` hold their features, if there are any."""

    def __init__(self, rows: RunRows, parts: Sequence[Part]) -> None:
        self.rows, self.parts = rows, parts
        self.keys = drift_sample.row_keys(rows)

    def sample(self, mask: np.ndarray) -> DriftSample:
        return DriftSample.draw(self.rows, self.keys, mask, self.parts) if mask.any() else NO_ROWS

    def indexes(self, keys: np.ndarray) -> np.ndarray:
        """Return the indexes of those of the rows with these keys that are in the pool, in their order."""
        present = np.flatnonzero(np.isin(self.keys, keys))
        index_by_key = dict(zip(self.keys[present].tolist(), present.tolist(), strict=True))
        return np.array([index_by_key[key] for key in keys.tolist() if key in index_by_key], int)

    def measure_again(self, sample: DriftSample) -> DriftSample:
        """Return those of a sample's rows that are still in the pool, with tonight's outputs."""
        return self.sample(np.isin(self.keys, sample.keys))


def _untested(reason: str, n_new: int, watch: DriftWatch) -> Drift:
    return {
        "alarm": False,
        "rows": n_new,
        "untested": reason,
        "earlier_alarm_stands": bool(len(watch.alarming)),
    }


def _update(watch: DriftWatch, new: DriftSample, is_alarm: bool) -> None:
    """File the rows that have just been tested, by what the test found."""
    if is_alarm:
        watch.alarming = new
    elif len(new) < _FEWEST_TO_TRUST:
        watch.waiting = new
    else:
        watch.healthy = watch.healthy.merged_with(new)
        watch.alarming = NO_ROWS


def judge_night(
    watch: DriftWatch, tonight: Tonight, is_new: np.ndarray, named: DriftSample | None, accept: bool
) -> tuple[Drift, np.ndarray]:
    """Test the new rows, and update `watch`. Also return the indexes of the rows that show a drift.

    `named` is the user's own reference. With `accept`, the drifted rows become the healthy ones.
    """
    new = tonight.sample(is_new)
    n_new = int(is_new.sum())
    no_indexes = np.empty(0, int)

    if accept and (len(watch.alarming) or len(new)):
        watch.healthy = watch.alarming.merged_with(new)
        watch.waiting = watch.alarming = NO_ROWS
        drift = _untested("They were accepted as the reference.", n_new, watch)
        drift["accepted"] = True
        return drift, no_indexes
    if not n_new:
        return _untested("There are no new rows.", 0, watch), no_indexes
    reference = watch.healthy if named is None else named
    if len(reference) < _FEWEST_ROWS:
        watch.healthy = watch.healthy.merged_with(new)
        reason = "There are no earlier rows with this model's outputs to compare with."
        return _untested(reason, n_new, watch), no_indexes

    # A small night is tested together with the small nights before it.
    if len(new) < _FEWEST_TO_TRUST:
        new = watch.waiting.merged_with(new)
    watch.waiting = NO_ROWS
    if len(new) < _FEWEST_ROWS:
        watch.waiting = new
        return _untested(f"They are tested once there are {_FEWEST_ROWS}.", n_new, watch), no_indexes

    result = drift_signals.compare(reference, new)
    _update(watch, new, result.alarm)
    drift = {
        "alarm": result.alarm,
        "rows": n_new,
        "untested": None,
        "earlier_alarm_stands": not result.alarm and bool(len(watch.alarming)),
        "rows_tested": len(new),
        "reference_rows": len(reference),
        "signals": result.figures,
        "slices": result.slices,
    }
    if not result.alarm:
        return drift, no_indexes
    return drift, tonight.indexes(new.keys[result.typical_first[:_ROWS_LISTED]])


def write_rows(stage: Path, rows: RunRows, indexes: np.ndarray) -> None:
    """List the rows that show a drift, the most typical first."""
    predictions = rows.predictions[indexes]
    columns = {
        "id": rows.ids.take(indexes),
        "predicted": pa.array(rows.task.describe_predictions(predictions), pa.string()),
        "confidence": predictions.confidence.astype(float).round(6),
    }
    table = rows.metadata.take(indexes).appended_to(pa.table(columns))
    text.write_csv(stage / NAME, table.column_names, zip(*table.to_pydict().values(), strict=True))


def _carried_over(last: Run, tonight: Tonight, is_new: np.ndarray, is_new_model: bool) -> DriftWatch:
    """Return the last night's samples, with the outputs that tonight's model gives."""
    watch = DriftWatch.read(last)
    if not len(watch.healthy):  # a night of an earlier release
        return DriftWatch(tonight.sample(~is_new))
    if is_new_model:  # whose other outputs would look like drift
        return DriftWatch(*map(tonight.measure_again, (watch.healthy, watch.waiting, watch.alarming)))
    if watch.healthy.features is None and tonight.parts:
        # Tonight is the first night with features. They are worth losing up to half of the reference.
        with_features = tonight.measure_again(watch.healthy)
        if len(with_features) > len(watch.healthy) / 2:
            watch.healthy = with_features
    return watch


def watch_drift(
    stage: Path,
    last: Run | None,
    rows: RunRows,
    is_new: np.ndarray,
    is_new_model: bool,
    *,
    arrays: RowArrays,
    reference: DriftSample | None,
    accept: bool,
) -> tuple[Drift, np.ndarray]:
    """Test the rows that the mask `is_new` keeps, and stage what the next night needs.

    Return the summary's entry, and the pool indexes of the rows that show a drift, the most typical first.
    """
    tonight = Tonight(rows, arrays.parts)
    watch = _carried_over(last, tonight, is_new, is_new_model) if last else DriftWatch()
    drift, drifted = judge_night(watch, tonight, is_new, reference, accept)
    watch.write(stage)
    if len(drifted):
        write_rows(stage, rows, drifted)
    return drift, rows.pool_indexes[drifted]
