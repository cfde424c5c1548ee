"""Whole runs on saved boxes: their counts against pycocotools, their images, and several nights."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from detection_pool import CLASSES, read_json, write_json, write_pool, write_voc, write_yolo
from PIL import Image
from region_oracles import counts_by_pycocotools, random_detections
from support import latest, ranking, summary

from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.runs.run_inputs import RunInputs
from distgini.storage.location import Location
from distgini.workflows.add_labels import add_labels

BIRD = [{"class": "bird", "box": [1, 2, 30, 40]}]


def stored_rows(folder="run"):
    return RankedRows(Run.open(Location.parse(folder)))


def give_labels(folder, labels):

    add_labels(
        stored_rows(folder),
        None,
        pa.table({"id": list(labels), "label": list(map(json.dumps, labels.values()))}),
    )


@pytest.mark.parametrize(("seed", "step", "threshold", "iou"), [(0, None, 0.5, 0.5), (1, 10, 0.3, 0.75)])
def test_the_errors_of_each_image_are_those_of_pycocotools(cli, seed, step, threshold, iou):
    truth, results = random_detections(seed, step=step)
    results = list(np.random.default_rng(seed).permutation(results))
    files = ("--predictions", write_json("results.json", results), "--truth", write_json("truth.json", truth))
    printed = cli(
        "prioritize", *files, "--threshold", threshold, "--iou", iou, "--shard-rows", 16, "--out", "run"
    )
    assert f"every box whose score is at least {threshold}" in printed
    assert "every class whose" not in printed

    expected = counts_by_pycocotools(truth, results, threshold, iou)
    errors = [false + missed for _, false, missed in expected.values()]
    rows = stored_rows()
    assert rows.outcomes(rows.truth).loss.tolist() == errors
    assert summary()["misclassified"] == np.count_nonzero(errors)
    doubts = pd.DataFrame(results).assign(
        doubt=lambda boxes: (boxes.score - (boxes.score >= threshold)).abs()
    )
    scores = doubts.groupby("image_id").doubt.sum().reindex(list(expected), fill_value=0)
    np.testing.assert_allclose(ranking(method="expected-errors").sort_values("row").score, scores, atol=1e-5)


def test_a_run_keeps_its_boxes_and_finds_its_images(cli):
    pool = write_pool(n_images=6)
    cli("prioritize", *pool.options(truth=False), "--out", "run")
    cli("prioritize", "--predictions", pool.good, "--out", "without-images")
    n_boxes = len(read_json(pool.good))
    pool.good.unlink()
    for rows, moved_to in ((stored_rows(), ()), (stored_rows("without-images"), [str(pool.images)])):
        assert sum(len(boxes) for part in rows.parts for boxes in part.shard.load()["outputs"]) == n_boxes
        last = len(rows) - 1
        [(_, content)] = RunInputs(rows, moved_to, trust=False).contents(np.array([last]))
        assert content == (pool.images / f"{int(Path(rows.id_of(last)).stem):06}.png").read_bytes()


def test_nights_keep_their_classes_and_labels_but_not_for_a_changed_image(cli):
    pool = write_pool(n_images=12)
    results = [box | {"category_id": box["category_id"] - 1} for box in read_json(pool.good)]
    night = ("nightly", "--predictions", "results.json", "--inputs", pool.images, "--out", "nights")
    write_json("results.json", results)
    cli(*night, "--classes", ",".join(CLASSES))
    give_labels("nights", {"000001.png": BIRD, "000002.png": BIRD, "000003.png": []})

    # Tonight's numbers alone would be taken to count from 1, and no box is a bird's.
    write_json("results.json", [box for box in results if box["category_id"] == 1])
    Image.new("RGB", (150, 100)).save(pool.images / "000002.png")
    (pool.images / f"{read_json('results.json')[-1]['image_id']:06}.png").unlink()
    printed = cli(*night)
    tonight = summary(latest())
    assert (tonight["classes"], tonight["task_settings"]["class_numbers"]) == (list(CLASSES), [0, 1, 2])
    assert (tonight["rows"], tonight["rows_labelled"]) == (11, 2)
    assert "whose row has changed since it was labelled: 1, such as '000002.png'" in printed

    write_json("results.json", [results[0] | {"score": float("nan")}])
    assert "results.json: row 0" in cli(*night, status=2)
    assert summary(latest()) == tonight


def test_a_label_by_number_keeps_its_class_when_names_arrive_and_the_numbers_move(cli):
    pool = write_pool(n_images=8)
    night = ("nightly", "--inputs", pool.images, "--out", "nights", "--predictions")
    cli(*night, pool.good)
    give_labels("nights", {"000001.png": [BIRD[0] | {"class": "2"}]})
    cli(*night, pool.good, "--classes", ",".join(CLASSES))
    cli(*night, write_yolo("texts", read_json(pool.truth), read_json(pool.good)))
    rows = stored_rows("nights")
    assert rows.task.class_numbers == (0, 1, 2)
    assert rows.task.summarize_labels(rows.labelled_table["label"].to_numpy()) == ["1 dog"]


@pytest.mark.parametrize("export_format", ["coco", "yolo"])
def test_exported_labels_read_back(cli, export_format):
    pool = write_pool(n_images=6, category_ids=(1, 2, 7))
    cli("prioritize", *pool.options(), "--out", "run")
    labels = {
        "000001.png": BIRD,
        "000002.png": [],
        "000005.png": [{"class": "cat", "box": [0, 7.25, 50.5, 60]}],
    }
    give_labels("run", labels)
    cli("export", "--run", "run", "--format", export_format, "--draws", "train", "--out", "exported")
    cli("prioritize", *pool.options(), "--labels", "exported", "--out", "again")
    task, table = stored_rows("again").task, pd.read_parquet("again/.distgini-labelled.parquet")
    texts = task.describe_labels(table.label.to_numpy())
    assert dict(zip(table.id, map(json.loads, texts), strict=True)) == labels


def test_inspect_shows_the_reading_and_writes_nothing(cli):
    pool = write_pool(n_images=12)
    before = set(Path().rglob("*"))
    printed = cli("inspect", *pool.options())
    for line in (
        "Task: detection",
        "Boxes are xywh",
        "1=cat, 2=dog, 3=bird",
        "Truth: 12 of 12 rows",
        "Mistakes: ",
    ):
        assert line in printed
    assert "Truth: 12 of 12 rows" in cli("inspect", "--inputs", pool.images, "--truth", pool.truth)
    assert set(Path().rglob("*")) == before


DETECTOR = """
import json
import numpy as np

