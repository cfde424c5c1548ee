"""Continuing the random sample of the second release, which followed from the ids and was not recorded."""

import numpy as np

from distgini.labels.sample import Population, RandomSample
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.storage.location import Location


def sample_of_earlier_release(home: Location, first_label_time: float) -> RandomSample | None:
    """Return the sample of a run that predates every label, and so cannot depend on any."""
    for run in reversed(Run.all_in(home)):
        if not run.records_facts and not run.summary["rows_labelled"] and run.timestamp <= first_label_time:
            rows = RankedRows(run)
            digests = np.zeros(len(rows), np.uint64)
            population = Population(rows.ties, digests, rows.predictions.key, rows.signals.error_probability)
            return RandomSample(population, salt=0, labelled_before=np.zeros(len(rows), bool))
    return None
