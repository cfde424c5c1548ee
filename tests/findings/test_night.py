"""A new model and replaced rows, over real nights."""

from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import yaml
from drifting_pool import CHECK, add_rows, metrics, run_night
from support import ROOT, PageClient, classifier, label, latest, summary


@pytest.fixture
def night(cli):
    return partial(run_night, cli)


def test_a_file_of_outputs_that_is_replaced_by_other_rows_is_tested_for_drift(night):
    add_rows(0)
    night()
    np.savez("pool/0.npz", p=classifier(1000, 1.5, seed=5)[0])
    assert night()["alarm"]
    assert summary(latest())["changes"]["model"] is None


def test_a_new_model_is_news_and_not_drift(night, cli):
    Path("pool").mkdir()
    old, truth = classifier(2000)
    new = np.sqrt(old * classifier(2000, 0.8)[0] * np.random.default_rng(3).random((2000, 4)) ** 3)
    new /= new.sum(axis=1, keepdims=True)
    np.save("pool/0.npy", old[:1000])
    night()
    with PageClient("nights") as page:
        rows = np.array(label(page, truth, 100))
    np.save("pool/0.npy", new[:1000])
    np.save("pool/1.npy", new[1000:])
    assert not night()["alarm"]
    was_right, is_right = (p.argmax(axis=1)[rows] == truth[rows] for p in (old, new))
    broken, news = sorted(rows[was_right & ~is_right]), summary(latest())["changes"]["model"]
    assert news["predictions_changed"] == np.sum(old.argmax(axis=1)[:1000] != new.argmax(axis=1)[:1000])
    assert (news["broken"], news["fixed"]) == (len(broken), np.sum(is_right & ~was_right))
    listed = pd.read_csv(latest() / "model-changes.csv").query("change == 'broken'")
    assert list(listed.id) == [f"0.npy#{row}" for row in broken]
    cli(*CHECK, "--max-regressions", len(broken))
    printed = cli(*CHECK, "--max-regressions", len(broken) - 1, "--no-drift", "--junit", "out.xml", status=3)
    assert [line.split(":")[0] for line in printed.splitlines()] == ["FAIL max-regressions", "PASS no-drift"]
    cases = ElementTree.parse("out.xml").findall(".//testcase")
    assert [case.find("failure") is not None for case in cases] == [True, False]
    rules = yaml.safe_load((ROOT / "cluster/prometheus-alerts.yaml").read_text())["groups"][0]["rules"]
    used = {word for rule in rules for word in rule["expr"].split() if word.startswith("distgini_")}
    assert len(used) == 3
    assert used <= metrics().keys()
