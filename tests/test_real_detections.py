"""Real detectors' saved boxes, against figures from plain NumPy."""

import pandas as pd
import pytest
from PIL import Image
from support import summary

pytestmark = pytest.mark.slow


def assert_figures(rows, wrong, apfd):
    facts = summary()
    assert (facts["task"], facts["rows"], facts["misclassified"]) == ("detection", rows, wrong)
    assert facts["methods"]["expected-errors"]["apfd_normalized"] == pytest.approx(apfd, abs=1e-4)
    assert not facts["warnings"]


@pytest.mark.parametrize(
    ("name", "figures"), [("voc07-yolov3", (4952, 2708, 0.8134)), ("coco-detr", (158, 131, 0.9777))]
)
def test_coco_results(real_data, cli, name, figures):
    folder = real_data / "tasks" / name
    cli(
        "prioritize",
        "--predictions",
        folder / "results.json",
        "--truth",
        folder / "instances.json",
        "--out",
        "run",
    )
    assert_figures(*figures)


def test_ultralytics_predictions_count_from_one_and_its_labels_from_zero(real_data, cli, tmp_path):
    folder = real_data / "tasks/blood-yolov8"
    (tmp_path / "images").mkdir()
    for name, width, height in pd.read_csv(folder / "sizes.csv").itertuples(index=False):
        Image.new("L", (width, height)).save(f"images/{name}.jpg")
    files = ("--predictions", folder / "predictions.json", "--truth", folder / "labels", "--inputs", "images")
    cli("prioritize", *files, "--out", "run")
    assert_figures(432, 277, 0.8187)
