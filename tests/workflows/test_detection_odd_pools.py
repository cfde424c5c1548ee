"""Whole runs on saved boxes whose classes have no names, or of whose images one is damaged."""

from pathlib import Path

from detection_pool import write_json, write_pool

import distgini


def test_a_count_is_told_apart_from_a_class_without_a_name():
    result = {"boxes": [[1, 2, 30, 40]] * 3, "scores": [0.9] * 3, "labels": [1, 1, 0]}
    run = distgini.prioritize(predictions=[result], out="run", quiet=True)
    assert run.queue.predicted_name.tolist() == ["2 of class 1, 1 of class 0"]


def test_a_damaged_image_stops_neither_a_notebook_nor_an_export(cli):
    pool = write_pool(n_images=4)
    (pool.images / "000002.png").write_text("no image")
    cli("prioritize", *pool.options(), "--out", "run")
    rows = distgini.open_run("run").next(4).set_index("id")
    assert rows.index[rows["image"].isna()].tolist() == ["000002.png"]
    assert "000002.png cannot be read" in cli("export", "--run", "run", "--format", "yolo", "--out", "yolo")
    assert len(list(Path("yolo/labels/train").iterdir())) == 3


def test_the_reading_claims_nothing_that_is_not_known(cli):
    results = [{"image_id": 1, "category_id": "cat", "bbox": [1, 2, 30, 40], "score": 0.9}]
    printed = cli("prioritize", "--predictions", write_json("results.json", results), "--out", "run")
    assert "without any." not in printed
    assert "Classes are named by each box: cat." in printed
