"""A detector's nights by the command line: what they print, store and draw, and what the gate says."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from detection_pool import write_pool
from simulated_detectors import Team, on_another_device, poisson_scene
from support import PageClient, distgini, eventually, latest, summary

from distgini.core.errors import InputError
from distgini.findings import gate
from distgini.findings.gate import Verdict
from distgini.methods import catalogue
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.sampling.record import PoolRecord
from distgini.storage.location import Location
from distgini.tasks.detection import Detection

SCENE = poisson_scene(500, 6)
GOOD = SCENE.detect(recall=0.9, confusion=0.05)


def metrics():
    lines = [line for line in Path("night.prom").read_text().splitlines() if not line.startswith("#")]
    return {line.split("{")[0].removeprefix("distgini_"): float(line.split()[-1]) for line in lines}


@pytest.mark.slow
def test_the_estimate_reaches_every_place_and_the_gate(cli):
    team = Team(cli, SCENE, "--random-share", "1", "--window", "1", "--prometheus", "night.prom")
    assert team.night(GOOD)["regions"]["precision_interval"] is None
    assert "cannot tell" in team.check("--min-recall", "0.1", passes=False)

    drawn = team.label(verdicts=True, correct_the_wrong=False)
    regions = team.night(GOOD)["regions"]
    assert f"Correct the boxes of {regions['rows_to_correct']} rows" in team.printed
    assert "recall" not in metrics() and metrics()["rows_to_correct"] > 20
    assert regions["ids_to_correct"][0] in team.check("--min-recall", "0.1", passes=False)

    team.label(drawn, verdicts=True)
    regions = team.night(GOOD)["regions"]
    recall, (low, high) = regions["recall"], regions["recall_interval"]
    assert low < 0.9 * 0.95 < high and regions["recent"]["recall"] == recall
    assert f"the recall is about {recall:.1%} ({low:.1%} to {high:.1%})" in team.printed
    assert metrics()["recall_low"] == low and metrics()["recent_recall"] == recall
    assert json.loads((latest() / "history.json").read_text())["nights"][-1]["rates"]["recall"] == recall
    page = (latest() / "report.html").read_text()
    assert f"recall {recall:.1%}" in page and "badly placed" in page and "Recall, with its 95%" in page
    assert "PASS" in team.check("--min-precision", "80%", passes=True)
    assert "Pass the images as --inputs" in team.check("--min-recall", "0.7", passes=False)
    assert "so below 99.00%" in team.check("--min-precision", "0.7", "--min-recall", "0.99", passes=False)


@pytest.mark.slow
def test_a_worse_model_fails_until_it_is_rolled_back(cli):
    team = Team(cli, SCENE, "--random-share", "0.5", "--trained-on", "none")
    team.night(GOOD)
    team.label(verdicts=True)
    before = team.night(on_another_device(GOOD))
    assert before["changes"]["model"] is None and before["rows_labelled"] == 100
    team.label(verdicts=True)
    before, first_labels = team.night(GOOD, "--random-share", "0"), dict(team.labels)

    worse = SCENE.detect(recall=0.6, seed=1)
    night = team.night(worse)
    assert night["rows_labelled"] < 200 and night["regions"]["recall"] is None
    team.check("--not-worse", "2", passes=False)
    assert "whose verdict has lapsed" in team.check("--max-regressions", "3", passes=False)
    team.label(verdicts=True)
    night = team.night(worse)
    assert night["changes"]["model"]["verdict"] == "worse" and night["regions"]["recall"] < 0.65
    assert "worse than the accepted one: precision" in team.printed
    assert "or more in" in team.check("--not-worse", "2", passes=False)

    team.labels = first_labels
    assert team.night(GOOD)["regions"]["missed"] == before["regions"]["missed"]
    team.check("--not-worse", "2", passes=True)


@pytest.mark.slow
def test_a_threshold_that_costs_recall_is_a_worse_model_by_the_truth(cli):
    team = Team(cli, SCENE, "--truth", "instances.json")
    team.night(GOOD)
    model = team.night(GOOD, "--threshold", "0.85")["changes"]["model"]
    assert model["verdict"] == "worse" and model["precision_difference"] > 0 > model["recall_difference"]


@pytest.mark.slow
def test_new_images_with_fewer_boxes_raise_the_drift_alarm(cli):
    team = Team(cli, poisson_scene(900, 6))
    outputs, alarms = team.scene.detect(recall=np.repeat([0.9, 0.9, 0.55], 300)), []
    for team.n_images in (300, 600, 900):
        changes = team.night(outputs)["changes"]
        alarms.append(bool(changes and changes["drift"]["alarm"]))
    assert alarms == [False, False, True] and "the number of predictions in a row" in team.printed


@pytest.mark.slow
def test_a_model_that_drops_whole_images_from_its_results_does_not_pass(cli):
    team = Team(cli, SCENE)
    team.night(GOOD)
    dropped = on_another_device(GOOD, noise=0.01)
    for row in range(100):
        dropped[row] = dropped[row][:0]
    assert "pass the images as --inputs" in team.night(dropped)["changes"]["model"]["verdict_withheld"]
    assert "cannot be compared" in team.check("--not-worse", "50", passes=False)


@pytest.mark.slow
def test_the_page_shows_the_rates_and_a_new_model_may_have_learnt_its_verdicts(cli):
    pool = write_pool(n_images=150)
    options = ("--margin", "3", "--out", "nights")
    cli("nightly", *pool.options(truth=False), *options)
    rows = RankedRows(Run.open(Location.parse("nights")))
    with PageClient("nights") as page:
        drawn = page.call("next", count=50)["rows"]
        for row in drawn:
            label = rows.task.describe_label(rows.task.verdict(int(rows.predictions.key[row]), is_right=True))
            page.call("labels", labels=[{"row": row, "label": label}])
        eventually(lambda: page.status["region_rates"]["recall"]["text"] == "100.0%", "the recall", 30)

    # No run has seen those verdicts, most of which lapse now.
    cli("nightly", *pool.options(pool.worse, truth=False), *options)
    assert summary(latest())["rows_labelled"] < 20
    record = PoolRecord.read(Location.parse("nights/labels"))
    assert record.may_have_learnt(record.model).sum() == len(drawn)


@pytest.mark.slow
def test_a_stored_run_serves_as_baseline_and_as_reference(cli):
    pool = write_pool(n_images=150)
    cli("prioritize", *pool.options(), "--out", "good")
    cli("prioritize", *pool.options(pool.worse), "--out", "worse")
    cli("check", "--run", "good", "--baseline", "worse", "--not-worse", "0")
    assert "in precision and recall" in cli(
        "check", "--run", "worse", "--baseline", "good", "--not-worse", "5", status=3
    )
    night = ("nightly", *pool.options(pool.worse), "--out", "nights", "--reference")
    assert "pass that run's folder" in " ".join(cli(*night, pool.good, status=2).split())
    cli(*night, "good")
    assert summary(latest())["changes"]["drift"]["alarm"]


@pytest.mark.slow
def test_a_surer_model_is_no_drift_although_many_draws_have_labels(cli):
    team = Team(cli, poisson_scene(600, 6), "--random-share", "1", "--budget", "150")
    unsure, sure = team.scene.detect(), team.scene.detect()
    for boxes in unsure:
        boxes[:, 4] = np.where(boxes[:, 4] >= 0.5, 0.25 + boxes[:, 4] / 2, boxes[:, 4])
    team.n_images = 300
    team.night(unsure)
    team.label()
    team.n_images = 600
    changes = team.night(sure)["changes"]
    assert changes["model"]["is_new"] and not changes["drift"]["alarm"]


@pytest.mark.parametrize("method", ["deepgini", "nac-0.5-ctm"])
def test_a_method_that_cannot_serve_names_those_that_can(method):
    with pytest.raises(InputError, match=r"for it: expected-errors, errors-per-effort, random, adaptive\.$"):
        catalogue.parse(method).check_serves(Detection)


def test_the_precision_of_a_classifier_is_refused(cli):
    np.save("p.npy", np.eye(3))
    cli("prioritize", "--probabilities", "p.npy", "--out", "run")
    assert "Use --min-accuracy" in cli("check", "--run", "run", "--min-precision", "0.9", status=2)


@pytest.mark.parametrize(
    ("kind", "n_unreadable", "passes"),
    [
        ({"task": "detection"}, 0, True),
        ({"task": "detection"}, 3, True),
        ({"task": "detection"}, 30, False),
        ({"task": "single-label", "off_label": 0.0}, 30, False),
        ({}, 30, True),
    ],
)
def test_the_gate_names_unreadable_rows_and_fails_for_many(kind, n_unreadable, passes):
    summary = kind | {"rows": 100, "rows_unreadable": n_unreadable}
    verdict = gate.allowing_for_unreadable(Verdict(True, "it is good."), summary)
    assert verdict.passed == passes and (f"{n_unreadable} rows" in verdict.message) == bool(n_unreadable)


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [["--junit=gate.xml", "--no-such-flag"], ["--min-accuracy", "7"]])
def test_a_refused_command_line_leaves_no_report_that_passes(arguments):
    Path("gate.xml").write_text('<testsuites><testsuite errors="0"/></testsuites>')
    Path("distgini.toml").write_text("" if "--no-such-flag" in arguments else 'junit = "gate.xml"')
    distgini("check", "--run", "nights", *arguments).finish(status=2)
    assert ElementTree.parse("gate.xml").getroot().get("errors") == "1"