with open({results!r}) as file:
    BOXES_BY_SIZE = json.load(file)


def detect(images):
    sizes = [np.asarray(image).shape for image in images]
    found = [np.array(BOXES_BY_SIZE[str(sorted(size)[1:])]).reshape(-1, 6) for size in sizes]
    return [dict(boxes=one[:, :4], scores=one[:, 4], labels=one[:, 5].astype(int)) for one in found]
"""


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_a_function_without_classes_goes_with_every_kind_of_truth(cli):
    pool = write_pool(n_images=20)
    instances, results = read_json(pool.truth), read_json(pool.good)

    def write_detector(name, as_corners):
        by_size = {str(sorted([image["width"], image["height"]])): [] for image in instances["images"]}
        assert len(by_size) == 20
        for box in results:
            left, top, width, height = box["bbox"]
            place = (
                [left, top, left + width, top + height]
                if as_corners
                else [left + width / 2, top + height / 2, left + width, top + height]
            )
            list(by_size.values())[box["image_id"] - 1].append([*place, box["score"], box["category_id"]])
        Path(f"{name}.py").write_text(
            DETECTOR.format(results=str(Path(write_json(f"{name}.json", by_size)).absolute()))
        )
        return ("--model", f"{name}.py::detect", "--inputs", pool.images, "--workers", 1, "--out", "run")

    cli("prioritize", *pool.options(), "--out", "saved")
    model = write_detector("detector", as_corners=True)
    yolo = write_yolo("labels", instances, instances["annotations"])
    for truth in (pool.truth, yolo, write_voc("voc", instances)):
        cli("prioritize", *model, "--truth", truth)
        assert summary()["misclassified"] == summary("saved")["misclassified"]
        assert summary()["reading"][-1]["first_class"] == 1
    shutil.rmtree("run")
    askew = write_detector("askew", as_corners=False)
    assert "look like cxcywh" in cli("prioritize", *askew, "--truth", pool.truth, status=2)
