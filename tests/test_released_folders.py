"""Folders that releases wrote open whole. The archives are as they were written, and are never made again.

`format-1-monitoring.tar.gz` is by 533f701, and the figures here are those that this release gave for it:

- `nights/` had four nights of an ONNX model, of which it keeps three. The second night added rows, the third
  had a new model, and the rows that the fourth added raised the drift alarm. After each night, rows were
  labelled on the page or from Python. `later/` holds healthy rows for a fifth night.
- `margin/` is the second round of `--margin 3` on saved outputs, with a second opinion.
- `objects/` is the second round on a scikit-learn model and a data frame.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released import open_page
from sklearn.linear_model import LogisticRegression
from support import journal_lines, latest, ranking, serving, summary, unpack

import distgini

# For each folder: its labels, the mistakes among them, the draws, the accuracy, and its interval.
FIGURES = {
    "nights": (200, 92, 64, 0.5657, [0.3343, 0.6614]),
    "margin": (90, 15, 90, 0.882, [0.806, 0.922]),
    "objects": (80, 27, 47, 0.83, [0.6633, 0.91]),
}
FIRST_QUEUED = {
    "nights": ["thu-111", "thu-85", "thu-88"],
    "margin": ["r204", "r121", "r320"],
    "objects": ["customer-20", "customer-240", "customer-76"],
}
# The folders have moved since they were written, so the page must be told where their rows are.
INPUTS = {"nights": ["pool"], "margin": [], "objects": ["objects/.distgini-inputs/inputs-e6aaeb816345.arrow"]}


@pytest.mark.usefixtures("ray_running")
def test_what_format_1_stored_still_opens(cli):
    """The archive is as the first release wrote it, and must never be made again."""
    unpack("format-1.tar.gz")
    first = latest()
    cli("export", "--run", "nights", "--out", "images", "--inputs", "pool.npz", "--inputs", "attacks")
    assert len(list(Path("images/images").iterdir())) == 5
    cli("nightly")
    assert latest() != first
    assert (summary(latest())["rows"], summary(latest())["rows_labelled"]) == (summary(first)["rows"], 3)
    assert summary(latest())["changes"]["rows_added"] == 0
    for method in ("deepgini", "random"):
        pd.testing.assert_frame_equal(ranking(latest(), method), ranking(first, method), atol=1e-6)
    cli("nightly")  # the first night of this release has made the shards again
    assert summary(latest())["rows_inferred"] == 0


@pytest.mark.usefixtures("ray_running")
def test_a_workspace_with_a_journal_still_opens(cli):
    """Two nights of the second release, 32 labels from its page, and two typed into the last queue.csv."""
    unpack("format-1-journal.tar.gz")
    journal = Path("nights/labels/journal.jsonl").read_bytes()
    labels = {line["id"]: line["label"] for line in journal_lines("nights")}
    labelled_on_page = {name for name, label in labels.items() if label}
    typed = set(pd.read_csv(latest() / "queue.csv").dropna().id)
    with serving("--inputs", "pool", run="nights") as server:
        assert server.call("status")["status"]["labelled"] == len(labelled_on_page) == 32
        assert server.call("next", count=3)["cards"].count("<img") == 3
    cli("export", "--run", "nights", "--out", "images", "--inputs", "pool")
    assert len(list(Path("images/images").iterdir())) == 20
    cli("nightly", "--labels", "nights/labels", "--labels", latest() / "queue.csv")
    assert summary(latest())["rows_labelled"] == len(labelled_on_page | typed) == 34
    assert not set(ranking(latest()).id) & (labelled_on_page | typed)
    assert Path("nights/labels/journal.jsonl").read_bytes() == journal


@pytest.fixture
def _monitoring():
    unpack("format-1-monitoring.tar.gz")


def assert_estimate(estimate, n_draws, accuracy, interval):
    """Allow for a row or two, by which another processor's rounding may move a figure."""
    assert estimate["sample"] == n_draws
    assert estimate["accuracy"] == pytest.approx(accuracy, abs=0.005)
    assert estimate["accuracy_interval"] == pytest.approx(interval, abs=0.004)


