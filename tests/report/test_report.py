"""The size of the report, and the queue's way out to labelling tools and back."""

import json
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image
from support import ranking, summary

CLASSES = ["<b>cat</b>", '</script><img src=x onerror="window.ran=1">', "=dog & 'co'"]
IDS = ["<script>window.ran=1</script>", '=HYPERLINK("x")', '../../a b/é,"{{ 7*7 }}', "007", "last"]
P = [[0.4, 0.3, 0.3], [0.2, 0.5, 0.3], [0.1, 0.3, 0.6], [0.7, 0.2, 0.1], [0.9, 0.05, 0.05]]
PIXELS = np.random.default_rng(0).integers(0, 256, (5, 8, 8, 3), np.uint8)
RUN = ("prioritize", "--probabilities", "p.parquet", "--classes", ",".join(CLASSES), "--out", "run")


@pytest.fixture
def run(cli):
    pq.write_table(pa.table({"id": IDS, "probabilities": P, "label": [1, 1, 1, 0, 0]}), "p.parquet")
    pq.write_table(
        pa.table({"id": IDS, "image": pa.FixedShapeTensorArray.from_numpy_ndarray(PIXELS)}), "x.parquet"
    )
    cli(*RUN, "--budget", 4)


def test_the_report_does_not_grow_with_the_pool(cli):
    p = np.random.default_rng(0).dirichlet([1, 1], 300_000)
    np.savez("p.npz", probabilities=p, labels=np.zeros(len(p)))
    cli("prioritize", "--probabilities", "p.npz", "--out", "run", "--budget", "10%")
    assert summary()["rows_queued"] == 30_000
    assert Path("run/report.html").stat().st_size < 700_000
    assert ranking().row.tolist() == np.argsort(np.abs(p[:, 0] - 0.5)).tolist()


@pytest.mark.usefixtures("run")
def test_the_queue_as_images_with_a_table(cli):
    assert "--inputs" in cli("export", "--run", "run", "--out", "batch", status=2)
    cli("export", "--run", "run", "--out", "batch", "--inputs", "x.parquet")
    queue = pd.read_csv("batch/queue.csv", dtype=str)
    assert np.array_equal([Image.open(Path("batch", name)) for name in queue.image], PIXELS[:4])
    queue.assign(label=CLASSES[0]).to_csv("labels.csv", index=False)
    cli(*RUN, "--labels", "labels.csv")
    assert ranking().id.tolist() == ["last"]


def chose(name, **others):
    return {"result": [{"from_name": "label", "type": "choices", "value": {"choices": [name]}}]} | others


@pytest.mark.usefixtures("run")
def test_label_studio_tasks_and_their_export(cli):
    cli("export", "--run", "run", "--out", "my tasks", "--inputs", "x.parquet", "--format", "label-studio")
    tasks = json.loads(Path("my tasks/tasks.json").read_text())
    configuration = ElementTree.parse("my tasks/labelling-config.xml")
    assert [choice.get("value") for choice in configuration.iter("Choice")] == CLASSES
    assert [task["predictions"][0]["score"] for task in tasks] == [0.25, 0.5, 0.75, 1]
    assert Path(unquote(tasks[2]["data"]["image"].removeprefix("/data/local-files/?d="))).is_file()

    annotations = [
        [chose(CLASSES[1]), chose(CLASSES[1])],
        [chose(CLASSES[0], was_cancelled=True), {"result": []}],
        [chose(CLASSES[0]), chose(CLASSES[2])],
        [],
    ]
    export = [
        task | {"annotations": own, "drafts": [chose(CLASSES[0])]}
        for task, own in zip(tasks, annotations, strict=True)
    ]
    Path("export.json").write_text(json.dumps(export))
    assert "disagree on 1 rows" in cli(*RUN, "--labels", "export.json")
    assert ranking().id.tolist() == IDS[1:]
    Path("export.json").write_text(json.dumps([tasks[0] | {"annotations": [chose("wolf")]}]))
    assert "'wolf'" in cli(*RUN, "--labels", "export.json", status=2)
