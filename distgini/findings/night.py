"""What a night finds by comparing with the one before: a new model, and drift."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distgini.core import console
from distgini.findings import drift_watch, model_changes
from distgini.findings.drift_sample import DriftSample
from distgini.findings.drift_watch import DriftWatch, Tonight
from distgini.findings.model_changes import PredictionChanges, RowPairs
from distgini.findings.rows import FreshRows, labels_and_truth
from distgini.inference.columns import Part
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.runs.summary import Drift, ModelChanges

_STRAY_SHARE = 0.001  # of the rows, whose outputs another device may change without a new model


@dataclass(frozen=True)
class NightFindings:
    model: ModelChanges | None  # None while the model is the same
    drift: Drift
    drifted_rows: np.ndarray  # pool indexes, the most typical first


def _carried_over(last: Run, tonight: Tonight, pairs: RowPairs, is_new_model: bool) -> DriftWatch:
    """Return the last night's samples, with the outputs that tonight's model gives."""
    watch = DriftWatch.read(last)
    if not len(watch.healthy):  # a night of an earlier release
        return DriftWatch(tonight.sample(~pairs.is_new))
    if is_new_model:
        return DriftWatch(*map(tonight.measure_again, (watch.healthy, watch.waiting, watch.alarming)))
    lacks_features = watch.healthy.features is None and tonight.parts
    if lacks_features and 2 * len(again := tonight.measure_again(watch.healthy)) > len(watch.healthy):
        watch.healthy = again
    return watch


def compare_with_last_night(
    stage: Path,
    last: Run | None,
    run: Run,
    rows: FreshRows,
    *,
    feature_parts: Sequence[Part],
    reference: DriftSample | None,
    accept_drift: bool,
) -> NightFindings:
    """Compare tonight's rows with the last night's, and stage the lists and what the next night needs."""
    tonight = Tonight(rows, feature_parts)
    watch, is_new, model = DriftWatch(), np.ones(len(rows.predicted), bool), None
    if last:
        pairs = RowPairs(RankedRows(last), rows, ids_may_be_reused=True)
        if pairs.are_other_rows:
            console.warn(
                "The saved outputs are unrelated to those that the same ids had last night, so they are "
                "taken as new rows. Give each night's rows a file or ids of their own, so that labels stay "
                "with them."
            )
        digests = {last.model_digest, run.model_digest} - {None}
        is_new_model = len(digests) > 1 or bool(
            pairs.outputs_differ.sum() > _STRAY_SHARE * len(pairs.indexes)
        )
        if is_new_model:
            changes = PredictionChanges(pairs, labels_and_truth(rows.collected, rows.truth, len(is_new)))
            model = changes.summary()
            (stage / model_changes.NAME).write_bytes(changes.as_csv().encode(errors="backslashreplace"))
        watch, is_new = _carried_over(last, tonight, pairs, is_new_model), pairs.is_new
    drift, drifted = drift_watch.judge_night(watch, tonight, is_new, reference, accept_drift)
    watch.write(stage)
    if len(drifted):
        drift_watch.write_rows(stage, rows, drifted)
    return NightFindings(model, drift, rows.pool_indexes[drifted])
