"""A model is not flattered by the rows that it has learnt, or may have."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nights import TRUTH, Team, accuracy_of, having_learnt, holds, ids_of, model, rows_of
from support import PageClient, classifier, label, latest, summary

import distgini
from distgini.labels import trained_on


@pytest.fixture
def team(cli):
    team = Team(cli, "--random-share", 0.4, "--budget", 250)
    team.days(2)
    team.night()
    return team


def test_a_model_that_may_have_learnt_every_label_gets_a_wide_true_interval_and_advice(team):
    before = team.night()["estimate"]
    honest = team.p
    team.p = having_learnt(honest, team.is_labelled)
    assert team.night("--accept-model")["estimate"] is None
    assert "may have learnt the earlier draws" in team.printed
    assert "--trained-on" in team.printed
    team.label()
    estimate = team.night()["estimate"]
    assert estimate["rows_maybe_learnt"] == 500
    assert holds(estimate["accuracy_interval"], accuracy_of(honest, team.rows))
    assert "--trained-on" in team.printed
    assert "--trained-on" in team.check("--min-accuracy", 0.9, passes=False)

    team.add()  # rows that come after the model are clean
    team.night()
    team.label()
    assert team.night("--window", 1)["recent"]["rows_maybe_learnt"] == 0
    team.p = honest  # and the old model has its old draws back
    assert team.night()["estimate"]["sample"] > before["sample"]


def test_the_training_set_has_no_draw_and_naming_it_keeps_the_estimate(team):
    before = summary(latest())["estimate"]
    training = distgini.open_run("nights").training_set()
    assert training.row.tolist() == rows_of(training.id).tolist()
    assert len(training) == 500 - before["sample"]
    queues = pd.concat(map(pd.read_parquet, Path("nights/runs").glob("*/queue.parquet")))
    assert not set(training.id) & set(queues.id[queues.random])

    training.to_csv("training.csv", index=False)
    team.p = having_learnt(team.p, training.row)
    for options in (["--trained-on", "training.csv"], []):  # it is remembered with the model
        night = team.night(*options)
        assert night["estimate"]["accuracy_interval"] == before["accuracy_interval"]
        assert (night["changes"]["model"]["verdict"], night["changes"]["model"]["difference"]) == (None, 0)
    assert "rank with --trained-on" not in team.printed
    team.p = having_learnt(team.p, team.is_labelled)  # but not for the next model
    assert team.night()["estimate"] is None


def test_with_none_a_new_model_is_estimated_at_once_from_the_old_draws(team):
    team.p = model(1.6, seed=1)
    estimate = team.night("--trained-on", "none")["estimate"]
    assert holds(estimate["accuracy_interval"], accuracy_of(team.p, team.rows))
    assert (estimate["rows"], estimate["rows_maybe_learnt"]) == (2000, 0)
    assert np.ptp(estimate["accuracy_interval"]) < 0.16


def test_a_model_that_is_said_to_have_learnt_nothing_but_knows_every_label_gets_a_warning(team):
    team.p = model(2.4, seed=1)
    assert not any("--trained-on" in text for text in team.night("--trained-on", "none")["warnings"])
    team.p = having_learnt(team.p, team.is_labelled)
    assert any(
        "--trained-on does not name" in text for text in team.night("--trained-on", "none")["warnings"]
    )


def test_being_sure_of_the_learnt_rows_does_not_make_new_rows_look_drifted(team):
    team.p = having_learnt(team.p, team.is_labelled)
    team.add(3000)
    assert not team.night()["changes"]["drift"]["alarm"]


def test_a_new_folder_does_not_wash_the_training_away(team, cli):
    honest, team.p = team.p, having_learnt(team.p, team.is_labelled)
    team.write_pool()
    for folder in ("first", "second"):
        given = ("--probabilities", "pool", "--labels", "labels", "--random-share", 1, "--budget", 300)
        for _ in range(2):
            cli("prioritize", *given, "--out", folder)
            team.label(rows_of(pd.read_parquet(f"{folder}/queue.parquet").id))
        assert holds(summary(folder)["estimate"]["accuracy_interval"], accuracy_of(honest, team.rows))


def test_a_truth_does_not_count_the_rows_that_were_learnt():
    p, truth = classifier(1000)
    learnt = np.flatnonzero(p.argmax(axis=1) != truth)[:100]
    accuracy = np.mean(p.argmax(axis=1) == truth)
    p[learnt] = np.eye(4)[truth[learnt]]
    run = distgini.prioritize(probabilities=p, truth=truth, trained_on=learnt, out="run")
    assert run["estimate"]["accuracy_interval"] == pytest.approx([accuracy, accuracy + 0.1])
    assert "Counted against the truth" not in Path("run/report.html").read_text()
    with pytest.raises(distgini.InputError, match="got a mask"):
        distgini.prioritize(probabilities=p, trained_on=truth == 0)


@pytest.mark.parametrize(
    ("name", "content", "error"),
    [
        ("ids.txt", "r1\nr2\nr3\n", None),
        ("ids.txt", "first\n7\n8\n", None),  # which looks as if it had a header
        ("ids.csv", "weight,id\n1,r1\n2,r2\n3,r3\n4,gone\n", None),
        ("ids.csv", "id\nx1\nx2\n", "none of its ids, such as 'x1', is in the pool"),
        ("ids.csv", "a,b\nr1,r2\n", "has no column of ids"),
        ("ids.csv", "id\n", "pass --trained-on none"),
    ],
)
def test_the_file_of_ids_is_read_whole_or_refused(cli, name, content, error):
    pool = (
        pd.DataFrame(np.eye(4)[TRUTH[:50]])
        .add_prefix("p_")
        .assign(id=["first", "7", "8", *ids_of(range(47))], label=TRUTH[:50])
    )
    pool.to_csv("pool.csv", index=False)
    Path(name).write_text(content)
    given = ("prioritize", "--probabilities", "pool.csv", "--trained-on", name, "--out", "run")
    if error:
        assert error in cli(*given, status=2)
    else:
        assert "3 rows matched" in cli(*given)
        assert summary()["estimate"]["rows_maybe_learnt"] == 3


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_keras_opens_a_model_with_the_record_in_it(digits, suffix):
    import keras

    network, path, keys = (
        keras.saving.load_model(digits.model),
        Path(f"m{suffix}"),
        np.array([3, 2**63], np.uint64),
    )
    network.save(path)
    location = trained_on.Location.parse(str(path))
    assert trained_on.read_record(location) is None
    path.write_bytes(trained_on.with_record(path.read_bytes(), suffix, keys))
    assert trained_on.read_record(location).tolist() == keys.tolist()
    for old, new in zip(network.get_weights(), keras.saving.load_model(path).get_weights(), strict=True):
        np.testing.assert_array_equal(old, new)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_retrain_keeps_the_draws_out_and_its_model_carries_what_it_has_learnt(digits, cli):
    np.save("x.npy", digits.x)
    given = ("--model", digits.model, "--inputs", "x.npy")
    cli("prioritize", *given, "--method", "adaptive", "--random-share", 0.5, "--out", "run")
    queue = pd.read_parquet("run/queue.parquet")
    queue.assign(label=digits.y[queue.row])[["id", "label"]].to_csv("table.csv", index=False)
    with PageClient() as page:
        label(page, digits.y, 100)
    retrain = ("retrain", *given, "--train", digits.train, "--epochs", 1, "--workers", 1, "--out", "better")
    cli(*retrain, "--labels", "run/labels", "--train-on-sample")
    assert summary("better")["rows_t"] == len(pd.read_csv("better/trained-on.csv")) == 100
    # A table carries no record, and the draws in it are recognised only roughly.
    for labels, fewest in (("table.csv", 30), ("run/labels", 50)):
        assert "kept out of training" in cli(*retrain, "--labels", labels)
        results = summary("better")
        assert fewest <= results["rows_held_out"] == results["rows_v"] == 100 - results["rows_t"] < 80
    assert set(pd.read_csv("better/trained-on.csv").id) == set(distgini.open_run("run").training_set().id)

    shutil.copy("better/best.keras", "deployed.keras")
    cli("prioritize", "--model", "deployed.keras", "--inputs", "x.npy", "--out", "run")
    estimate = summary()["estimate"]
    assert (estimate["sample"], estimate["training_is_known"]) == (results["rows_held_out"], True)
    assert 0 < estimate["rows_maybe_learnt"] <= results["rows_t"]
