"""Boxes and spans on their way to Label Studio or a spreadsheet, and back as labels."""

import json
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import entity_pool
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import distgini

BOXES = [[20.25, 10, 100, 50.5], [150, 60, 230, 90]]


def rank_images(shift=0.0, **options):
    Path("images/a").mkdir(parents=True, exist_ok=True)
    for number in range(4):
        if not (path := Path(f"images/a/my {number}.jpg")).exists():
            Image.new("RGB", (200, 100), (50 * number, 0, 0)).save(path)
    result = {"boxes": np.add(BOXES, shift), "scores": [0.9, 0.6], "labels": [0, 1]}
    predictions = [result] * 3 + [{"boxes": BOXES[:1], "scores": [0.02], "labels": [0]}]
    return distgini.prioritize(
        predictions=predictions, inputs="images", classes=["cat", "$dog"], **{"out": "run"} | options
    )


def export_tasks(cli):
    cli("export", "--run", "run", "--out", "studio", "--format", "label-studio")
    tasks = json.loads(Path("studio/tasks.json").read_text())
    view = ElementTree.parse("studio/labelling-config.xml")
    for result in (result for task in tasks for result in task["predictions"][0]["result"]):
        control = view.find(f"*[@name='{result['from_name']}']")
        assert control.tag.lower() == result["type"] and control.get("toName") == result["to_name"]
        assert result["value"][result["type"]][0] in [one.get("alias", one.get("value")) for one in control]
    return tasks


def accepted(tasks, **data):
    """Return the path of the export that Label Studio gives if each prediction is submitted as it is."""
    annotated = [task | {"annotations": [{"result": task["predictions"][0]["result"]}]} for task in tasks]
    Path("export.json").write_text(json.dumps(annotated))
    return "export.json"


def test_boxes_go_out_in_percent_and_come_back_in_pixels(cli):
    rank_images()
    tasks = export_tasks(cli)
    first, second = tasks[0]["predictions"][0]["result"]
    assert [first["value"][key] for key in ("x", "y", "width", "height")] == [10.125, 10, 39.875, 40.5]
    assert (first["original_width"], first["original_height"]) == (200, 100) and first["id"] != second["id"]
    served = Path(unquote(tasks[0]["data"]["image"].removeprefix("/data/local-files/?d=")))
    assert served.read_bytes() == Path("images", tasks[0]["data"]["distgini_id"]).read_bytes()

    expected = [[{"class": "cat", "box": BOXES[0]}, {"class": "$dog", "box": [150, 60, 200, 90]}]] * 3 + [[]]
    assert rank_images(labels=accepted(tasks)).results.label.tolist() == expected
    for task in tasks:  # as if the images had been uploaded by hand
        name = task["data"]["distgini_id"].removeprefix("a/").replace(" ", "_")
        task["data"] = {"image": f"/data/upload/3/0a1b2c3d-{name}"}
    assert rank_images(truth=accepted(tasks), out="other").results.label.tolist() == expected


@pytest.mark.slow
def test_spans_go_out_with_their_offsets_and_come_back(cli):
    pool = entity_pool.write_pool(Path("pool"), 12)
    cli("prioritize", *pool.options(truth=False), "--out", "run")
    tasks = export_tasks(cli)
    values = [(task["data"], one["value"]) for task in tasks for one in task["predictions"][0]["result"]]
    assert values and all(data["text"][one["start"] : one["end"]] == one["text"] for data, one in values)
    cli("prioritize", *pool.options(truth=False), "--labels", accepted(tasks), "--out", "run")
    results = distgini.open_run("run").results
    assert len(results) == 12 and results.correct.all()
    for task in tasks:
        task["data"] = {"text": task["data"]["text"]}
    cli("prioritize", *pool.options(truth=False), "--truth", accepted(tasks), "--out", "other")
    assert distgini.open_run("other").results.label.tolist() == results.label.tolist()


def type_into(path):
    queue = pd.read_csv(path)
    assert json.loads(queue.predicted[0])[0] == {"class": "cat", "box": BOXES[0]}
    queue["label"] = ["Right", "wrong ", '[{"class": "cat", "box": [1, 2, 3, 4]}]', "right"]
    queue.to_csv(path, index=False)
    return queue.id.tolist()


def test_a_typed_verdict_is_on_the_prediction_of_its_own_queue():
    rank_images()
    ids = type_into("run/queue.csv")
    for shift, expected in (
        (0, ["right", "wrong", "1 cat", "right"]),
        (5, [None, None, "1 cat", "right"]),
    ) * 2:
        names = rank_images(shift, labels="run/queue.csv").results.set_index("id").label_name
        assert list(map(names.get, ids)) == expected


@pytest.mark.slow
def test_the_exported_queue_shows_the_boxes_and_takes_verdicts(cli):
    rank_images()
    assert "right or wrong" in " ".join(cli("export", "--run", "run", "--out", "batch").split())
    ids = type_into("batch/queue.csv")
    drawn = np.asarray(Image.open(Path("batch", pd.read_csv("batch/queue.csv").image[0])))
    assert drawn[30, 20:22, 1].max() > 150 > drawn[30, 60, 1]
    assert rank_images(labels="batch/queue.csv").results.set_index("id").correct[ids].tolist() == [1, 0, 0, 1]
    assert set(rank_images(5, labels="batch/queue.csv").results.id) == set(ids[2:])
