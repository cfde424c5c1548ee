"""The labelled rows of a stored run that a model may be trained on.

Those are all but the *draws*, the rows that were labelled at random to estimate the accuracy or to compare
two models. Draws serve every later model that has not learnt them.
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
from distgini.workflows.export_results import open_inputs_if_possible


def read_training_set(run: Run) -> pa.Table:
    """Return those rows as `results_table` gives them, with each one's position in the pool as `row`."""
    rows = RankedRows(run)
    inputs = open_inputs_if_possible(rows)
    labels = LabelStore(run.home).labels_of_run(rows, inputs.dataset if inputs else None).labels
    evidence = evidence_for_stored_run(rows, labels != UNKNOWN)
    is_held_out = evidence.is_held_out(labels != UNKNOWN)
    if n_draws := int(np.sum(is_held_out & ~evidence.record.present.has_stale_label)):
        draws = pluralize(n_draws, "labelled row")
        console.say(f"It leaves out {draws} of the random sample, which will test the next model.")
    labels = np.where(is_held_out, UNKNOWN, labels)
    table = results.results_table(rows, labels, inputs)
    return table.add_column(1, "row", pa.array(rows.pool_indexes[labels != UNKNOWN]))
