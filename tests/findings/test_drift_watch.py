"""The drift alarm, over real nights."""

import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from drifting_pool import CHECK, add_rows, metrics, run_night
from scipy.stats import ks_2samp
from support import classifier, latest, save_onnx, summary


@pytest.fixture
def night(cli):
    return partial(run_night, cli)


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


def test_a_retry_does_not_pass_rows_that_could_not_be_tested(night, cli):
    add_rows(0)
    night()
    add_rows(1, 10, skill=0.5)
    for _ in range(3):
        night()
        assert "10 new rows" in cli(*CHECK, "--no-drift", status=3)
    night("--accept-drift")
    cli(*CHECK, "--no-drift")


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


def shown(cli):
    """Return what the latest night shows of its alarm: the sentences, the list, the cards and the gauges."""
    sentences = cli(*CHECK, "--no-drift", status=3).partition("What moved")[2]
    cards = re.search(r'id="drift".*?(<ul.*?</ul>)', (latest() / "report.html").read_text(), re.DOTALL)[1]
    gauges = [
        line for line in Path("night.prom").read_text().splitlines() if line.startswith("distgini_drift")
    ]
    assert sentences
    return sentences, (latest() / "drift.csv").read_text(), cards, gauges


def change_the_model(*numbers):
    for number in numbers:
        arrays = dict(np.load(f"pool/{number}.npz"))
        sharper = arrays["p"] ** 2
        np.savez(f"pool/{number}.npz", **arrays | {"p": sharper / sharper.sum(axis=1, keepdims=True)})


def test_an_alarm_stays_with_what_it_showed_until_a_healthy_night(night, cli):
    add_rows(0)
    night()
    add_rows(1, bad_camera="c")
    raised = night()
    at_first = shown(cli)
    assert "camera = c" in at_first[0]

    for number, n_rows in ((2, 10), (3, 50)):  # too few to test, and too few to trust
        add_rows(number, n_rows)
        assert night("--keep", 1)["earlier_alarm"]["slices"] == raised["slices"]
        assert shown(cli) == at_first
    Path("pool/1.npz").unlink()
    change_the_model(0, 2, 3)
    night("--keep", 1)
    assert summary(latest())["changes"]["model"]
    assert shown(cli) == at_first

    add_rows(4)
    change_the_model(4)
    assert "earlier_alarm" not in night()
    cli(*CHECK, "--no-drift")
    assert not (latest() / "drift.csv").exists()


def test_drifted_rows_do_not_become_the_reference_when_a_new_model_finds_no_healthy_ones(night, cli):
    add_rows(0)
    night()
    add_rows(1, skill=1.5)
    night()
    Path("pool/0.npz").unlink()
    change_the_model(1)
    for number in (2, 3):
        add_rows(number, skill=1.5)
        change_the_model(number)
        night()
        assert "No healthy rows are left" in cli(*CHECK, "--no-drift", status=3)
    night("--accept-drift")
    cli(*CHECK, "--no-drift")


def test_an_alarm_against_a_named_reference_stays_through_a_retry(night, cli):
    np.save("healthy.npy", classifier(1000, seed=9)[0])
    add_rows(0, skill=1.5)
    night("--reference", "healthy.npy")
    at_first = shown(cli)
    night("--reference", "healthy.npy")
    assert shown(cli) == at_first
    add_rows(1)
    night("--reference", "healthy.npy")
    cli(*CHECK, "--no-drift")


def test_naming_the_drifted_rows_as_the_reference_does_not_end_their_alarm(night, cli):
    add_rows(0)
    night()
    add_rows(1, skill=1.5)
    night()
    add_rows(2, skill=1.5)
    assert not night("--reference", "pool/1.npz")["alarm"]
    assert "still unlike the workspace's own" in cli(*CHECK, "--no-drift", status=3)


def test_rows_without_the_column_that_raised_an_alarm_do_not_end_it(night, cli):
    add_rows(0)
    night()
    add_rows(1, bad_camera="c")
    night()
    Path("pool").rename("earlier")
    Path("pool").mkdir()
    np.save("pool/2.npy", classifier(1000, seed=2)[0])
    night()
    assert "The column camera raised it" in cli(*CHECK, "--no-drift", status=3)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_views_show_attacked_rows_and_a_night_without_views_does_not_end_their_alarm(cli):
    """The model adds an image's brightness to its stripes, which a shift reverses and a blur removes."""
    stripes = np.resize([1.0, -1.0], (8, 8, 1))
    weights = ", ".join(f"{weight}, 0" for weight in (1 + stripes).ravel() / 16)
    save_onnx(
        "m.onnx",
        f"g (float[N,8,8,1] x) => (float[N,2] p) <float[64,2] w = {{{weights}}}> "
        "{ flat = Flatten(x) z = MatMul(flat, w) p = Softmax(z) }",
    )

    def save_images(path, seed, attacked_share):
        rng = np.random.default_rng(seed)
        patterns = np.where(np.arange(400)[:, None, None, None] < 400 * attacked_share, stripes, 1)
        images = rng.normal(size=(400, 1, 1, 1)) * patterns + rng.normal(0, 0.05, (400, 8, 8, 1))
        np.save(path, images.astype(np.float32))

    def run(out, method, *options):
        model = ("--model", "m.onnx", "--inputs", "pool", "--prometheus", "night.prom")
        cli("nightly", *model, "--out", out, "--method", method, *options)
        return summary(latest(out))["changes"]

    Path("pool").mkdir()
    save_images("pool/0.npy", 0, 0)
    run("nights", "deepgini")
    save_images("pool/1.npy", 1, 0.25)
    signals = run("nights", "consensus")["drift"]["signals"]
    assert (signals["confidence"]["alarm"], signals["instability"]["alarm"]) == (False, True)
    at_first = shown(cli)
    assert "<img" in at_first[2]

    Path("pool/1.npy").unlink()
    save_images("pool/2.npy", 2, 0.25)
    assert "raised it" in run("nights", "deepgini")["drift"]["alarm_kept_because"]
    assert shown(cli) == at_first

    Path("pool/0.npy").rename("healthy.npy")
    cli("prioritize", "--model", "m.onnx", "--inputs", "healthy.npy", "--method", "consensus", "--out", "run")
    for reference in ("healthy.npy", "run"):
        changes = run(f"against-{reference[:3]}", "consensus", "--reference", reference)
        assert changes["drift"]["signals"]["instability"]["alarm"]
