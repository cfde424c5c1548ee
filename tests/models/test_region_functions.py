"""Python functions as detectors and as taggers."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from region_models import SIZES, assert_same_boxes, run_model, write_images
from support import save_onnx

from distgini import InputError
from distgini.core import limits

BOX = {"boxes": [[4, 8, 20, 24]], "scores": [0.7], "labels": [2]}
EXPECTED = [np.array([[4, 8, 20, 24, 0.7, 2]])] * len(SIZES)
RUN = ("prioritize", "--inputs", "images", "--out", "run", "--model")


@pytest.fixture(autouse=True)
def _images(_in_own_folder):
    write_images()


def giving(result, only_for=None):
    """Return a detector with this result for every image, or only for those of one size."""
    return lambda images: [result if only_for in (None, image.size) else BOX for image in images]


def test_a_function_is_recognised_by_its_boxes_and_gets_images_of_one_size():
    calls = []

    def predict(images):
        calls.append({image.size for image in images})
        return [
            {"boxes": [[0, 0, *image.size]] * 2, "scores": [0.5, 0.009], "labels": [7, 1]} for image in images
        ]

    predict.names = {1: "cat", 7: "dog"}
    file, outputs = run_model(predict, "images")
    assert (file.task, file.class_names, file.class_numbers) == ("detection", ("cat", "dog"), (1, 7))
    assert_same_boxes(outputs, [np.array([[0, 0, *size, 0.5, 7]]) for size in SIZES])
    assert {len(sizes) for sizes in calls} == {1}


def test_a_function_that_takes_only_tensors_gets_them():
    import torch

    def predict(images):
        return [
            {"boxes": torch.tensor(BOX["boxes"]), "scores": one.max()[None], "labels": [2]} for one in images
        ]

    brightest = [np.max(image) / 255 for image in write_images()]
    assert [boxes[0, 4] for boxes in run_model(predict, "images")[1]] == pytest.approx(brightest)


def test_results_like_those_of_ultralytics_and_empty_ones():
    boxes = SimpleNamespace(xyxy=np.array(BOX["boxes"]), conf=np.array([0.7]), cls=np.array([2.0]))
    assert_same_boxes(run_model(giving(SimpleNamespace(boxes=boxes)), "images")[1], EXPECTED)
    _, outputs = run_model(giving({"boxes": [], "scores": [], "labels": []}, SIZES[1]), "images")
    assert [boxes.shape for boxes in outputs[:2]] == [(1, 6), (0, 6)]


@pytest.mark.parametrize("box_format", ["xywh", "cxcywh", "yolo"])
def test_other_formats_become_corners(box_format):
    def box(width, height):
        relative = [12 / width, 16 / height, 16 / width, 16 / height]
        return {"xywh": [4, 8, 16, 16], "cxcywh": [12, 16, 16, 16], "yolo": relative}[box_format]

    def predict(images):
        return [BOX | {"boxes": [box(*image.size)]} for image in images]

    assert_same_boxes(run_model(predict, "images", box_format=box_format)[1], EXPECTED)


MANY = limits.REGIONS + 1


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (BOX | {"boxes": [[0, 0, np.inf, 1]]}, "a box that is not finite"),
        (BOX | {"boxes": [[0, np.nan, 1, 1]]}, "a box that is not finite"),
        (BOX | {"boxes": [[20, 8, 4, 4]]}, "negative size. Name its format with --box-format"),
        (BOX | {"scores": [np.nan]}, "the score nan"),
        (BOX | {"scores": [70]}, "the score 70"),
        (BOX | {"scores": [0.1, 0.2]}, "scores of 2"),
        (BOX | {"labels": [-1]}, "the label -1"),
        (BOX | {"labels": ["cat"]}, "name them with --classes"),
        ({"boxes": BOX["boxes"], "conf": [0.7]}, "no 'scores', but 'boxes', 'conf'"),
        (None, "returns a NoneType"),
        ({key: values * MANY for key, values in BOX.items()}, "10,001 boxes, which is past the limit"),
    ],
)
def test_a_faulty_result_is_refused_with_its_image(result, words):
    with pytest.raises(InputError, match=rf"images/01\.png: for this image, .*{words}"):
        run_model(giving(result, only_for=SIZES[1]), "images")


def test_a_row_of_an_array_is_named_by_its_number():
    np.save("pool.npy", np.arange(3, dtype=np.uint8).repeat(16 * 16 * 3).reshape(3, 16, 16, 3))
    with pytest.raises(InputError, match=r"pool\.npy: row 2: .* the score 2"):
        run_model(lambda rows: [BOX | {"scores": [row.max()]} for row in rows], "pool.npy")
    with pytest.raises(InputError, match=r"for a batch of 3, from pool\.npy: row 0, it returns a list of 1"):
        run_model(lambda rows: [BOX], "pool.npy")


def test_a_run_warns_of_a_function_without_faint_boxes(cli):
    Path("model.py").write_text(
        f"def sure(images): return [{BOX}] * len(images)\n"
        f"def faint(images): return [{BOX | {'scores': [0.05]}}] * len(images)\n"
    )
    assert "no faint boxes: its lowest score is 0.7" in cli(*RUN, "model.py::sure", "--classes", "a,b,c")
    assert "no faint boxes" not in cli(*RUN, "model.py::faint", "--classes", "a,b,c")
    assert "returns boxes" in cli(*RUN, "model.py::sure", "--task", "multi-label", "--out", "other", status=2)


def test_a_kind_of_model_that_is_not_run_is_shown_the_function_to_write(cli):
    save_onnx("m.onnx")
    printed = cli(*RUN, "m.onnx", "--task", "detection", status=2)
    assert "wrapper.py::predict --task detection" in printed
    assert '"boxes": boxes' in printed


def by_capitals(texts):
    return [[[0.2, 0.8] if word.istitle() else [1, 0] for word in words] for words in texts]


def test_a_function_tags_words():
    Path("pool.jsonl").write_text('{"text": "to Oslo!"}\n{"text": " "}\n{"text": "😀 Ann"}\n')
    file, outputs = run_model(by_capitals, "pool.jsonl", task="entities", classes="O,B-NAME")
    assert (file.tags, file.class_names) == (("O", "B-NAME"), ("NAME",))
    expected = [[[0, 2, 1, 0], [3, 7, 0.2, 0.8], [7, 8, 1, 0]], [], [[0, 1, 1, 0], [2, 5, 0.2, 0.8]]]
    for words, expected_words in zip(outputs, expected, strict=True):
        np.testing.assert_allclose(words, np.reshape(expected_words, (-1, 4)), atol=1e-6)


@pytest.mark.parametrize(
    ("predict", "classes", "words"),
    [
        (by_capitals, (), "does not name its tags"),
        (
            by_capitals,
            "O,B-A,I-A",
            r"pool\.jsonl: (row 0|line 1): .* must return 2×3 probabilities.* returns 2×2",
        ),
        (lambda texts: [[[3, -2]] * 2], "O,B-A", "apply a softmax"),
        (lambda texts: [["O", "B-A"]], "O,B-A", r"but returns \['O', 'B-A'\]"),
        (lambda texts: [], "O,B-A", "returns 0 results"),
    ],
)
def test_a_faulty_tagger_is_refused(predict, classes, words):
    Path("pool.jsonl").write_text('{"text": "to Oslo"}\n')
    with pytest.raises(InputError, match=words):
        run_model(predict, "pool.jsonl", task="entities", classes=classes)
