"""Random histories of nights, growth, removal, models, failures and retries, beside the known truth.

Intervals may miss, so their misses are counted over all histories. The gate must never pass a model that is
clearly on the wrong side. DISTGINI_STATEFUL_EXAMPLES=200 runs more histories than the usual few. Each
follows from its seed alone, so that no run of the suite meets bad luck that another did not.
"""

import os
import random
from contextlib import chdir

import numpy as np
import pytest
from nights import N_ROWS, TRUTH, Team, accuracy_of, having_learnt, holds, model, rows_of
from simulation import assert_is_rare

import distgini

CLEARLY = 0.015  # of the accuracy


class History:
    """A model is its outputs, and what they would be had it learnt no row of the pool."""

    def __init__(self, cli, seed):
        self.random = random.Random(seed)
        self.misses, self.verdicts = {}, []
        self.team = Team(cli, "--random-share", 0.5, "--budget", 160, "--window", 2, "--keep", 2)
        self.honest = self.team.p
        self.accepted = self.team.p, self.honest
        self.seen_by_accepted = np.zeros(N_ROWS, bool)
        self.batch_of_row = np.full(N_ROWS, -1)
        self.has_failed = False
        self.team.add(self.random.randint(500, 900))
        self.run_a_night()

    def covered_rows(self, estimate, window):
        """Work out the rows of an estimate from the sizes of the batches that it says it leaves out."""
        rows = self.team.rows
        batches = np.unique(self.batch_of_row[rows])[-window:]
        sizes = [np.sum(self.batch_of_row[rows] == batch) for batch in batches]
        left_out = [batch["rows"] for batch in estimate["batches_left_out"]]
        if len(set(sizes)) < len(sizes) and left_out:
            return None
        covered = rows[np.isin(self.batch_of_row[rows], batches[~np.isin(sizes, left_out)])]
        assert len(covered) == estimate["rows"]
        return covered

    def difference(self):
        rows = self.team.rows
        shared = rows[self.seen_by_accepted[rows]]
        return (
            accuracy_of(self.honest, shared) - accuracy_of(self.accepted[1], shared) if len(shared) else None
        )

    def run_a_night(self, *options):
        team = self.team
        night = team.night(*options)
        self.has_failed = False
        self.batch_of_row[team.rows[self.batch_of_row[team.rows] < 0]] = self.batch_of_row.max() + 1
        if "--accept-model" in options:
            self.accepted = team.p, self.honest
        # Saved outputs are recognised as the accepted model's only by rows that it has seen.
        is_first = not self.seen_by_accepted.any()
        if team.p is self.accepted[0] and (is_first or self.seen_by_accepted[team.rows].any()):
            self.seen_by_accepted[team.rows] = True

        for estimate, window in ((night["estimate"], 0), (night["recent"], 2)):
            if estimate and (rows := self.covered_rows(estimate, window)) is not None:
                interval = tuple(estimate["accuracy_interval"])  # which counts once, however long it stands
                self.misses[interval] = not holds(interval, accuracy_of(self.honest, rows))
        news = night["changes"] and night["changes"]["model"]
        if news and news["verdict"] and not news["accepted"] and self.difference() is not None:
            self.verdicts.append(news["verdict"])
            assert self.difference() * (1 if news["verdict"] == "better" else -1) > -CLEARLY

    def label_and_grow(self):
        share = self.random.choice([1, 1, 0.5])
        queued = rows_of(self.team.queue.id)
        self.team.label(queued[: round(share * len(queued))])
        if self.team.rows.max() < N_ROWS - 1500:
            self.team.add(self.random.randint(300, 700))
        self.run_a_night()

    def label_and_retry(self):
        self.team.label()
        self.run_a_night()

    def remove(self):
        team = self.team
        is_wrong = team.p.argmax(axis=1) != TRUTH
        leaving = {
            "oldest file": next(iter(team.files.values())),
            "labelled mistakes": np.flatnonzero(team.is_labelled & is_wrong),
            "labelled rows": np.flatnonzero(team.is_labelled),
            "any rows": np.arange(0, N_ROWS, 13),
        }
        if len(team.files) > 1:
            team.remove(self.random.choice(list(leaving.values())))
        self.run_a_night()

    def deploy_another_model(self):
        self.team.p = self.honest = model(self.random.choice([1.7, 2.2, 2.7]), self.random.randint(1, 1000))
        self.run_a_night(*self.random.choice([[], ["--trained-on", "none"]]))

    def retrain(self):
        training = distgini.open_run("nights").training_set()
        if self.random.random() < 0.5 and len(training):
            training.to_csv("training.csv", index=False)
            self.team.p = having_learnt(self.honest, rows_of(training.id))
            self.run_a_night("--trained-on", "training.csv")
        elif self.team.is_labelled.any():
            self.team.p = having_learnt(self.honest, self.team.is_labelled)
            self.run_a_night()

    def accept_the_model(self):
        self.seen_by_accepted[:] = False
        self.run_a_night("--accept-model")

    def roll_back(self):
        self.team.p, self.honest = self.accepted
        self.run_a_night()

    def fail_a_night(self):
        good, self.team.p = self.team.p, self.team.p * np.nan
        self.team.night(status=2)
        self.team.p, self.has_failed = good, True

    def check_the_gate(self):
        team = self.team
        too_high = min(accuracy_of(self.honest, team.rows) + CLEARLY, 1)
        printed = team.check("--min-accuracy", too_high, "--not-worse", 1, passes=False)
        assert "FAIL min-accuracy" in printed
        difference = self.difference()
        if self.has_failed or (difference is not None and difference < -0.01 - CLEARLY):
            assert "FAIL not-worse" in printed
        elif team.p is self.accepted[0] and difference is not None:
            assert "PASS not-worse" in printed

    def step(self):
        steps = [self.label_and_grow, self.label_and_retry, self.remove, self.deploy_another_model]
        steps += [self.retrain, self.accept_the_model, self.roll_back, self.fail_a_night]
        [step] = self.random.choices(steps, weights=[5, 3, 2, 2, 2, 1, 1, 1])
        step()
        self.check_the_gate()


@pytest.mark.slow
def test_random_histories(tmp_path, cli):
    misses, verdicts = [], []
    for seed in range(int(os.environ.get("DISTGINI_STATEFUL_EXAMPLES", 8))):
        (tmp_path / str(seed)).mkdir()
        with chdir(tmp_path / str(seed)):
            history = History(cli, seed)
            for _ in range(20):
                history.step()
        misses += history.misses.values()
        verdicts += history.verdicts
    assert len(misses) > 50
    assert set(verdicts) == {"better", "worse"}
    assert_is_rare(misses)
