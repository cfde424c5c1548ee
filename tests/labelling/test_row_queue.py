"""The next rows without a server, and under --screen, where a copy of the model has scored most rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import PageClient, classifier, label, ranking

import distgini
from distgini.core.types import UNKNOWN
from distgini.labelling.row_queue import next_rows
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.storage.location import Location

pytestmark = pytest.mark.slow

P, TRUTH = classifier(200)


@pytest.fixture(autouse=True)
def _run(cli):
    np.save("p.npy", P)
    cli("prioritize", "--probabilities", "p.npy", "--random-share", 0.25, "--out", "run")


def upcoming(count, labels=None):
    rows = RankedRows(Run.open(Location.parse("run")))
    labels = np.full(len(P), UNKNOWN) if labels is None else labels
    return next_rows(rows, labels, np.empty(0, int), np.ones(len(P), bool), count)


def mark_as_exact(rows):
    """Turn the run into one of --screen, in which the model itself has scored only these rows."""
    table = ranking()
    table.assign(exact=table.row.isin(rows)).to_parquet("run/rankings/deepgini.parquet")
    summary = Path("run/summary.json")
    screening = {"copy": "int8", "predictions_are_exact": True}
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"screening": screening}))


def test_they_are_those_of_the_page_also_when_taken_one_at_a_time():
    expected = upcoming(8)
    assert [is_draw for _, is_draw in expected] == [False, False, False, True] * 2
    labels = np.full(len(P), UNKNOWN)
    for row, is_draw in expected:
        assert upcoming(1, labels) == [(row, is_draw)]
        labels[row] = TRUTH[row]
    with PageClient() as page:
        assert page.call("next", count=8)["rows"] == [row for row, _ in expected]


def test_only_exact_rows_are_handed_out_and_no_draw_steps_over_another():
    with PageClient(random_share=1) as page:
        draws = page.call("next", count=6)["rows"]
    exact = {*ranking().row[:20], *draws} - {draws[3]}
    mark_as_exact(exact)
    assert {row for row, _ in upcoming(100)} == exact

    with PageClient(random_share=1) as page:
        assert not page.status["needs_exact_rows"]
        assert page.call("next", count=100)["cards"].count("random sample") == 3
        page.call("release")
        assert set(label(page, TRUTH, 100)) == exact
        assert page.status["needs_exact_rows"]


def test_the_prediction_of_the_copy_is_neither_shown_nor_counted():
    row = int(ranking().row.iloc[-1])
    mark_as_exact(ranking().row[:20])
    run = distgini.open_run("run")
    run.add_labels(pd.Series({ranking().id.iloc[-1]: P[row].argmin()}))
    with PageClient() as page:
        assert (page.status["labelled"], page.status["mistakes"]) == (1, 0)
        assert 'data-classes=""' in page.call("review", query={})["cards"]
        assert page.call("review", query={"show": "mistakes"})["rows"] == []
