"""Workspaces of nightly runs."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families
from support import latest, options, ranking, summary

METHODS = ["deepgini", "nbc-0-cam", "dsa", "adaptive"]


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_a_night_infers_only_what_is_new_and_equals_a_run_from_nothing(digits, cli):
    def add_images(rows):
        for row in rows:
            Image.fromarray(digits.x[row, ..., 0]).save(f"pool/{row}.png")

    for folder in ("pool", "labels"):
        Path(folder).mkdir()
    add_images(range(0, 60, 2))
    np.save("pool/m.npy", digits.x[100:300])
    np.save("pool/z.npy", digits.x[300:350])
    given = ("--model", digits.model, "--inputs", "pool", "--train", digits.train, "--labels", "labels")
    given += (*options("--method", METHODS), "--workers", 1)
    night = ("nightly", *given, "--out", "nights", "--keep", 1)
    cli(*night)
    assert (summary(latest())["rows_inferred"], summary(latest())["changes"]) == (280, None)
    before = {file.name: file.stat().st_mtime_ns for file in Path("nights/shards").iterdir()}

    add_images([1, 31])
    np.save("pool/a.npy", digits.x[400:410])
    for gone in ("z.npy", "10.png"):
        Path("pool", gone).unlink()
    Path("pool/20.png").touch()
    Path("labels/monday.csv").write_text("id,label\nm.npy#5,3\n2.png,1\n")
    assert "model on the training rows" not in cli(*night)
    facts = summary(latest())
    assert (facts["rows"], facts["rows_inferred"], sum(worker["rows"] for worker in facts["devices"])) == (
        241,
        12,
        12,
    )
    assert [facts["changes"][f"rows_{what}"] for what in ("added", "removed", "newly_labelled")] == [
        12,
        51,
        2,
    ]
    after = {file.name: file.stat().st_mtime_ns for file in Path("nights/shards").iterdir()}
    assert before.keys() - after.keys(), "the shard of z.npy was not removed"
    # The memo of stamps.
    assert sum(before[name] != after[name] for name in before.keys() & after.keys()) == 1

    cli("prioritize", *given, "--labels", "nights/labels", "--out", "run")  # which tells it the batches
    for method in METHODS:
        assert ranking(latest(), method).equals(ranking("run", method)), method
    assert not {"m.npy#5", "2.png", "10.png"} & set(ranking().id)

    cli(*night)
    assert (summary(latest())["rows_inferred"], summary(latest())["devices"]) == (0, [])
    cli(*night, "--scale", 0.5)
    assert summary(latest())["rows_inferred"] == 241


def test_old_runs_go_but_labels_stay_and_a_failed_night_moves_nothing(cli):
    Path("pool").mkdir()
    np.save("pool/a.npy", [[0.6, 0.4], [0.9, 0.1]])
    night = ("nightly", "--probabilities", "pool", "--out", "nights", "--keep", 2)
    cli(*night)
    first = latest()
    (first / "labels.csv").write_text("mine")
    for _ in range(3):
        cli(*night)
    assert [file.name for file in first.iterdir()] == ["labels.csv"]
    assert len(list(Path("nights").glob("runs/*/summary.json"))) == 2
    good = latest()
    np.save("pool/b.npy", [[np.nan, 1]])
    cli(*night, status=2)
    assert latest() == good
    assert len(ranking(good)) == 2


def test_the_changes_reach_prometheus(cli):
    Path("pool").mkdir()
    np.save("pool/a.npy", [[0.9, 0.1]] * 3)
    night = ("nightly", "--probabilities", "pool", "--out", "nights", "--budget", 2, "--classes", 'a"b,c\\d')
    cli(*night, "--prometheus", "night.prom")
    np.save("pool/b.npy", [[0.4, 0.6]])
    assert "1 rows added" in cli(*night, "--prometheus", "night.prom")
    families = {
        one.name: one.samples for one in text_string_to_metric_families(Path("night.prom").read_text())
    }
    figures = {
        name.removeprefix("distgini_"): samples[0].value for name, samples in families.items() if samples
    }
    expected = {"rows_added": 1, "queue_newcomers": 1, "class_shift": 0.25, "score_mean_shift": 0.3 / 4}
    assert {name: figures[name] for name in expected} == pytest.approx(expected)
    assert [sample.labels["class"] for sample in families["distgini_predicted_share"]] == ['a"b', "c\\d"]
    shutil.copy("pool/a.npy", "theirs.prom")
    assert "will not be replaced" in cli(*night, "--prometheus", "theirs.prom", status=2)


def test_node_exporter_would_not_read_another_suffix(cli):
    np.save("p.npy", np.eye(2))
    assert ".prom" in cli(
        "nightly", "--probabilities", "p.npy", "--out", "nights", "--prometheus", "metrics.txt", status=2
    )
