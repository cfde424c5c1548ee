"""A detector's nights by the command line: what they print, store and draw, and what the gate says."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from simulated_detectors import Team, on_another_device, poisson_scene
from support import distgini, latest

from distgini.findings import gate
from distgini.findings.gate import Verdict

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
    assert team.check("--min-precision", "80%", "--min-recall", "0.7", passes=True).count("PASS") == 2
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


def test_the_precision_of_a_classifier_is_refused(cli):
    np.save("p.npy", np.eye(3))
    cli("prioritize", "--probabilities", "p.npy", "--out", "run")
    assert "Use --min-accuracy" in cli("check", "--run", "run", "--min-precision", "0.9", status=2)


@pytest.mark.parametrize(("n_unreadable", "passes"), [(0, True), (3, True), (30, False)])
def test_the_gate_names_unreadable_rows_and_fails_for_many(n_unreadable, passes):
    verdict = gate.allowing_for_unreadable(Verdict(True, "it is good."), n_unreadable, n_rows=100)
    assert verdict.passed == passes and (f"{n_unreadable} rows" in verdict.message) == bool(n_unreadable)


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [["--junit=gate.xml", "--no-such-flag"], ["--min-accuracy", "7"]])
def test_a_refused_command_line_leaves_no_report_that_passes(arguments):
    Path("gate.xml").write_text('<testsuites><testsuite errors="0"/></testsuites>')
    Path("distgini.toml").write_text("" if "--no-such-flag" in arguments else 'junit = "gate.xml"')
    distgini("check", "--run", "nights", *arguments).finish(status=2)
    assert ElementTree.parse("gate.xml").getroot().get("errors") == "1"