def assert_same_draws(estimate, n_draws, accuracy, interval):
    """The release had another estimator without a margin, and did not allow for rows that were learnt."""
    low, high = estimate["accuracy_interval"]
    assert estimate["sample"] == n_draws
    assert low < accuracy < high < low + np.ptp(interval) + estimate["rows_maybe_learnt"] / estimate["rows"]


def find_slice(run, column, value):
    [entry] = [entry for entry in run["slices"] if (entry["column"], entry["value"]) == (column, value)]
    return entry


@pytest.mark.usefixtures("_monitoring")
@pytest.mark.parametrize("folder", FIGURES)
def test_a_stored_run_gives_the_same_figures_in_python_on_the_page_and_in_the_gate(cli, folder):
    Path("distgini.toml").unlink()  # it names the pool of the nights
    n_labels, n_mistakes, n_draws, accuracy, (low, high) = FIGURES[folder]
    run = distgini.open_run(folder)
    assert run == summary(latest() if folder == "nights" else folder)
    assert list(run.queue.id[:3]) == list(run.ranking.id[:3]) == FIRST_QUEUED[folder]
    estimate = run.estimate
    (assert_estimate if folder == "margin" else assert_same_draws)(estimate, n_draws, accuracy, [low, high])
    assert (estimate["rows_maybe_learnt"] > 0) == (folder == "nights")  # whose third night had a new model
    labels = {line["id"]: line["label"] for line in journal_lines(folder) if line["label"]}
    assert dict(zip(run.results.id, run.results.label, strict=True)) == labels

    with open_page(folder, inputs=INPUTS[folder]) as page:
        status = page.call("status")["status"]
        assert (status["labelled"], status["mistakes"], status["changed"]) == (n_labels, n_mistakes, 0)
        assert status["estimate"] == estimate
        [row] = page.call("next")["rows"]
        assert page.call("labels", labels=[{"row": row, "label": 0}])["status"]["labelled"] == n_labels + 1
        page.call("labels", labels=[{"row": row}])

    cli("export", "--run", folder, "--format", "csv", "--mistakes", "--out", "mistakes.csv")
    assert len(pd.read_csv("mistakes.csv")) == n_mistakes
    cli("check", "--run", folder, "--min-accuracy", estimate["accuracy_interval"][0] - 0.07)
    cli("check", "--run", folder, "--min-accuracy", estimate["accuracy_interval"][0], status=3)


@pytest.mark.usefixtures("_monitoring")
def test_stored_nights_keep_their_alarm_their_regressions_and_their_metadata(cli):
    assert "Drift alarm on 200 new rows" in cli("check", "--run", "nights", "--no-drift", status=3)
    old_model = min(Path("nights/runs").iterdir())
    against_old_model = ("check", "--run", "nights", "--baseline", old_model, "--max-regressions")
    printed = cli(*against_old_model, 15, status=3)
    assert "16 regressions (such as mon-26, mon-32, mon-33) among 164 labelled rows" in printed
    assert "26 fixed" in cli(*against_old_model, 16)
    cli("check", "--run", "nights", "--max-regressions", 0)  # the night before had the same model

    cli("export", "--run", "nights", "--inputs", "pool", "--format", "parquet", "--out", "results.parquet")
    results = pd.read_parquet("results.parquet")
    assert list(results.camera) == list(pd.read_csv("cameras.csv", index_col="id").camera[results.id])
    cli("export", "--run", "nights", "--inputs", "pool", "--out", "images")
    assert len(list(Path("images/images").iterdir())) == 40


