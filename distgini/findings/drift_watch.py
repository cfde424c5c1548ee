"""The drift alarm from night to night: which rows are the reference, and which are still to be judged.

A *night* is one run of `distgini nightly`. Its new rows are tested against the *reference*, a sample of the
earlier rows that showed no drift. Rows are recognised by their *keys*, hashes of their ids and content. Files
are written to `stage`, the folder of the night's unfinished results.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from distgini.core import text
from distgini.findings import drift_sample, drift_signals
from distgini.findings.drift_alarm import ROWS_FILE, StandingAlarm
from distgini.findings.drift_gate import count_untested_rows, drift_of
from distgini.findings.drift_sample import NO_ROWS, DriftSample, RowArrays
from distgini.findings.drift_signals import DriftResult
from distgini.runs.drift_summary import Drift
from distgini.runs.rows import RunRows
from distgini.runs.run import Run

_ROWS_LISTED = 1000
_FEWEST_ROWS = 20  # on each side of a test
_FEWEST_TO_TRUST = 200  # fewer could have drifted without an alarm, so they are tested again with more
_LEAST_SURE = 0.25  # the share of the rows among which a queue finds most of its own
_LEAST_RISE = 0.1  # the share of the rows that learnt ones overtake in confidence
_NO_INDEXES = np.empty(0, int)


@dataclass
class DriftWatch:
    """What one night hands to the next."""

    healthy: DriftSample = NO_ROWS
    waiting: DriftSample = NO_ROWS  # of nights without an alarm that could not be shown to be healthy
    alarming: DriftSample = NO_ROWS  # of the last alarm, until it is accepted or a healthy night follows
    alarm: StandingAlarm | None = None  # it stays even if none of its rows do

    @classmethod
    def read(cls, night: Run) -> "DriftWatch":
        healthy, waiting, alarming = (
            drift_sample.read_sample(night, role) for role in ("healthy", "waiting", "alarming")
        )
        return cls(healthy, waiting, alarming, StandingAlarm.after(night))

    def write(self, stage: Path) -> None:
        samples = {"healthy": self.healthy, "waiting": self.waiting, "alarming": self.alarming}
        drift_sample.write_samples(stage, samples)


class _Tonight:
    """Tonight's rows, of which the mask `is_new` keeps those that the last night did not have."""

    def __init__(self, rows: RunRows, is_new: np.ndarray, arrays: RowArrays) -> None:
        self.rows, self.is_new, self.arrays = rows, is_new, arrays

    def sample(self, mask: np.ndarray) -> DriftSample:
        return DriftSample.draw(self.rows, mask, self.arrays) if mask.any() else NO_ROWS

    @cached_property
    def _keys(self) -> np.ndarray:
        """The keys of the whole pool. They take long in a large one, so an ordinary night does without."""
        return drift_sample.row_keys(self.rows, np.arange(len(self.rows)))

    def indexes(self, keys: np.ndarray) -> np.ndarray:
        """Return the indexes of those of the rows with these keys that are in the pool, in their order."""
        present = np.flatnonzero(np.isin(self._keys, keys))
        index_by_key = dict(zip(self._keys[present].tolist(), present.tolist(), strict=True))
        return np.array([index_by_key[key] for key in keys.tolist() if key in index_by_key], int)

    def measure_again(self, keys: np.ndarray) -> DriftSample:
        """Return those of the earlier rows with these keys that are still in the pool, as they are now."""
        return self.sample(np.isin(self._keys, keys) & ~self.is_new) if len(keys) else NO_ROWS


def _healthy_again(watch: DriftWatch, tonight: _Tonight) -> DriftSample:
    """Measure the healthy rows again. Saved outputs may have given a healthy row's id to a later row."""
    later_keys = np.r_[watch.waiting.keys, watch.alarming.keys]
    return tonight.measure_again(np.setdiff1d(watch.healthy.keys, later_keys))


def _share_less_sure(confidence: np.ndarray, rows: np.ndarray) -> float:
    """Return the share of all rows that are less sure than the median of some."""
    return float(np.mean(confidence < np.median(confidence[rows])))


