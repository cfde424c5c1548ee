"""The labelled rows of a stored run that a model may be trained on.

Those are all but the *draws*, the rows that were labelled at random to estimate the accuracy or to compare
two models. Draws serve every later model that has not learnt them. A *verdict* only calls a prediction of
boxes or spans right or wrong, so it can be learnt from only if it says "right".
"""

import numpy as np
import pyarrow as pa

from distgini.core import console
from distgini.core.console import pluralize
from distgini.core.types import UNKNOWN
from distgini.findings import results
from distgini.labels.store import LabelStore
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.sampling.opening import evidence_for_stored_run
from distgini.tasks.entities import Entities
from distgini.tasks.regions import RegionTask
from distgini.workflows.export_results import open_inputs_if_possible
from distgini.workflows.training_formats.base import TrainingRows
from distgini.workflows.training_formats.tagged_texts import read_tagged_texts


def find_draws(rows: RankedRows, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the masks of the labelled draws, and of the labels that were given for other rows."""
    evidence = evidence_for_stored_run(rows, labels != UNKNOWN)
    is_held_out = evidence.is_held_out(labels != UNKNOWN)
    is_stale = is_held_out & evidence.record.present.has_stale_label
    return is_held_out & ~is_stale, is_stale


def as_full_labels(task: RegionTask, labels: np.ndarray) -> np.ndarray:
    """Take the regions that were called right for the true ones, and say how many verdicts are left out."""
    if n_wrong := int(task.lack_regions(labels).sum()):
        console.say(
            f"It leaves out {pluralize(n_wrong, 'row')} whose prediction was only called wrong. "
            f"Correct the {task.form.plural} there to train on them."
        )
    return task.as_full_labels(labels)


def _with_tags(table: pa.Table, source: TrainingRows) -> pa.Table:
    """Add each text's words and their tags, which a text that has changed since the run lacks."""
    run_indexes = np.flatnonzero(source.labels != UNKNOWN)
    by_index = {text.run_index: text.tagged for text in read_tagged_texts(source, run_indexes)}
    tagged = list(map(by_index.get, run_indexes.tolist()))
    lists = pa.list_(pa.string())
    table = table.append_column("tokens", pa.array([text and text.words for text in tagged], lists))
    return table.append_column("tags", pa.array([text and text.tags for text in tagged], lists))


def read_training_set(run: Run) -> pa.Table:
    """Return those rows as `results_table` gives them, with each one's position in the pool as `row`."""
    rows = RankedRows(run)
    inputs = open_inputs_if_possible(rows)
    labels = LabelStore(run.home).labels_of_run(rows, inputs.dataset if inputs else None).labels
    is_draw, is_stale = find_draws(rows, labels)
    if is_draw.any():
        draws = pluralize(int(is_draw.sum()), "labelled row")
        console.say(f"It leaves out {draws} of the random sample, which will test the next model.")
    labels = np.where(is_draw | is_stale, UNKNOWN, labels)
    if isinstance(rows.task, RegionTask):
        labels = as_full_labels(rows.task, labels)
    table = results.results_table(rows, labels, inputs)
    if isinstance(rows.task, Entities) and inputs:
        table = _with_tags(table, TrainingRows(rows, rows.task, inputs, labels))
    return table.add_column(1, "row", pa.array(rows.pool_indexes[labels != UNKNOWN]))
