"""Images reach the model as a viewer shows them, or the run says why not."""

import io
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import by_row, ranking, summary

from distgini.data import images
from distgini.data.dataset import Dataset
from distgini.inference.extraction import ChunkFacts
from distgini.labels.truth import labels_in_dataset
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel

GREY = np.arange(64, dtype=np.uint8).reshape(8, 8) * 4


def saved(image, kind):
    image.save(content := io.BytesIO(), kind)
    return content.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        saved(Image.fromarray(GREY / np.float32(255)), "tiff"),
        saved(Image.fromarray(GREY).convert("RGB").convert("LAB"), "tiff"),
        saved(Image.fromarray(np.dstack([0 * GREY] * 3 + [255 - GREY])), "png"),
    ],
    ids=["float", "LAB", "transparent"],
)
def test_odd_pixels_look_like_the_plain_image(content):
    assert np.abs(images.fitted(images.decode_image(content), 8, 8, 1)[..., 0] - GREY.astype(int)).max() <= 2


def test_resize_scales_the_shorter_side_and_crops_the_centre():
    wide = np.kron(np.arange(8, dtype=np.uint8).reshape(2, 4) * 30, np.ones((20, 20), np.uint8))
    assert images.fitted(Image.fromarray(wide), 16, 16, 1, resize=20)[2::11, 2::11, 0].tolist() == [
        [30, 60],
        [150, 180],
    ]


def put(path, pixels=GREY):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)


def test_the_level_of_folders_with_the_classes_is_found(capsys):
    for digit in (7, 0, 1):
        put(f"pool/{digit}/2/a.png"), put(f"pool/{digit}/3/a.png"), put(f"split/test/{digit}/a.png")
    assert labels_in_dataset(Dataset(["split"]), SingleLabel(Classes(10))).tolist() == [0, 1, 7]
    assert labels_in_dataset(Dataset(["pool"]), SingleLabel(Classes(10))).tolist() == [0, 0, 1, 1, 7, 7]
    assert "Two levels" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("csv", "file_name,label\nx/b.png,cat\na.png,dog\n"),
        ("jsonl", '{"file_name": "x/b.png", "label": 0}\n{"file_name": "a.png", "label": 1}\n'),
    ],
)
def test_a_hugging_face_image_folder(name, content):
    put("pool/test/a.png"), put("pool/test/x/b.png"), put("pool/test/z.png")
    Path(f"pool/test/metadata.{name}").write_text(content)
    assert labels_in_dataset(Dataset(["pool"]), SingleLabel(Classes(2, ("cat", "dog")))).tolist() == [
        1,
        0,
        -1,
    ]


@pytest.mark.usefixtures("ray_running")
def test_transparency_and_a_narrow_range_are_warned_of_on_every_run(digits, cli):
    put("pool/alpha.png", np.dstack([0 * GREY, GREY])), put("pool/twelve.png", GREY.astype(np.uint16) * 16)
    for inferred in (2, 0):
        printed = cli("prioritize", "--model", digits.model, "--inputs", "pool", "--out", "run")
        assert (
            "transparency" in printed,
            "small part of their range" in printed,
            summary()["rows_inferred"],
        ) == (True, True, inferred)


def test_a_file_that_could_not_be_opened_is_not_remembered_as_unreadable():
    put("pool/a.png")
    [(_, chunk)] = Dataset(["pool"]).chunks(8)
    Path("pool/a.png").unlink()
    reasons = {0: chunk.read()[0], 1: "not an image in a known format"}
    assert ChunkFacts("", None, [], list(reasons.items())).unopened_indexes() == {0}


@pytest.mark.usefixtures("ray_running")
def test_uint8_codes_reach_an_integer_input_unchanged(keras, cli):
    np.save("x.npy", codes := np.random.default_rng(0).integers(0, 200, (6, 5), np.uint8))
    for dtype in ("int32", "float32"):
        body = [
            keras.layers.Embedding(200, 4),
            keras.layers.Flatten(),
            keras.layers.Dense(3, activation="softmax"),
        ]
        (model := keras.Sequential([keras.Input((5,), dtype=dtype), *body])).save(f"{dtype}.keras")
        printed = cli("prioritize", "--model", f"{dtype}.keras", "--inputs", "x.npy", "--out", "run")
        unchanged = np.allclose(by_row(ranking(), "confidence"), np.max(model(codes), axis=1))
        assert (unchanged, "--scale 255" in printed) == (dtype == "int32", dtype != "int32")
