"""What a night finds by comparing with the one before: a new model, and drift.

A *night* is one run of `distgini nightly`. To *stage* a file is to write it to `stage`, the folder of the
night's unfinished results.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distgini.core import console
from distgini.findings import model_changes
from distgini.findings.drift_sample import DriftSample, RowArrays
from distgini.findings.drift_watch import watch_drift
from distgini.findings.model_changes import PredictionChanges
from distgini.findings.row_pairs import RowPairs, are_other_rows, pair_rows
from distgini.findings.rows import FreshRows
from distgini.labels.known import labels_and_truth
from distgini.runs.drift_summary import Drift
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.runs.summary import ModelChanges

_STRAY_SHARE = 0.001  # of the rows, whose outputs another device may change without a new model


@dataclass(frozen=True)
class NightFindings:
    model: ModelChanges | None  # None while the model is the same
    drift: Drift
    drifted_rows: np.ndarray  # by their positions in the pool, the most typical first


def _shared_rows(last: Run, rows: FreshRows) -> RowPairs:
    """Pair tonight's rows with the last night's, unless other rows have only taken over their ids."""
    pairs = pair_rows(RankedRows(last), rows)
    if not are_other_rows(pairs):
        return pairs
    console.warn(
        "The saved outputs are unrelated to those that the same ids had last night, so they are taken as "
        "new rows. Give each night's rows a file or ids of their own, so that labels stay with them."
    )
    return pairs.only(~pairs.outputs_differ)


def _is_new_model(last: Run, tonight: Run, pairs: RowPairs) -> bool:
    """Tell a new model by its file's hash or, as saved outputs have none, by what it gives."""
    known_digests = {last.model_digest, tonight.model_digest} - {None}
    if len(known_digests) > 1:
        return True
    return bool(pairs.outputs_differ.sum() > _STRAY_SHARE * len(pairs))


def _write_model_changes(stage: Path, rows: FreshRows, pairs: RowPairs) -> ModelChanges:
    """Stage the list of the rows that a new model has fixed and broken, and return their counts."""
    labels = labels_and_truth(rows.collected, rows.truth, len(rows))
    changes = PredictionChanges(pairs, labels[pairs.indexes])
    (stage / model_changes.NAME).write_bytes(changes.as_csv().encode(errors="backslashreplace"))
    return changes.summary()


def compare_with_last_night(
    stage: Path,
    last: Run | None,
    run: Run,
    rows: FreshRows,
    *,
    arrays: RowArrays,
    reference: DriftSample | None,
    accept_drift: bool,
) -> NightFindings:
    """Compare tonight's rows with the last night's, and stage the lists and what the next night needs."""
    is_new = np.ones(len(rows), bool)
    is_new_model = False
    model = None
    if last:
        pairs = _shared_rows(last, rows)
        is_new = pairs.is_new
        is_new_model = _is_new_model(last, run, pairs)
        if is_new_model:
            model = _write_model_changes(stage, rows, pairs)
    drift, drifted_rows = watch_drift(
        stage, last, rows, is_new, is_new_model, arrays=arrays, reference=reference, accept=accept_drift
    )
    return NightFindings(model, drift, drifted_rows)