def _as_if_not_learnt(again: DriftSample, before: DriftSample, learnt_keys: np.ndarray) -> DriftSample:
    """Give the rows that a new model has learnt their earlier outputs, which are more like new rows'.

    They were labelled for being hard. If they are still among the least sure, it has not learnt them. Nor
    has it if they stand among the other rows as they did before, as random draws would.
    """
    learnt = np.flatnonzero(np.isin(again.keys, learnt_keys))
    if not len(learnt) or np.median(again.confidence[learnt]) < np.quantile(again.confidence, _LEAST_SURE):
        return again
    in_before = np.searchsorted(before.keys, again.keys)
    rise = _share_less_sure(again.confidence, learnt) - _share_less_sure(before.confidence[in_before], learnt)
    if rise < _LEAST_RISE:
        return again
    earlier = in_before[learnt]
    confidence, group_names = again.confidence.copy(), again.group_names.copy()
    confidence[learnt], group_names[learnt] = before.confidence[earlier], before.group_names[earlier]
    return replace(again, confidence=confidence, group_names=group_names)


def _carried_over(last: Run, tonight: _Tonight, is_new_model: bool, may_be_learnt: np.ndarray) -> DriftWatch:
    """Return what the last night handed on, with the outputs that tonight's model gives."""
    watch = DriftWatch.read(last)
    if not (len(watch.healthy) or len(watch.waiting) or watch.alarm):  # a night of an earlier release
        return DriftWatch(tonight.sample(~tonight.is_new))
    if is_new_model:  # whose other outputs would look like drift
        learnt_keys = drift_sample.row_keys(tonight.rows, np.flatnonzero(may_be_learnt))
        watch.healthy = _as_if_not_learnt(_healthy_again(watch, tonight), watch.healthy, learnt_keys)
        watch.waiting = tonight.measure_again(watch.waiting.keys)
        watch.alarming = tonight.measure_again(watch.alarming.keys)
    elif tonight.arrays.has_more_than(watch.healthy):
        # Tonight is the first night with features or views. They are worth up to half of the reference.
        with_more = _healthy_again(watch, tonight)
        if len(with_more) > len(watch.healthy) / 2:
            watch.healthy = with_more
    return watch


def _untested(reason: str, n_new: int) -> Drift:
    return {"alarm": False, "rows": n_new, "untested": reason, "earlier_alarm_stands": False}


def _accept(watch: DriftWatch, new: DriftSample, n_new: int) -> Drift:
    """Make the alarming and the new rows the reference, or else the latest rows that are left."""
    accepted = watch.alarming.merged_with(new)
    watch.healthy = accepted if len(accepted) else watch.waiting
    watch.waiting = watch.alarming = NO_ROWS
    watch.alarm = None
    drift = _untested("They were accepted as the reference.", n_new)
    drift["accepted"] = True
    return drift


def _without_reference(watch: DriftWatch, new: DriftSample, n_new: int) -> Drift:
    """Start a reference with the new rows, unless an alarm is on: they may then have drifted too."""
    drift = _untested("There are no earlier rows with this model's outputs to compare with.", n_new)
    if watch.alarm:
        watch.waiting = new
        drift["alarm_kept_because"] = "No healthy rows are left to compare with; --reference can name some."
    else:
        watch.healthy = watch.healthy.merged_with(new)
    return drift


def _why_alarm_is_kept(
    watch: DriftWatch, new: DriftSample, named: DriftSample | None, result: DriftResult
) -> str | None:
    """Say why a quiet test of enough rows does not end the standing alarm, or return None if it does."""
    if watch.alarm is None:
        return None
    reference = watch.healthy if named is None else named
    if named is not None and watch.alarm.had_own_reference and len(watch.healthy) >= _FEWEST_ROWS:
        # Naming the drifted rows as the reference does not make their drift go away.
        reference = watch.healthy
        result = drift_signals.compare(reference, new)
        if result.alarm:
            return "The new rows are like --reference, but still unlike the workspace's own reference."
    return watch.alarm.blind_spot(reference, new, result.figures)


