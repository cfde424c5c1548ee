"""The interval without --margin in simulated labelling: how wide it is, and how often it holds at every look.

`estimate.py RUNS` sets the runs for each pool (400). Each has its own seed, and five rounds of 100 labels. A
second table changes the pool or the model after three rounds, in the ways that bias a sample.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import columns
import numpy as np
import published
from pools import KINDS
from ranking import Pool
from subjects import conclude, show

from distgini.algorithms.ties import scramble
from distgini.labels.estimates import estimate_accuracy
from distgini.labels.sample import Population, RandomSample
from distgini.methods import consensus
from distgini.tasks.base import Outcomes

RUNS = int(sys.argv[1]) if sys.argv[1:] else 400
CHANGES = ("retraining", "mistakes leave", "right rows leave", "growth", "a new model")


class Study:
    """A pool that is labelled in rounds of 10 random draws and the 90 most suspect rows."""

    def __init__(self, predicted, guesses, truth, seed):
        self.predicted, self.guesses, self.truth = predicted.copy(), guesses, truth
        self.ties = scramble(np.arange(len(truth), dtype=np.uint64) + np.uint64(seed << 32))
        self.labels = np.full(len(truth), -1)
        self.rows = np.arange(len(truth))
        self.sample = None

    def open_sample(self):
        rows = self.rows
        population = Population(
            self.ties[rows], 0 * self.ties[rows], self.predicted[rows], self.guesses[rows]
        )
        sample = self.sample.continued_in(population, self.labels[rows] >= 0) if self.sample else ""
        self.sample = (
            RandomSample.start(population, self.labels[rows] >= 0) if isinstance(sample, str) else sample
        )

    def label_queue(self):
        for order, count in ((self.sample.order, 10), (np.argsort(-self.guesses[self.rows]), 90)):
            chosen = self.rows[order][self.labels[self.rows[order]] < 0][:count]
            self.labels[chosen] = self.truth[chosen]

    def look(self):
        """Return whether the interval holds, and its half width. A withheld one holds, and has no width."""
        labels, predicted, guesses = (
            array[self.rows] for array in (self.labels, self.predicted, self.guesses)
        )
        is_mistake = (labels >= 0) & (labels != predicted)
        outcomes = Outcomes(labels >= 0, is_mistake, loss=is_mistake.astype(int))
        if (estimate := estimate_accuracy(self.sample, outcomes, guesses)["estimate"]) is None:
            return True, np.nan
        low, high = estimate["accuracy_interval"]
        return low - 1e-9 <= np.mean(predicted == self.truth[self.rows]) <= high + 1e-9, 50 * (high - low)

    def change(self, kind, seed):
        is_labelled, is_wrong = self.labels >= 0, self.predicted != self.truth
        if kind == "retraining":
            self.predicted[is_labelled] = self.truth[is_labelled]
        elif kind == "a new model":
            flipped = np.random.default_rng(seed).random(len(self.truth)) < 0.1
            self.predicted[flipped] = (self.predicted[flipped] + 1) % (self.truth.max() + 1)
        elif kind == "growth":
            self.rows = np.arange(len(self.truth))
        else:
            self.rows = np.flatnonzero(~(is_labelled & (is_wrong == (kind == "mistakes leave"))))
        self.open_sample()


def simulate(arrays, change, seed):
    study = Study(*arrays, seed)
    if change == "growth":  # the rows that come later hold most of the mistakes
        is_early = np.random.default_rng(seed).random(len(study.truth)) < np.where(
            study.predicted == study.truth, 0.7, 0.2
        )
        study.rows = np.flatnonzero(is_early)
    study.open_sample()
    looks = []
    for number in range(5):
        if change and number == 3:
            study.change(change, seed)
            looks.append(study.look())
        study.label_queue()
        looks.append(study.look())
    return all(held for held, _ in looks), looks[-1][1], np.isfinite(looks[-2][1])


def measure(key, change=None):
    pool = Pool(published.load(*key) if len(key) == 1 else columns.of(*key))
    signals = pool.inputs.shared(consensus.compute_signals)
    arrays = signals.predictions.key, signals.error_probability, pool.truth[np.argsort(pool.inputs.pool.ties)]
    return np.mean([simulate(arrays, change, seed) for seed in range(RUNS)], axis=0)


if __name__ == "__main__":
    keys = [(name,) for name in published.NAMES] + [("svhn-lenet5", kind) for kind in KINDS]
    with ProcessPoolExecutor() as processes:
        steady = dict(zip(map(" ".join, keys), processes.map(measure, keys), strict=True))
        changed = dict(
            zip(CHANGES, processes.map(partial(measure, ("cifar100_repvgg_a2",)), CHANGES), strict=True)
        )
    for title, table in (("pool", steady), ("change", changed)):
        lines = [
            (name, f"{held:.1%}", f"±{width:.1f}", f"{back:.0%}")
            for name, (held, width, back) in table.items()
        ]
        show((title, "held at every look", "points at the end", "given after round 4"), lines, 1)
    held = min(figures[0] for figures in (steady | changed).values())
    conclude(("the least share of runs in which every interval held, at least .93", held, held >= 0.93))
