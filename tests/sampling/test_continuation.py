"""Each batch keeps its draws while the pool grows and shrinks, and only draws are called a sample."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nights import CLASSES, TRUTH, Team, accuracy_of, holds, model, rows_of
from support import PageClient, classifier, label, latest, ranking, summary

import distgini


@pytest.fixture
def team(cli):
    """Two batches, each with 100 labelled draws and 100 other labels."""
    team = Team(cli, "--random-share", 0.5, "--budget", 200)
    team.days(2)
    return team


def assert_holds(estimate, team, rows, n_draws):
    assert estimate["rows"] == len(rows)
    assert n_draws <= estimate["sample"] < 1.4 * n_draws  # the order passes over some other labels
    assert holds(estimate["accuracy_interval"], accuracy_of(team.p, rows))
    assert np.ptp(estimate["accuracy_interval"]) < 0.18


def test_growth_keeps_the_draws_and_the_new_batch_is_named_until_it_has_its_own(team):
    team.add(500)
    night = team.night("--window", 2)
    assert_holds(night["estimate"], team, np.arange(2000), 200)
    assert_holds(night["recent"], team, np.arange(1000, 2000), 100)
    assert [batch["rows"] for batch in night["estimate"]["batches_left_out"]] == [500]
    assert "On 2,000 of 2,500 rows" in team.printed
    assert "It leaves out 500 rows that came at" in team.printed
    assert np.sum(rows_of(team.queue.id[team.queue.random]) >= 2000) > 50  # so that it catches up

    team.label()
    night = team.night("--window", 1)
    assert_holds(night["estimate"], team, np.arange(2500), 300)
    assert (night["recent"]["rows"], night["estimate"]["batches_left_out"]) == (500, [])
    last = json.loads((latest() / "history.json").read_text())["nights"][-1]
    assert last["recent_interval"] == night["recent"]["accuracy_interval"]
    assert "Accuracy of the recent batches" in (latest() / "report.html").read_text()


def test_a_removed_file_or_stretch_keeps_the_other_draws_and_brings_its_own_back(team):
    whole, files = team.night()["estimate"], dict(team.files)
    team.remove(np.arange(1300))
    assert_holds(team.night()["estimate"], team, np.arange(1300, 2000), 60)
    team.files = files
    assert team.night()["estimate"] == whole


def test_rows_that_leave_at_random_keep_the_draws(team):
    team.remove(np.random.default_rng(1).choice(2000, 200, replace=False))
    assert_holds(team.night()["estimate"], team, team.rows, 165)


@pytest.mark.parametrize("leaving", ["labelled mistakes", "labelled right rows", "unlabelled mistakes"])
def test_rows_that_leave_for_their_labels_end_the_draws_of_their_batch_alone(team, leaving):
    is_wrong = team.p.argmax(axis=1) != TRUTH
    does_leave = (team.is_labelled != leaving.startswith("un")) & (is_wrong == leaving.endswith("mistakes"))
    team.remove(np.flatnonzero(does_leave[:1000]))
    assert_holds(team.night()["estimate"], team, np.arange(1000, 2000), 100)
    team.label()
    assert_holds(team.night()["estimate"], team, team.rows, 200)


def test_labels_that_were_picked_by_hand_are_no_sample(cli):
    team = Team(cli)
    team.add()
    team.night()
    team.label(np.flatnonzero((team.p.argmax(axis=1) == TRUTH)[:1000]))  # 86% of any order's start
    night = team.night("--random-share", 0.5)
    assert night["estimate"] is None
    assert "None of the labels so far is a random sample" in night["estimate_withheld"]
    team.check("--min-accuracy", 0.9, passes=False)


def test_a_truth_with_a_few_gaps_gives_tight_bounds(cli):
    p, truth = classifier(1000)
    np.savez("p.npz", p=p, y=np.r_[[-1] * 5, truth[5:]])
    cli("prioritize", "--probabilities", "p.npz", "--out", "run")
    n_right = np.sum((p.argmax(axis=1) == truth)[5:])
    estimate = summary()["estimate"]
    assert estimate["accuracy_interval"] == pytest.approx([n_right / 1000, (n_right + 5) / 1000])
    assert estimate["sample"] == 0
    cli("check", "--run", "run", "--min-accuracy", n_right / 1000)
    cli("check", "--run", "run", "--min-accuracy", (n_right + 1) / 1000, status=3)


@pytest.mark.parametrize("method", ["deepgini", "entropy", "random"])
def test_any_method_draws_once_a_share_is_given_and_keeps_its_order_otherwise(method):
    p, truth = classifier(2000)
    plain = distgini.prioritize(probabilities=p, method=method, out="plain")
    assert "random" not in plain.queue
    assert "random" not in distgini.rank(method, p)
    run = distgini.prioritize(probabilities=p, method=method, random_share=0.1, out="run")
    assert np.flatnonzero(run.ranking.random).tolist() == list(range(9, 100, 10))
    assert run.ranking.score.is_monotonic_decreasing
    drawn = run.ranking.id[run.ranking.random]
    assert (
        run.ranking.id[~run.ranking.random].tolist()
        == plain.ranking.id[~plain.ranking.id.isin(drawn)].tolist()
    )
    assert distgini.rank(method, p, random_share=0.1).row.tolist() == run.ranking.row.tolist()
    run.add_labels(run.queue.id, truth[run.queue.row])
    assert 10 <= run.estimate["sample"] < 15


def test_the_draws_survive_a_new_folder_and_another_order_of_the_classes(cli):
    team = Team(cli, "--random-share", 0.5, "--budget", 200)
    team.days(1)
    estimate = team.night()["estimate"]
    cli("prioritize", "--probabilities", "pool", "--labels", "labels", "--out", "new folder")
    assert_holds(summary("new folder")["estimate"], team, team.rows, 100)
    team.p, team.classes = team.p[:, ::-1], CLASSES[::-1]
    night = team.night()
    assert (night["estimate"], night["changes"]["model"]) == (estimate, None)


def test_the_pages_draws_count_in_later_runs_although_the_run_drew_none(cli):
    p, truth = classifier(2000)
    np.save("p.npy", p)
    cli("prioritize", "--probabilities", "p.npy", "--out", "run")
    with PageClient(random_share=0.03) as page:
        label(page, truth, 100)
    cli("prioritize", "--probabilities", "p.npy", "--out", "run", "--seed", 5)
    assert 3 <= summary()["estimate"]["sample"] <= 5


def test_skipped_draws_take_only_a_few_places_in_the_next_queue(cli):
    team = Team(cli, "--random-share", 1, "--budget", 400)
    team.add()
    team.night()
    queued = rows_of(team.queue.id)
    team.label(np.delete(queued, slice(0, None, 5)))
    team.night("--budget", 40)
    assert np.isin(rows_of(team.queue.id), queued).sum() == 10


def test_many_skipped_draws_widen_the_interval_but_the_others_still_count(cli):
    team = Team(cli, "--random-share", 1, "--budget", 60)
    team.add()
    team.night()
    team.label(rows_of(team.queue.id)[1::2])
    estimate = team.night()["estimate"]
    assert (estimate["sample"], estimate["draws_skipped"]) == (30, 30)
    assert "wider for 30 skipped draws" in team.printed


def test_a_single_draw_does_not_set_the_estimate(cli):
    team = Team(cli, "--random-share", 1)
    team.add()
    team.night()
    team.label(rows_of(team.queue.id)[:1])
    assert team.night()["estimate"]["accuracy"] == pytest.approx(accuracy_of(team.p, team.rows), abs=0.07)


def test_a_file_whose_ids_start_again_holds_new_rows_whose_old_labels_prove_nothing(team):
    team.night()
    team.p = np.r_[team.p[:1000], model()[3000:4000], team.p[2000:]]
    night = team.night()
    assert "1,000 rows are unrelated" in team.printed
    assert (night["changes"]["drift"]["rows"], night["changes"]["model"]) == (1000, None)
    assert_holds(night["estimate"], team, np.arange(1000), 100)
    run = distgini.open_run("nights")
    assert max(rows_of(run.training_set().id).max(), rows_of(run.results.id).max()) < 1000


def test_a_damaged_record_costs_the_draws_but_no_label_and_no_night(team):
    record = Path("nights/labels/.samples/pool.arrow")
    record.write_bytes(record.read_bytes()[:-100])
    night = team.night()
    assert "is damaged" in team.printed
    assert (night["rows_labelled"], len(ranking(latest())), night["changes"]["drift"]["rows"]) == (
        400,
        1600,
        0,
    )
    team.label()
    assert holds(team.night()["estimate"]["accuracy_interval"], accuracy_of(team.p, team.rows))


def test_a_comparison_with_a_second_opinion_begins_again_for_a_model_that_may_have_learnt(cli):
    team = Team(cli, "--method", "disagreement", "--second-opinion", "other.parquet", "--budget", 200)
    team.add(3000)
    other = model(1.6, seed=1)
    ids = [f"r{row}" for row in team.rows]
    pd.DataFrame(other[team.rows], columns=CLASSES).assign(id=ids).to_parquet("other.parquet")
    difference = accuracy_of(team.p, team.rows) - accuracy_of(other, team.rows)
    team.night()
    rows = team.label()
    assert holds(team.night()["comparison"][0]["difference_interval"], difference)

    team.p[rows] = 0.96 * np.eye(4)[TRUTH[rows]] + 0.01
    assert team.night("--accept-model")["comparison"][0]["difference"] is None
    assert "A new random sample began" in team.printed
    team.label()
    assert holds(team.night()["comparison"][0]["difference_interval"], difference)
