"""The classes whose share of the rows has moved, for a task whose rows may have several.

The groups of such a task's predictions cannot show a move among the rows that have several classes.
"""

import numpy as np

from distgini.algorithms import drift
from distgini.findings.drift_sample import DriftSample
from distgini.runs.drift_summary import DriftClass


def moved_classes(both: DriftSample, n_reference: int) -> list[DriftClass]:
    """Test each class on its own, and return those that moved, the furthest first.

    `both` is the reference followed by the new rows, and has `class_lists`.
    """
    names, codes, rows = both.classes_by_row()
    if both.has_regions:  # a row counts once for a class, however many boxes of it there are
        rows, codes = np.divmod(np.unique(rows * len(names) + codes), max(len(names), 1))
    n_new = len(both) - n_reference
    before = np.bincount(codes[rows < n_reference], minlength=len(names))
    now = np.bincount(codes[rows >= n_reference], minlength=len(names))
    return [
        {
            "name": names[code],
            "rows": int(now[code]),
            "share_before": float(before[code] / n_reference),
            "share_now": float(now[code] / n_new),
        }
        for code in drift.moved_shares(before, n_reference, now, n_new).tolist()
    ]
