"""A week of nights with a multi-label model, labelled from a notebook."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from multi_label_pool import CLASSES, simulate
from nights import holds, ids_of, rows_of
from support import latest

import distgini

pytestmark = pytest.mark.slow

P, TRUTH = simulate(5000)
OPTIONS = ("--task", "multi-label", "--random-share", 0.5, "--budget", 200, "--trained-on", "none")


def night(cli, p):
    """Run a night on some outputs, in files of a thousand rows."""
    Path("pool").mkdir(exist_ok=True)
    for start in range(0, len(p), 1000):
        rows = np.arange(start, start + 1000)
        pd.DataFrame(p[rows], columns=CLASSES).assign(id=ids_of(rows)).to_parquet(f"pool/{start}.parquet")
    cli("nightly", "--probabilities", "pool", "--out", "nights", *OPTIONS)
    return distgini.open_run("nights")


def as_text(has_class):
    return ", ".join(CLASSES[has_class]) or "(none)"


def label(run, count=200):
    rows = run.next(count)
    run.add_labels(rows.assign(label=[CLASSES[has].tolist() for has in TRUTH[rows.row]]))
    return rows


def test_the_estimates_the_verdict_and_the_gate(cli, page):
    for n_rows in (1000, 2000, 3000):
        run = night(cli, P[:n_rows])
        rows = label(run)
        assert rows.predicted_name.tolist() == [as_text(p >= 0.5) for p in P[rows.row]]
        assert not run["changes"] or not run["changes"]["drift"]["alarm"]
    is_right = ((P >= 0.5) == TRUTH).all(axis=1)
    assert holds(run.estimate["accuracy_interval"], is_right[:3000].mean())
    labelled = rows_of(run.results.id)
    assert run.results.correct.tolist() == is_right[labelled].tolist()
    assert run.results.label.tolist() == [as_text(has) for has in TRUTH[labelled]]
    assert 0 < len(run.training_set()) == len(labelled) - run.estimate["sample"]
    assert {"no class", "several classes", "only dog"} <= set(run.slices.value)
    assert "wholly right" in run._repr_html_() and "wholly right" in run.report()._repr_html_()

    people = run.class_errors.set_index("name").loc["people"]
    is_said, is_true = P[:3000, 2] >= 0.5, TRUTH[:3000, 2]
    assert holds(people.precision_interval, is_true[is_said].mean())
    assert holds(people.recall_interval, is_said[is_true].mean())
    cli("check", "--run", "nights", "--min-accuracy", is_right.mean() - 0.2)
    cli("check", "--run", "nights", "--min-accuracy", is_right.mean() + 0.05, status=3)

    worse = simulate(5000, skill=1.5, seed=1)[0][:3000]
    label(night(cli, worse))
    assert night(cli, worse)["changes"]["model"]["verdict"] == "worse"
    cli("check", "--run", "nights", "--not-worse", 1, status=3)

    page.goto((latest() / "report.html").absolute().as_uri())
    assert "wholly right" in page.inner_text("#accuracy-answer")
    assert re.search(r"people(\t[\d,]+){3}\t\d+% \(\d+% to \d+%\)", page.inner_text("#classes"))
    cards = page.locator("#model .broken li").all()
    assert cards
    for card in cards:
        [row] = rows_of([card.locator(".row-id").inner_text()])
        assert card.locator(".predictions b").all_inner_texts() == [
            as_text(TRUTH[row]),
            as_text(worse[row] >= 0.5),
        ]


def test_a_class_that_grows_only_among_the_rows_of_several_raises_the_alarm_and_is_shown(cli):
    night(cli, P[:1000])
    night(cli, P[:2000])
    p = P[:3000].copy()
    has_several = (p >= 0.5).sum(axis=1) > 1
    changed = np.flatnonzero(has_several & (p[:, 4] < 0.5) & (np.arange(3000) >= 2000))[:200]
    p[changed, 4] = 1 - p[changed, 4]  # which leaves each row's confidence and its group as they were
    drift = night(cli, p)["changes"]["drift"]
    assert drift["alarm"] and not any(figure["alarm"] for figure in drift["signals"].values())
    assert [entry["name"] for entry in drift["classes"]] == ["snow"]
    assert "the class snow, from" in cli("check", "--run", "nights", "--no-drift", status=3)
    shown = rows_of(pd.read_csv(latest() / "drift.csv").id[:32])
    assert (p[shown, 4] >= 0.5).all()
