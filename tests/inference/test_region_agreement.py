"""A detector's or a tagger's stored outputs are used only for as long as they are the model's own."""

from pathlib import Path

import numpy as np
import pytest
from region_models import stored_outputs, write_images
from support import latest, summary

from distgini.core import ragged
from distgini.inference.region_agreement import differences

BOXES = np.array(
    [[10, 10, 200, 400, 0.9, 1], [10, 10, 200, 400, 0.3, 2], [50, 60, 70, 80, 0.0101, 1]], np.float32
)
TOP_K = np.array([[index, 0, 500, 500, 0.9 - index / 50, 1] for index in range(20)], np.float32)


def difference(one, other, task="detection"):
    both = ragged.from_rows([one, other])
    forth, back = differences(task, both, both[::-1])
    assert forth == back
    return forth


def changed(boxes, row, column, by):
    boxes = boxes.copy()
    boxes[row, column] += by
    return boxes


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (BOXES, BOXES[::-1]),
        (BOXES, BOXES[:2]),
        (BOXES[2:], BOXES[:0]),
        (BOXES[:0], BOXES[:0]),
        (BOXES, changed(BOXES, 0, 2, 0.01)),
        (TOP_K, changed(TOP_K, -1, 1, 300)),  # another box has tied with the last that the model keeps
    ],
)
def test_rounding_is_no_difference(one, other):
    assert difference(one, other) < 2e-4


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (BOXES, BOXES[:1]),
        (BOXES, BOXES[:0]),
        (BOXES, BOXES[[0, 0, 1, 2]]),
        (BOXES, changed(BOXES, 0, 2, 5)),
        (BOXES, changed(BOXES, 1, 4, 0.02)),
        (BOXES[:1], changed(BOXES[:1], 0, 5, 1)),
        (TOP_K, changed(TOP_K, 5, 1, 300)),
    ],
)
def test_a_changed_box_is_a_difference(one, other):
    assert difference(one, other) > 0.01


def test_words_differ_by_their_probabilities_and_by_their_number():
    words = np.array([[0, 3, 0.9, 0.1], [4, 9, 0.5, 0.5]], np.float32)
    assert difference(words, changed(words, 1, 3, 0.25), "entities") == 0.25
    assert difference(words, words[:1], "entities") == np.inf
    assert difference(words[:0], words[:0], "entities") == 0


def test_nights_reuse_a_detectors_shards_until_it_changes_unseen(cli):
    Path("model.py").write_text(
        "import os, numpy as np\n"
        "def predict(images):\n"
        "    order, right = np.random.default_rng().permutation(2), 20 + 2 * os.path.exists('changed')\n"
        "    boxes = np.array([[0, 0, right, 20], [5, 5, 9, 9]])[order]\n"
        "    scores = [np.array([np.mean(image) / 255, 0.05])[order] for image in images]\n"
        "    return [{'boxes': boxes, 'scores': each, 'labels': order} for each in scores]\n"
        "predict.names = ['cat', 'dog']\n"
    )

    def night(n_new):
        write_images(sizes=[(32, 32)] * n_new, first=len(list(Path().glob("images/*"))))
        cli("nightly", "--model", "model.py::predict", "--inputs", "images", "--out", "nights")
        return summary(latest())["rows_inferred"], [entry["result"] for entry in summary(latest())["checked"]]

    assert night(4) == (4, [])
    assert night(2) == (2, ["agrees"])
    Path("changed").touch()
    assert night(1) == (7, ["differs"])
    assert {boxes[:, 2].max() for boxes in stored_outputs(latest())} == {22}
