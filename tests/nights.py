"""A team's workspace on saved outputs, driven by the command line, beside the truth about its pool."""

from pathlib import Path

import numpy as np
import pandas as pd
from support import latest, softmax, summary

CLASSES = np.array(["cat", "dog", "fox", "owl"])
N_ROWS = 6000
TRUTH = np.random.default_rng(0).integers(4, size=N_ROWS)


def model(skill=2.2, seed=0):
    """Return a model's outputs for all rows. It is 86% right by default. Models agree on what is hard."""
    shared, own = (np.random.default_rng(number).normal(size=(N_ROWS, 4)) for number in (1, seed + 2))
    return softmax(2 * (skill * np.eye(4)[TRUTH] + 0.8 * shared + 0.6 * own))


def having_learnt(p, rows):
    """Return a model that has memorised some rows, and is otherwise the same."""
    learnt = p.copy()
    learnt[rows] = 0.96 * np.eye(4)[TRUTH[rows]] + 0.01
    return learnt


def ids_of(rows):
    return [f"r{row}" for row in rows]


def rows_of(ids):
    return np.array([int(row_id[1:]) for row_id in ids], int)


def accuracy_of(p, rows):
    return np.mean(p[rows].argmax(axis=1) == TRUTH[rows])


def holds(interval, value):
    return interval[0] - 1e-9 <= value <= interval[1] + 1e-9


class Team:
    """`files` gives the rows of each file of the pool, and `p` is the model of the next night."""

    def __init__(self, cli, *options):
        self.cli, self.options = cli, options
        self.files, self.p, self.classes = {}, model(), CLASSES
        self.is_labelled = np.zeros(N_ROWS, bool)
        self._n_added = 0
        Path("pool").mkdir()
        Path("labels").mkdir()

    @property
    def rows(self):
        return np.concatenate(list(self.files.values()))

    def add(self, n_rows=1000):
        self.files[f"{self._n_added:05d}"] = np.arange(self._n_added, self._n_added + n_rows)
        self._n_added += n_rows

    def remove(self, rows):
        self.files = {name: own[~np.isin(own, rows)] for name, own in self.files.items()}
        self.files = {name: own for name, own in self.files.items() if len(own)}

    def write_pool(self):
        for file in Path("pool").iterdir():
            file.unlink()
        for name, rows in self.files.items():
            outputs = pd.DataFrame(self.p[rows], columns=self.classes).assign(id=ids_of(rows))
            outputs.to_parquet(f"pool/{name}.parquet")

    def night(self, *options, status=0):
        """Run a night, and return the summary of the latest that has finished."""
        self.write_pool()
        given = ("--probabilities", "pool", "--labels", "labels", "--out", "nights")
        self.printed = self.cli("nightly", *given, *self.options, *options, status=status)
        return summary(latest())

    @property
    def queue(self):
        return pd.read_parquet(latest() / "queue.parquet")

    def label(self, rows=None):
        """Label some rows, or the whole queue, in a new table. Return the rows."""
        rows = rows_of(self.queue.id) if rows is None else rows
        name = f"labels/{len(list(Path('labels').iterdir()))}.csv"
        if len(rows):
            pd.DataFrame({"id": ids_of(rows), "label": CLASSES[TRUTH[rows]]}).to_csv(name, index=False)
        self.is_labelled[rows] = True
        return rows

    def days(self, count):
        """Add rows, run a night and label its queue, so many times."""
        for _ in range(count):
            self.add()
            self.night()
            self.label()

    def check(self, *options, passes):
        return self.cli("check", "--run", "nights", *options, status=0 if passes else 3)
