"""The errors of each class, for a task whose rows may have several classes.

A class is *false* in a row for which it is predicted and which does not have it, and *missed* where it is the
other way round. Those counts are facts about the labelled rows, most of which were chosen for being hard. So
the precision and recall are counted only if every row has a label, and else come from the random sample.
For boxes and spans, `region_errors` does the same.
"""

from collections.abc import Iterator, Sequence
from typing import TypedDict

import numpy as np

from distgini.findings.region_errors import RegionFindings
from distgini.runs.class_summary import ClassErrors, RegionErrors
from distgini.runs.rows import RunRows
from distgini.sampling.class_rates import FEWEST_DRAWS, ClassRates, Rate
from distgini.sampling.evidence import Evidence
from distgini.tasks.base import Task

_BLOCK_CELLS = 1 << 24  # rows × classes that are decoded at a time
Rates = tuple[Rate | None, Rate | None]  # the precision and the recall


def _blocks(task: Task, n_rows: int) -> Iterator[slice]:
    step = max(_BLOCK_CELLS // task.classes.count, 1)
    return (slice(start, start + step) for start in range(0, n_rows, step))


def _count(task: Task, keys: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the (3, classes) counts of right, false and missed classes in rows that all have a label."""
    counts = np.zeros((3, task.classes.count), np.int64)
    for block in _blocks(task, len(keys)):
        is_said, is_true = task.decode(keys[block]), task.decode(labels[block])
        for line, mask in enumerate([is_said & is_true, is_said & ~is_true, ~is_said & is_true]):
            counts[line] += np.count_nonzero(mask, axis=0)
    return counts


class _RowsOfClasses:
    """Which rows have each class, by their (n,) labels or keys. It takes a bit for each row and class."""

    def __init__(self, task: Task, keys: np.ndarray) -> None:
        blocks = [np.packbits(task.decode(keys[block]), axis=1) for block in _blocks(task, len(keys))]
        self._bits = np.concatenate(blocks)

    def mask(self, index: int) -> np.ndarray:
        return np.asarray(self._bits[:, index // 8] & (0x80 >> index % 8) > 0)


def _counted_rate(n_right: int, n_wrong: int) -> Rate | None:
    if not n_right + n_wrong:
        return None
    rate = n_right / (n_right + n_wrong)
    return Rate(rate, rate, rate)


def _sampled_rates(rows: RunRows, labels: np.ndarray, evidence: Evidence) -> dict[int, Rates]:
    """Return the rates of the classes that enough draws bear on, by their indexes."""
    task, keys = rows.task, rows.predictions.key
    rates = ClassRates(evidence, rows.outcomes(labels))
    right, false, missed = _count(task, keys[rates.witnesses], labels[rates.witnesses])
    indexes = np.flatnonzero(right + np.maximum(false, missed) >= FEWEST_DRAWS).tolist()
    if not indexes:
        return {}
    said, true = _RowsOfClasses(task, keys), _RowsOfClasses(task, labels)
    return {index: rates.precision_and_recall(said.mask(index), true.mask(index)) for index in indexes}


def _multi_label_entries(
    rows: RunRows, labels: np.ndarray | None, evidence: Evidence | None, n_predicted: Sequence[int]
) -> list[ClassErrors]:
    task = rows.task
    is_labelled = rows.outcomes(labels).is_labelled
    known = np.empty(0, np.int64) if labels is None else labels[is_labelled]
    right, false, missed = _count(task, rows.predictions.key[is_labelled], known).tolist()

    rates: dict[int, Rates] = {}
    is_counted = is_labelled.all() and not (evidence and evidence.may_be_learnt.any())
    if is_counted:
        for index, n_right in enumerate(right):
            rates[index] = _counted_rate(n_right, false[index]), _counted_rate(n_right, missed[index])
    elif labels is not None and evidence:
        rates = _sampled_rates(rows, labels, evidence)

    entries: list[ClassErrors] = []
    for index, n_rows in enumerate(n_predicted):
        precision, recall = rates.get(index, (None, None))
        entries.append(
            {
                "name": task.classes.titles[index],
                "predicted": n_rows,
                "false": false[index],
                "missed": missed[index],
                "precision": precision.value if precision else None,
                "precision_interval": [precision.low, precision.high] if precision else None,
                "recall": recall.value if recall else None,
                "recall_interval": [recall.low, recall.high] if recall else None,
                "basis": "counted" if is_counted else "sample" if precision or recall else None,
            }
        )
    return entries


class ErrorFigures(TypedDict):
    class_errors: list[ClassErrors] | None
    regions: RegionErrors | None


def error_figures(
    rows: RunRows,
    labels: np.ndarray | None,
    evidence: Evidence | None,
    window: int | None = None,
    n_predicted: Sequence[int] | None = None,
) -> ErrorFigures:
    """Return the summary's entries from the (n,) labels. The classes with the most errors come first.

    A task with one class a row has neither, since its slices by the predicted class serve that end.
    `n_predicted` is the summary's `predicted`, which saves counting that again.
    """
    if rows.task.has_one_class_a_row:
        return {"class_errors": None, "regions": None}
    if n_predicted is None:
        n_predicted = rows.task.count_classes(rows.predictions).tolist()
    regions = None
    if rows.task.has_regions:
        findings = RegionFindings(rows, labels, evidence)
        entries, regions = findings.by_class(n_predicted), findings.summary(window)
    else:
        entries = _multi_label_entries(rows, labels, evidence, n_predicted)
    entries.sort(key=lambda entry: -entry["false"] - entry["missed"])
    return {"class_errors": entries, "regions": regions}
