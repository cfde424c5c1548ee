"""The verdict on a workspace's new model, and the gate against the accepted one."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from nights import CLASSES, TRUTH, Team, accuracy_of, having_learnt, holds, model, rows_of
from support import PageClient, eventually, label, latest

import distgini

AGAINST_ACCEPTED = ("--not-worse", 1, "--max-regressions", 5)


@pytest.fixture
def team(cli):
    """Its first 300 labels were chosen for the accepted model's mistakes, which favours any other."""
    team = Team(cli, "--budget", 300)
    team.add(4000)
    team.night()
    team.label()
    return team


def test_a_worse_model_is_called_worse_until_it_is_rolled_back_or_accepted(team):
    old, worse = team.p, model(1.7, seed=1)
    team.p = worse
    news = team.night("--trained-on", "none")["changes"]["model"]
    assert news["fixed"] > 0.5 * news["broken"]
    assert (news["verdict"], news["is_new"], news["accepted"]) == (None, True, False)
    assert 0 < news["labels_needed"] < 600
    assert "There is no verdict yet" in team.printed
    assert "more labels" in team.check("--not-worse", 1, passes=False)
    queued = rows_of(team.queue.id)
    assert team.queue.random.all()
    assert (old[queued].argmax(axis=1) != worse[queued].argmax(axis=1)).all()

    team.label()
    difference = accuracy_of(worse, team.rows) - accuracy_of(old, team.rows)
    for _ in range(2):  # it stays when the accepted model's night is pruned, and the pool grows
        news = team.night("--keep", 1, "--prometheus", "night.prom")["changes"]["model"]
        assert (news["verdict"], news["is_new"], news["labels_needed"]) == ("worse", False, 0)
        assert holds(news["difference_interval"], difference)
        assert "random" not in team.queue
        assert team.check(*AGAINST_ACCEPTED, passes=False).count("FAIL") == 2
        team.add(500)
    assert "The new model is worse than the accepted one" in (latest() / "report.html").read_text()
    assert (
        "distgini_model_worse{" in Path("night.prom").read_text().split(" 1\n# HELP distgini_predictions")[0]
    )

    team.p = old
    assert team.night()["changes"]["model"]["accepted"]
    team.check(*AGAINST_ACCEPTED, passes=True)
    team.p = worse
    assert team.night()["changes"]["model"]["verdict"] == "worse"
    assert team.night("--accept-model")["changes"]["model"]["accepted"]
    team.check(*AGAINST_ACCEPTED, passes=True)
    assert team.night()["changes"]["model"] is None


def test_the_page_draws_for_the_verdict_and_the_gate_takes_its_labels_at_once(team):
    team.p = model(2.8, seed=1)
    team.night("--trained-on", "none")
    team.check("--not-worse", 0, passes=False)
    with PageClient("nights", random_share=0) as page:
        assert label(page, TRUTH, 100) == team.queue.row[:100].tolist()
        eventually(lambda: "is better than the accepted one" in page.status["verdict"], "the verdict", 20)
    assert "rules out a loss" in team.check("--not-worse", 0, passes=True)
    assert len(distgini.open_run("nights").training_set()) == 300  # these draws are not for training either


def test_a_verdict_stays_when_its_rows_have_left_and_a_share_for_the_accuracy_is_kept(team):
    team.p = model(1.6, seed=1)
    team.add(1000)
    team.night("--random-share", 0.2, "--trained-on", "none")
    assert 10 <= np.sum(rows_of(team.queue.id) >= 4000) <= 20  # its part of the 60 draws for the accuracy
    team.label()
    verdict = team.night()["changes"]["model"]
    team.remove(np.arange(4000))
    later = team.night()["changes"]["model"]
    assert (later["verdict"], later["difference"]) == ("worse", verdict["difference"])
    assert "a loss of 1 point or more" in team.check("--not-worse", 1, passes=False)


@pytest.mark.parametrize("fault", ["replaced pool", "renamed classes", "broken outputs", "failed night"])
def test_the_gate_fails_while_it_cannot_tell_and_passes_again_once_the_cause_is_gone(team, fault):
    team.night()
    team.check(*AGAINST_ACCEPTED, passes=True)
    files, p, good_night = dict(team.files), team.p, latest()
    if fault == "replaced pool":
        team.remove(team.rows[1:])
        team.add(2000)
    elif fault == "renamed classes":
        team.classes = np.char.add(CLASSES, "s")
    else:
        team.p = p[::-1] * (np.nan if fault == "failed night" else 1)
    for _ in range(2):  # a second try changes nothing
        team.night(status=2 if fault == "failed night" else 0)
        assert team.check(*AGAINST_ACCEPTED, passes=False).count("FAIL") == 2
    team.cli("check", "--run", good_night, *AGAINST_ACCEPTED)
    team.files, team.p, team.classes = files, p, CLASSES
    team.night()
    team.check(*AGAINST_ACCEPTED, passes=True)


