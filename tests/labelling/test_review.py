"""The list of all answers: its filters, its corrections, and the labels that it offers for a second look."""

import numpy as np
import pandas as pd
import pytest
from support import PageClient, classifier, label, labels_in_use, softmax

pytestmark = pytest.mark.slow

NAMES = ["ant", "bee", "cat", "dog"]
P, TRUTH = classifier(400)
PREDICTED = P.argmax(axis=1)
RUN = ("prioritize", "--probabilities", "p.parquet", "--classes", ",".join(NAMES), "--out", "run")
ROWS = pd.DataFrame(
    {
        "id": [f"r{row}" for row in range(400)],
        "shop": np.where(np.arange(400) % 3, "north", "South (old)"),
        "text": [f"A {'Fine' if row % 2 else 'dull'} film, I think" for row in range(400)],
    }
)


@pytest.fixture(autouse=True)
def _outputs():
    ROWS[["id", "shop"]].assign(p=list(P)).to_parquet("p.parquet")


def listed(page, tab="reviewer", **query):
    return page.call("review", tab, query=query, count=100)["rows"]


def correct(page, row, status=200, tab="reviewer", **answer):
    return page.call("labels", tab, status, labels=[{"row": row} | answer], in_review=True)


def test_it_lists_the_latest_first_and_filters_as_a_data_frame_does(cli):
    cli(*RUN)
    ROWS[["id", "text"]].to_csv("x.csv", index=False)
    with PageClient() as page:
        assert listed(page, search="film", show="second_look") == []
        answered = label(page, TRUTH, 80)
        [unsure] = page.call("next")["rows"]
        page.call("labels", labels=[{"row": unsure, "unsure": True}])
    rows = ROWS.assign(label=TRUTH, predicted=PREDICTED).loc[[unsure, *reversed(answered)]]
    rows.loc[unsure, "label"] = -1
    is_wrong = (rows.label != rows.predicted) & (rows.label >= 0)
    queries = [
        ({}, rows.label > -2),
        ({"show": "unsure"}, rows.label == -1),
        ({"show": "mistakes"}, is_wrong),
        ({"show": "mistakes", "label": 0}, is_wrong & (rows.label == 0)),
        ({"column": "shop", "value": "north"}, rows.shop == "north"),
        ({"column": "predicted", "value": "bee"}, rows.predicted == 1),
        ({"search": "R1"}, rows.id.str.contains("r1")),
        ({"search": "(OLD"}, rows.shop != "north"),
        ({"search": " fine  cat"}, rows.text.str.contains("Fine") & (rows.label == 2)),
    ]
    with PageClient(inputs="x.csv") as page:
        for query, is_wanted in queries:
            assert listed(page, **query) == list(rows.index[is_wanted]) != [], query
        assert dict(page.call("review_slices")["columns"])["shop"] == ["north", "South (old)"]

        # A correction does not shift the later pages.
        mistakes = listed(page, show="mistakes")
        correct(page, mistakes[0], label=int(PREDICTED[mistakes[0]]))
        assert page.call("review", "reviewer", start=5, count=3)["rows"] == mistakes[5:8]
        assert listed(page, show="mistakes") == mistakes[1:]


def test_a_correction_reaches_the_next_run_and_never_overwrites_one_that_it_has_not_seen(cli):
    cli(*RUN)
    with PageClient() as page:
        first, second = label(page, TRUTH, 2)
        correct(page, first, status=400, label=0)  # before it was shown
        listed(page)
        other = int(TRUTH[first] + 1) % 4
        correct(page, first, label=other)
        correct(page, second, unsure=True)
        assert "Somebody else" in page.call("labels", status=400, labels=[{"row": first}])["error"]
    cli(*RUN)
    assert labels_in_use() == {first: other}


def test_a_label_that_a_table_would_overrule_is_refused(cli):
    pd.DataFrame({"id": ["r7"], "label": ["bee"]}).to_csv("labels.csv", index=False)
    cli(*RUN, "--labels", "labels.csv")
    with PageClient() as page:
        assert "Correct it there" in page.call("review", "reviewer", query={})["cards"]
        for answer in ({"label": 0}, {"unsure": True}, {}):
            assert "Correct it there" in correct(page, 7, status=400, **answer)["error"]
        assert correct(page, 7, label=1)["status"]["labelled"] == 1


def test_a_second_look_begins_with_the_least_likely_labels_and_leaves_out_those_that_had_one(cli):
    cli(*RUN)
    given = np.random.default_rng(0).integers(0, 4, 400)
    with PageClient() as page:
        rows = np.array(label(page, given, 100))
        support = P[rows, given[rows]]
        is_doubtful = (support < 1 / 3) & (given[rows] != PREDICTED[rows])
        expected = rows[is_doubtful][np.argsort(support[is_doubtful])].tolist()
        assert listed(page, show="second_look") == expected
        correct(page, expected[0], label=int(given[expected[0]]))
    with PageClient() as page:
        assert listed(page, show="second_look") == expected[1:]


@pytest.mark.parametrize("method", ["deepgini", "consensus"])
def test_a_label_that_a_second_opinion_backs_needs_no_second_look(cli, method):
    slips = np.flatnonzero((PREDICTED == TRUTH) & (P.max(axis=1) > 0.9))[:5]
    given = TRUTH.copy()
    given[slips] = (TRUTH[slips] + 1) % 4
    ROWS[["id"]].assign(p=list(softmax(5.0 * np.eye(4)[TRUTH]))).to_parquet("other.parquet")
    cli(*RUN, "--second-opinion", "other.parquet", "--method", method)
    with PageClient() as page:
        for _ in range(4):
            label(page, given, 100)
        assert page.status["mistakes"] > 40
        assert sorted(listed(page, show="second_look")) == slips.tolist()
