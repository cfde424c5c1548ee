"""What the labelling server accepts and tells of boxes and spans."""

import json
from pathlib import Path

from regions_to_label import CAT, DOG, FAINT, TEXTS, TINY, saved_labels, write_boxes, write_texts
from support import PageClient

from distgini.labelling.server import application
from distgini.options.stored_run import LabelOptions
from distgini.workflows.label import open_session


def save(page, labels, status=200):
    changes = [{"row": row, "label": json.dumps(label)} for row, label in labels.items()]
    return page.call("labels", status=status, labels=changes)


def listed(page, **query):
    return page.call("review", query=query, count=9)["rows"]


def test_boxes_are_checked_and_can_be_found_again(cli):
    cli("prioritize", *write_boxes(), "--inputs", "images", "--out", "run")
    with PageClient(random_share=0) as page:
        assert page.call("next", count=4)["rows"] == [0, 1, 2, 3]
        refused = [
            [{"box": [0, 0, 1, 1]}], [DOG | {"class": "cow"}], [DOG | {"box": [5, 0, 1, 1]}], None, 1, "",
            [DOG | {"box": [0, 0, 1, float("nan")]}], {"verdict": "right", "predicted": [CAT]},
            [DOG] * 10_001,
        ]  # fmt: skip
        for label in refused:
            save(page, {2: [], 1: label}, status=400)
        assert page.status["labelled"] == 0

        wrong = {"verdict": "wrong", "predicted": [DOG]}
        save(page, {0: [DOG, TINY, CAT, FAINT], 1: wrong, 2: [CAT] * 2000, 3: wrong | {"verdict": "right"}})
        assert listed(page, show="mistakes") == [2, 1, 0]
        assert listed(page, show="second_look") == [2, 1]
        assert listed(page, label=0) == [3, 0]
        assert listed(page, search="cat") == [2, 0]
        assert listed(page, search="box") == []

    session = open_session(LabelOptions.from_values({"run": "run"}))
    blind = application(session, "token", True, {}).test_client()
    body = {"tab": "one", "query": {}, "count": 9}
    answer = blind.post("/api/review", json=body, headers={"X-Token": "token"}).json
    session.close()
    assert ["dog" in label for label in answer["labels"]] == [False, False, False, True]
    assert answer["cards"].count("data-regions='{\"size\": [1600, 1200]}'") == 4


def test_an_image_that_cannot_be_seen_gets_no_label(cli):
    cli("prioritize", *write_boxes(), "--out", "run")
    assert "cannot be seen here" in Path("run/report.html").read_text()
    with PageClient(random_share=0) as page:
        assert "--inputs" in page.call("next")["cards"]
        assert "--inputs" in save(page, {0: []}, status=400)["error"]
    with PageClient(inputs=["images"], random_share=0) as page:
        assert '"size": [1600, 1200]' in page.call("next")["cards"]
        save(page, {0: []})
    assert list(saved_labels().values()) == [[]]


def test_a_span_must_lie_in_its_text(cli):
    cli("prioritize", *write_texts(), "--out", "run")
    with PageClient(random_share=0) as page:
        page.call("next")
        length = len(TEXTS[0])
        for span in ([0, length + 1], [3, 3], [-1, 2], [0.5, 2]):
            save(page, {0: [{"class": "PER", "span": span}]}, status=400)
        assert save(page, {0: [{"class": "PER", "span": [0, length]}]})["status"]["labelled"] == 1
