"""The drift alarm, over real nights."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families
from scipy.stats import ks_2samp
from support import classifier, latest, save_onnx, summary

NIGHT = ("nightly", "--probabilities", "pool", "--out", "nights", "--prometheus", "night.prom")
CHECK = ("check", "--run", "nights")


def add_rows(number, n_rows=1000, skill=2.2, bad_camera=None):
    Path("pool").mkdir(exist_ok=True)
    p, cameras = classifier(n_rows, skill, seed=number)[0], np.array(list("abcdefgh"))[np.arange(n_rows) % 8]
    p = np.where((cameras == bad_camera)[:, None], classifier(n_rows, 1.0, seed=number)[0], p)
    np.savez(f"pool/{number}.npz", p=p, camera=cameras)


@pytest.fixture
def night(cli):
    def run(*options):
        cli(*NIGHT, *options)
        changes = summary(latest())["changes"]
        return changes and changes["drift"]

    return run


def metrics():
    families = text_string_to_metric_families(Path("night.prom").read_text())
    return {sample.name: sample.value for family in families for sample in family.samples}


def test_drifted_nights_keep_alarming_until_they_are_accepted(night, cli):
    add_rows(0, 3000)
    assert night() is None
    assert "not tested" in cli(*CHECK, "--no-drift", status=3)
    add_rows(1)
    assert not night()["alarm"]
    assert "PASS no-drift: No drift in 1,000 new rows" in cli(*CHECK, "--no-drift")
    for number in (2, 3):
        add_rows(number, 5000, skill=1.6)
        tested = night("--keep", 1)
        assert (tested["alarm"], tested["rows"], tested["reference_rows"]) == (True, 5000, 4000)
        assert set(pd.read_csv(latest() / "drift.csv").file) == {f"{number}.npz"}
    assert not night()["alarm"]  # but a second try does not wash the alarm away
    assert metrics()["distgini_drift_alarm"] == 1
    cli(*CHECK, "--no-drift", status=3)
    night("--accept-drift")
    add_rows(4, skill=1.6)
    assert not night("--keep", 1)["alarm"]
    assert metrics()["distgini_drift_alarm"] == 0
    history = json.loads((latest() / "history.json").read_text())["nights"]
    assert [entry["drift_alarm"] for entry in history] == [False, False, True, True, False, False, False]
    assert len(list(Path("nights/runs").iterdir())) == 1
    assert (latest() / "report.html").read_text().count('<circle class="alarm"') == 4  # in two charts


def test_a_small_but_certain_change_is_no_alarm(night):
    add_rows(0, 25_000)
    night()
    add_rows(1, 25_000, skill=2.15)
    confidences = [np.load(f"pool/{number}.npz")["p"].max(axis=1) for number in (0, 1)]
    assert ks_2samp(*confidences).pvalue < 1e-4
    assert not night()["alarm"]


def test_the_alarm_names_the_slice_and_lists_its_rows(night):
    add_rows(0, 3000)
    night()
    add_rows(1, bad_camera="c")
    assert [(entry["column"], entry["value"]) for entry in night()["slices"]] == [("camera", "c")]
    assert set(pd.read_csv(latest() / "drift.csv").camera) == {"c"}


def test_small_nights_add_up_before_they_are_trusted(night):
    add_rows(0, 3000)
    night()
    alarms = []
    for number in range(1, 5):
        add_rows(number, 15, skill=1.2)
        alarms.append(night()["alarm"])
    assert not alarms[0]
    assert any(alarms)


def test_small_quiet_nights_join_the_reference_only_once_they_have_200_rows(night):
    """Each may have drifted too little for its size to show, and would then spoil the reference."""
    add_rows(0)
    night()
    tested = []
    for number in range(1, 5):
        add_rows(number, 80)
        figures = night()
        tested.append((figures["rows_tested"], figures["reference_rows"]))
    assert tested == [(80, 1000), (160, 1000), (240, 1000), (80, 1240)]


def test_a_named_reference_is_a_file_or_a_run(night, cli):
    np.save("healthy.npy", classifier(2000, seed=9)[0])
    cli("prioritize", "--probabilities", "healthy.npy", "--out", "healthy")
    add_rows(0, skill=1.6)
    assert night("--reference", "healthy.npy")["alarm"]
    add_rows(1)
    assert not night("--reference", "healthy")["alarm"]
    add_rows(2, skill=1.6)
    assert night("--reference", "healthy")["alarm"]


@pytest.mark.usefixtures("ray_running")
def test_features_show_a_drift_that_the_outputs_hide(cli):
    save_onnx(
        "m.onnx",
        "g (float[N,3] x) => (float[N,2] p) <float[3,2] w = {1, 0, 0, 1, 0, 0}> "
        "{ h = Tanh(x) z = MatMul(h, w) p = Softmax(z) }",
    )
    Path("pool").mkdir()
    for number, offset in enumerate([0, 0, 2]):
        np.save(f"pool/{number}.npy", np.random.default_rng(number).normal([0, 0, offset], size=(500, 3)))
        cli("nightly", "--model", "m.onnx", "--inputs", "pool", "--out", "nights", "--method", "diverse")
        if number:
            signals = summary(latest())["changes"]["drift"]["signals"]
            assert [figure["alarm"] for figure in signals.values()] == [False, False, bool(offset)]
