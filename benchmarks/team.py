"""A team's workspace in memory: the product's record, draws and estimates, without files or rankings."""

import numpy as np
import pyarrow as pa

from distgini.algorithms.ties import scramble
from distgini.data.metadata.table import Metadata
from distgini.runs.rows import RunRows
from distgini.sampling.continuation import continue_record, start_record
from distgini.sampling.evidence import Evidence
from distgini.sampling.sample import FOR_ACCURACY
from distgini.sampling.seen_pool import SeenPool
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel


class Rows(RunRows):
    digests, metadata = None, Metadata()

    def __init__(self, p, id_hashes):
        task = SingleLabel(Classes(p.shape[1]))
        super().__init__(task, task.predict(p, are_logits=False))
        self.hash_ids = lambda _seed: id_hashes

    @property
    def pool_indexes(self):
        return np.arange(len(self))

    @property
    def ids(self):
        return pa.array(self.pool_indexes).cast(pa.string())


class Team:
    """It labels a pool that grows at its end. Each seed gives the rows other ids, and so other draws."""

    def __init__(self, truth, seed):
        self.truth = truth
        self.labels = np.full(len(truth), -1)
        self.id_hashes = scramble(np.arange(len(truth), dtype=np.uint64) + np.uint64(seed << 32))
        self.evidence = None

    def run_night(self, p, trained_on=None):
        """See the pool's first len(p) rows, with these outputs. `trained_on` are row numbers."""
        self.p, self.rows = p, Rows(p, self.id_hashes[: len(p)])
        pool = SeenPool(
            task=self.rows.task,
            predictions=self.rows.predictions,
            hash_ids=self.rows.hash_ids,
            digests=self.rows.digests_or_zeros,
            is_labelled=self.is_labelled,
            guess_errors=lambda: 1 - self.rows.predictions.confidence,
            file_starts=np.zeros(1, int),
            seed=0,
            trained_on=None if trained_on is None else self.id_hashes[trained_on],
        )
        record = continue_record(self.evidence.record, pool) if self.evidence else start_record(pool)
        self.evidence = Evidence(record, (), 0)

    @property
    def known(self):
        return self.labels[: len(self.p)]

    @property
    def is_labelled(self):
        return self.known >= 0

    def label(self, rows):
        self.labels[rows] = self.truth[rows]

    def label_draws(self, count):
        draws = self.evidence.sample.next_draws(self.is_labelled, count=count)
        self.evidence.record.rows.drawn_for[draws] |= FOR_ACCURACY
        self.label(draws)

    def label_queue(self, budget, random_share):
        """Label a queue of DeepGini with so large a share of draws."""
        n_draws = round(random_share * budget)
        if n_draws:
            self.label_draws(n_draws)
        purity = np.where(self.is_labelled, np.inf, np.einsum("ij,ij->i", self.p, self.p))
        self.label(np.argsort(purity)[: budget - n_draws])

    def accuracy(self, window=None):
        return self.evidence.accuracy(self.rows.outcomes(self.known), window)


def holds(interval, value):
    return interval[0] - 1e-9 <= value <= interval[1] + 1e-9


def half_width(interval):
    """In percentage points."""
    return 50 * (interval[1] - interval[0])
