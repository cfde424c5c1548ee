"""The labels and the random sample of a run of the second release, which recorded the origin of neither.

The *journal* is the file to which the labelling page appends. The random sample is a fixed order in which
rows are *drawn* to estimate the accuracy, and its *salt* is the number that seeds that order.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

SAMPLE_SALT = 0  # its random sample followed from the ids alone


class JournalLine(NamedTuple):
    row: int
    has_label: bool  # if not, the line takes a label back
    time: float


def came_from_other_files(
    labelled_rows: np.ndarray, run_time: float, journal: Iterable[JournalLine]
) -> np.ndarray:
    """Return which of a run's labelled rows had their label from a file other than its folder's journal.

    The run stored only the merged label. That is another file's unless the journal explains it, by holding
    a label for the row, or by having taken one back since the run.
    """
    explained = [line.row for line in journal if line.has_label or line.time >= run_time]
    return ~np.isin(labelled_rows, explained)


def has_valid_sample(summary: Mapping[str, Any], run_time: float, first_label_time: float) -> bool:
    """Return whether a run predates every label, so that its order of draws cannot depend on any."""
    return not summary["rows_labelled"] and run_time <= first_label_time