def test_deleting_the_record_does_not_accept_a_model(team):
    team.p = model(1.6, seed=1)
    team.night()
    shutil.rmtree("nights/labels")
    team.check("--not-worse", 1, passes=False)
    team.night()
    assert "is lost" in team.printed
    assert "is lost" in team.check("--not-worse", 1, passes=False)
    team.night("--accept-model")
    assert "nothing to compare" in team.check("--not-worse", 1, passes=True)


@pytest.mark.parametrize("gone", ["the last night", "the pointer", "every night", "the workspace"])
def test_the_accepted_model_outlasts_the_nights(team, gone):
    team.p = model(1.6, seed=1)
    team.night("--trained-on", "none")
    team.label()
    team.night()
    options = []
    if gone == "the pointer":
        Path("nights/latest.json").unlink()
    elif gone == "the workspace":
        Path("nights").rename("old")
        options = ["--labels", "old/labels"]
    else:
        shutil.rmtree(latest() if gone == "the last night" else "nights/runs")
    assert team.night(*options)["changes"]["model"]["verdict"] == "worse"
    team.check("--not-worse", 1, passes=False)


def test_a_count_of_regressions_needs_labels_for_enough_of_the_changed_rows(team):
    surest = np.argsort(-team.p[:4000].max(axis=1))[:1000]
    team.p = team.p.copy()
    team.p[surest] = np.roll(team.p[surest], 1, axis=1)
    team.label(surest[:3])
    team.night()
    assert "too few to tell" in team.check("--max-regressions", 5, passes=False)


def test_a_worse_model_cannot_pass_by_learning_the_rows_that_showed_it(team):
    team.p = model(1.7, seed=1)
    team.night("--trained-on", "none", "--budget", 2000)
    team.label()
    team.p = having_learnt(team.p, team.is_labelled)
    assert team.night()["changes"]["model"]["verdict"] is None
    team.check("--not-worse", 1, passes=False)


def test_labels_of_most_disputed_rows_give_a_verdict_without_a_draw(team):
    old, team.p = team.p, model(1.2, seed=1)
    disputed = np.flatnonzero((old.argmax(axis=1) != team.p.argmax(axis=1))[:4000])
    team.label(disputed[20:])
    news = team.night("--trained-on", "none")["changes"]["model"]
    assert (news["verdict"], news["sample"]) == ("worse", 0)
    assert holds(news["difference_interval"], news["difference"])


def test_a_model_that_breaks_only_a_few_rows_of_the_truth_is_another_model(cli):
    p = model()
    few = np.flatnonzero((p.argmax(axis=1) == TRUTH) & (p.max(axis=1) > 0.9))[:3]
    for _ in range(2):
        np.savez("p.npz", p=p, y=TRUTH)
        cli("nightly", "--probabilities", "p.npz", "--out", "nights")
        p[few] = np.roll(p[few], 1, axis=1)
    assert "3 regressions" in cli("check", "--run", "nights", "--max-regressions", 2, status=3)


def test_the_accuracy_of_old_batches_does_not_pass_a_new_one(cli):
    team = Team(cli, "--random-share", 1, "--budget", 300)
    team.days(1)
    team.night()
    team.check("--min-accuracy", 0.7, passes=True)
    team.add()
    team.night()
    printed = team.check("--min-accuracy", 0.7, passes=False)
    assert "1,000 rows in batches that have no labelled draw" in printed
    assert "Label the queue first" in printed
    team.label()
    team.night()
    team.check("--min-accuracy", 0.7, "--window", 1, passes=True)


def test_between_two_runs_the_draws_for_the_accuracy_tell_the_difference(cli):
    baseline = distgini.prioritize(probabilities=model(), random_share=1, budget=1500, out="baseline")
    baseline.add_labels(baseline.queue.id, TRUTH[baseline.queue.row])
    for skill, status in ((2.6, 0), (1.9, 3)):
        distgini.prioritize(
            probabilities=model(skill), labels="baseline/labels", trained_on=[], out=f"{skill}"
        )
        assert "random labels" in cli(
            "check", "--run", skill, "--baseline", "baseline", "--not-worse", 1, status=status
        )
    assert "--not-worse needs a --baseline" in cli("check", "--run", "baseline", "--not-worse", 1, status=2)