def _test(
    watch: DriftWatch, new: DriftSample, n_new: int, named: DriftSample | None
) -> tuple[Drift, np.ndarray]:
    """Test the new rows, and file them in `watch`. Also return the keys of the rows that show a drift."""
    reference = watch.healthy if named is None else named
    result = drift_signals.compare(reference, new)
    drift: Drift = {
        "alarm": result.alarm,
        "rows": n_new,
        "untested": None,
        "earlier_alarm_stands": False,
        "rows_tested": len(new),
        "reference_rows": len(reference),
        "named_reference": named is not None,
        "signals": result.figures,
        "slices": result.slices,
        "classes": result.classes,
    }
    if result.alarm:
        watch.alarming, watch.alarm = new, None  # tonight's alarm takes the place of any earlier one
    elif len(new) < _FEWEST_TO_TRUST:
        watch.waiting = new
    elif reason := _why_alarm_is_kept(watch, new, named, result):
        drift["alarm_kept_because"] = reason
    else:
        watch.healthy = watch.healthy.merged_with(new)
        watch.alarming, watch.alarm = NO_ROWS, None
    return drift, new.keys[result.typical_first[:_ROWS_LISTED]]


def _judge(
    watch: DriftWatch, tonight: _Tonight, named: DriftSample | None, accept: bool
) -> tuple[Drift, np.ndarray]:
    """Test the new rows if that can be done, and update `watch`. Also return the drifted rows' indexes."""
    new = tonight.sample(tonight.is_new)
    n_new = int(np.count_nonzero(tonight.is_new))
    if accept and (watch.alarm or n_new):
        return _accept(watch, new, n_new), _NO_INDEXES
    if not n_new:
        return _untested("There are no new rows.", 0), _NO_INDEXES
    if len(watch.healthy if named is None else named) < _FEWEST_ROWS:
        return _without_reference(watch, new, n_new), _NO_INDEXES

    # A small night is tested together with the small nights before it.
    if len(new) < _FEWEST_TO_TRUST and len(watch.waiting) < _FEWEST_TO_TRUST:
        new = watch.waiting.merged_with(new)
    watch.waiting = NO_ROWS
    if len(new) < _FEWEST_ROWS:
        watch.waiting = new
        return _untested(f"They are tested once there are {_FEWEST_ROWS}.", n_new), _NO_INDEXES

    drift, drifted_keys = _test(watch, new, n_new, named)
    return drift, tonight.indexes(drifted_keys) if drift["alarm"] else _NO_INDEXES


def _write_rows(stage: Path, rows: RunRows, indexes: np.ndarray) -> None:
    """List the rows that show a drift, the most typical first."""
    predictions = rows.predictions[indexes]
    columns = {
        "id": rows.ids.take(indexes),
        "predicted": pa.array(rows.task.describe_predictions(predictions), pa.string()),
        "confidence": predictions.confidence.astype(float).round(6),
    }
    table = rows.metadata.take(indexes).appended_to(pa.table(columns))
    text.write_csv(stage / ROWS_FILE, table.column_names, zip(*table.to_pydict().values(), strict=True))


def watch_drift(
    stage: Path,
    last: Run | None,
    rows: RunRows,
    is_new: np.ndarray,
    is_new_model: bool,
    *,
    may_be_learnt: np.ndarray,
    arrays: RowArrays,
    reference: DriftSample | None,
    accept: bool,
) -> tuple[Drift, np.ndarray]:
    """Test the rows that the mask `is_new` keeps, and stage what the next night needs.

    `may_be_learnt` is the mask of the rows that the model may have been trained on. `reference` is the user's
    own, if they named one. With `accept`, the drifted rows become the healthy ones.

    Return the summary's entry, and the pool indexes of the rows that show tonight's drift, the most typical
    first.
    """
    tonight = _Tonight(rows, is_new, arrays)
    watch = _carried_over(last, tonight, is_new_model, may_be_learnt) if last else DriftWatch()
    drift, drifted = _judge(watch, tonight, reference, accept)
    last_drift = drift_of(last) if last else None
    if last_drift and not drift["rows"] and not accept and count_untested_rows(last_drift):
        drift["earlier_rows_untested"] = count_untested_rows(last_drift)  # so that a retry does not pass them
    watch.write(stage)
    if watch.alarm:
        watch.alarm.hand_on(stage, drift)
    if len(drifted):
        _write_rows(stage, rows, drifted)
    return drift, rows.pool_indexes[drifted]