@pytest.mark.slow
@pytest.mark.usefixtures("_monitoring", "ray_running")
def test_the_next_night_goes_on_with_the_stored_shards_draws_reference_and_history(cli):
    journal = Path("nights/labels/journal.jsonl").read_bytes()
    history = json.loads((latest() / "history.json").read_text())["nights"]
    Path("later/fri.npz").rename("pool/fri.npz")
    cli("nightly")

    night = distgini.open_run("nights")
    counts = ("rows", "rows_inferred", "rows_labelled", "mistakes_labelled")
    assert [night[name] for name in counts] == [900, 200, 200, 92]
    assert_same_draws(night["estimate"], *FIGURES["nights"][2:])
    assert night["estimate"]["rows"] == 700
    drifted = find_slice(night, "file", "thu.npz")
    assert (drifted["labelled"], drifted["mistakes_found"], drifted["basis"]) == (36, 23, "sample")
    assert drifted["error_rate_interval"] == pytest.approx([0.345, 0.935], abs=0.15)

    changes, drift = night["changes"], night["changes"]["drift"]
    assert (changes["rows_added"], changes["rows_newly_labelled"], changes["model"]) == (200, 40, None)
    assert (drift["alarm"], drift["earlier_alarm_stands"], drift["reference_rows"]) == (False, False, 500)
    distances = {name: figure["distance"] for name, figure in drift["signals"].items()}
    assert distances == pytest.approx({"confidence": 0.105, "classes": 0.036, "features": 0.086}, abs=0.011)
    cli("check", "--run", "nights", "--no-drift")

    *earlier, tonight = json.loads((latest() / "history.json").read_text())["nights"]
    assert [entry["model_changed"] for entry in earlier] == [False, False, True, False]
    assert all(old.items() <= kept.items() for old, kept in zip(history, earlier, strict=True))
    assert tonight["rows"] == 900
    assert Path("nights/labels/journal.jsonl").read_bytes() == journal


@pytest.mark.slow
@pytest.mark.usefixtures("_monitoring", "ray_running")
def test_a_stored_alarm_stays_on_until_its_rows_are_accepted(cli):
    cli("nightly", "--method", "diverse")
    assert summary(latest())["changes"]["drift"]["earlier_alarm_stands"]
    cli("nightly", "--method", "diverse", "--accept-drift")
    Path("later/fri.npz").rename("pool/fri.npz")
    cli("nightly", "--method", "diverse")
    drift = summary(latest())["changes"]["drift"]
    assert (drift["alarm"], drift["reference_rows"]) == (True, 200)  # the healthy rows are now the odd ones


@pytest.mark.usefixtures("_monitoring")
def test_the_next_round_toward_a_margin_goes_on_with_the_stored_draws():
    run = distgini.prioritize(
        probabilities="outputs.csv", second_opinion="other.csv", margin=3, budget=60, out="margin"
    )
    assert_estimate(run["estimate"], *FIGURES["margin"][2:])
    assert run["estimate"]["labels_needed"] == pytest.approx(99, rel=0.3)
    assert list(run.queue.id[:5]) == ["r326", "r413", "r377", "r202", "r190"]
    [comparison] = run["comparison"]
    assert [comparison[name] for name in ("disagreements", "labelled", "better", "worse")] == [
        147,
        34,
        20,
        12,
    ]
    assert comparison["difference_interval"] == pytest.approx([-0.21, 0.242], abs=0.005)


@pytest.mark.usefixtures("_monitoring")
def test_the_next_round_on_python_objects_goes_on_with_the_stored_labels():
    customers = pd.read_csv("customers.csv", index_col="id")
    model = LogisticRegression().fit(customers[["age", "income"]][:2], ["leaves", "stays"])
    model.coef_, model.intercept_ = np.array([[1.5, 1.5]]), np.array([-2.25])
    options = {"method": "adaptive", "budget": 40, "random_share": 0.5, "out": "objects"}
    run = distgini.prioritize(model, customers[["age", "income"]], metadata=customers[["region"]], **options)
    assert (run["rows_labelled"], run["mistakes_labelled"]) == FIGURES["objects"][:2]
    assert_same_draws(run["estimate"], *FIGURES["objects"][2:])
    assert list(run.queue.id[run.queue.random][:2]) == ["customer-138", "customer-205"]
    inland = find_slice(run, "region", "inland")
    assert (inland["rows"], inland["labelled"], inland["mistakes_found"]) == (141, 42, 16)
    assert inland["error_rate_interval"] == pytest.approx([0.1135, 0.5319], abs=0.1)
