"""Random histories of nights, growth, removal, models, failures and retries, beside the known truth.

Intervals may miss, so their misses are counted over all histories. The gate must never pass a model that is
clearly on the wrong side. DISTGINI_STATEFUL_EXAMPLES=200 runs more histories than the usual few.
"""

import os
import tempfile

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from nights import N_ROWS, TRUTH, Team, accuracy_of, having_learnt, holds, model, rows_of
from simulation import assert_is_rare

import distgini

CLEARLY = 0.015  # of the accuracy


class History(RuleBasedStateMachine):
    """A model is its outputs, and what they would be had it learnt no row of the pool."""

    def __init__(self):
        super().__init__()
        os.chdir(tempfile.mkdtemp(dir=self.folder))
        self.team = Team(self.cli, "--random-share", 0.5, "--budget", 160, "--window", 2, "--keep", 2)
        self.honest = self.team.p
        self.accepted = self.team.p, self.honest
        self.seen_by_accepted = np.zeros(N_ROWS, bool)
        self.batch_of_row = np.full(N_ROWS, -1)
        self.has_failed = False

    @initialize(n_rows=st.integers(500, 900))
    def begin(self, n_rows):
        self.team.add(n_rows)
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
        if team.p is self.accepted[0]:
            self.seen_by_accepted[team.rows] = True

        for estimate, window in ((night["estimate"], 0), (night["recent"], 2)):
            if estimate and (rows := self.covered_rows(estimate, window)) is not None:
                interval = tuple(estimate["accuracy_interval"])  # which counts once, however long it stands
                self.misses[interval] = not holds(interval, accuracy_of(self.honest, rows))
        news = night["changes"] and night["changes"]["model"]
        if news and news["verdict"] and not news["accepted"] and self.difference() is not None:
            self.verdicts.append(news["verdict"])
            assert self.difference() * (1 if news["verdict"] == "better" else -1) > -CLEARLY

    @precondition(lambda self: not self.has_failed)
    @rule(n_rows=st.integers(300, 700), share=st.sampled_from([1, 1, 0.5]))
    def label_and_grow(self, n_rows, share):
        queued = rows_of(self.team.queue.id)
        self.team.label(queued[: round(share * len(queued))])
        if self.team.rows.max() < N_ROWS - 1500:
            self.team.add(n_rows)
        self.run_a_night()

    @rule()
    def label_and_retry(self):
        self.team.label()
        self.run_a_night()

    @precondition(lambda self: len(self.team.files) > 1)
    @rule(kind=st.sampled_from(["oldest file", "labelled mistakes", "labelled rows", "any rows"]))
    def remove(self, kind):
        team = self.team
        is_wrong = team.p.argmax(axis=1) != TRUTH
        leaving = {
            "oldest file": next(iter(team.files.values())),
            "labelled mistakes": np.flatnonzero(team.is_labelled & is_wrong),
            "labelled rows": np.flatnonzero(team.is_labelled),
            "any rows": np.arange(0, N_ROWS, 13),
        }
        team.remove(leaving[kind])
        self.run_a_night()

    @rule(skill=st.sampled_from([1.7, 2.2, 2.7]), noise=st.integers(1, 1000), is_declared=st.booleans())
    def deploy_another_model(self, skill, noise, is_declared):
        self.team.p = self.honest = model(skill, noise)
        self.run_a_night(*["--trained-on", "none"] * is_declared)

    @precondition(lambda self: not self.has_failed)
    @rule(on_the_training_set=st.booleans())
    def retrain(self, on_the_training_set):
        training = distgini.open_run("nights").training_set()
        if on_the_training_set and len(training):
            training.to_csv("training.csv", index=False)
            self.team.p = having_learnt(self.honest, rows_of(training.id))
            self.run_a_night("--trained-on", "training.csv")
        elif self.team.is_labelled.any():
            self.team.p = having_learnt(self.honest, self.team.is_labelled)
            self.run_a_night()

    @rule()
    def accept_the_model(self):
        self.seen_by_accepted[:] = False
        self.run_a_night("--accept-model")

    @rule()
    def roll_back(self):
        self.team.p, self.honest = self.accepted
        self.run_a_night()

    @rule()
    def fail_a_night(self):
        good, self.team.p = self.team.p, self.team.p * np.nan
        self.team.night(status=2)
        self.team.p, self.has_failed = good, True

    @invariant()
    def the_gate_passes_nothing_that_is_wrong(self):
        team = self.team
        too_high = min(accuracy_of(self.honest, team.rows) + CLEARLY, 1)
        printed = team.check("--min-accuracy", too_high, "--not-worse", 1, passes=False)
        assert "FAIL min-accuracy" in printed
        difference = self.difference()
        if self.has_failed or (difference is not None and difference < -0.01 - CLEARLY):
            assert "FAIL not-worse" in printed
        elif team.p is self.accepted[0]:
            assert "PASS not-worse" in printed


@pytest.mark.slow
def test_random_histories(tmp_path, cli):
    History.folder, History.cli, History.misses, History.verdicts = tmp_path, staticmethod(cli), {}, []
    limits = settings(
        max_examples=int(os.environ.get("DISTGINI_STATEFUL_EXAMPLES", 10)),
        stateful_step_count=20,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(0)(History), settings=limits)
    assert len(History.misses) > 30
    assert History.verdicts
    assert_is_rare(list(History.misses.values()))
