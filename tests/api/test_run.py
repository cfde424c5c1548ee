"""`Run`: from a ranking to labels, an estimate and the next round."""

import json
import pickle
import urllib.request

import numpy as np
import pandas as pd
import pytest
from support import classifier, journal_lines, summary

import distgini
from distgini import InputError

PROBABILITIES, TRUTH = classifier(400)
NAMES = np.array(["a", "b", "<c>", "d"])


def prioritize(rows=PROBABILITIES, **options):
    return distgini.prioritize(
        lambda batch: batch, rows, classes=NAMES, method="adaptive", budget=40, **options
    )


def test_labels_give_an_estimate_at_once_and_feed_the_next_rounds():
    run = prioritize()
    assert run.estimate is None
    for n_labels in (40, 80, 120):
        run.add_labels(dict(zip(run.queue.id, NAMES[TRUTH[run.queue.row]], strict=True)))
        low, high = run.estimate["accuracy_interval"]
        assert low <= np.mean(PROBABILITIES.argmax(1) == TRUTH) <= high
        before, run = run.estimate, prioritize(out=run.path)
        assert (run["rows_labelled"], run["rows_inferred"], len(run.ranking)) == (n_labels, 0, 400 - n_labels)
        assert run["methods"]["adaptive"]["estimate"]["accuracy_interval"] == before["accuracy_interval"]


def test_a_label_does_not_pass_to_another_row_at_the_same_position():
    prioritize(out="run").add_labels([0, 1], ["a", "b"])
    assert prioritize(np.r_[PROBABILITIES[:1], PROBABILITIES[2:]], out="run")["rows_labelled"] == 1


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({0: "a", 400: "a"}, "no row with the id '400'"),
        ({0: "a", 1: "e"}, "'1' has the label"),
        (pd.Series(["a", "b"], [3, 3]), "two different labels"),
        (["a"], "expected a dict"),
    ],
)
def test_wrong_labels_are_refused_and_none_is_stored(labels, message):
    run = prioritize(out="run")
    run.add_labels(pd.DataFrame({"id": ["7"], "label": [2]}))
    with pytest.raises(InputError, match=message):
        run.add_labels(labels)
    assert [(line["id"], line["label"]) for line in journal_lines()] == [("7", "<c>")]


def test_it_is_the_summary_opens_again_and_shows_itself():
    run = prioritize(out="run", truth=TRUTH)
    opened = distgini.open_run("run")
    assert json.loads(json.dumps(run)) == summary() == opened == pickle.loads(pickle.dumps(opened))
    pd.testing.assert_frame_equal(opened.queue, run.queue)
    assert run.methods.apfd[0] == summary()["methods"]["adaptive"]["apfd"]
    assert "&lt;c&gt;" in run._repr_html_() and "<c>" not in run._repr_html_()
    prioritize(out="run")
    with pytest.raises(InputError, match="no longer holds this run"):
        run.add_labels({0: "a"})


def test_the_page_is_served_until_it_is_stopped():
    run = prioritize(out="run")
    with run.label(browser=False) as page:
        assert b"<html" in urllib.request.urlopen(page.url).read()
        with pytest.raises(InputError, match="Stop its labelling page"):
            run.add_labels({0: "a"})
    run.add_labels({0: "a"})
    with pytest.raises(OSError):
        urllib.request.urlopen(page.url)


def test_rank_without_a_method_means_deepgini():
    pd.testing.assert_frame_equal(distgini.rank(PROBABILITIES), distgini.rank("deepgini", PROBABILITIES))
