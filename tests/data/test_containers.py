"""Pools inside archives, tables of paths, and folders that other libraries wrote."""

import io
import json
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import assert_scores, by_row, softmax

import distgini
from distgini import InputError
from distgini.core import limits

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 4, 4, 3), np.uint8)
NAMES = [f"{'abc'[index // 2]}/{index}.png" for index in range(6)]


def first_pixel(images):
    return softmax(np.stack(images)[:, 0, 0] / 100)


@pytest.fixture
def image_files():
    for name, pixels in zip(NAMES, PIXELS, strict=True):
        Path("images", name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(Path("images", name))


@pytest.mark.parametrize("name", ["pool.zip", "pool.tar", "pool.tar.gz"])
def test_an_archive_is_read_in_place_with_its_subfolders_as_classes(image_files, name, monkeypatch):
    if name.endswith("zip"):
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            for member in NAMES:
                archive.write(f"images/{member}", member)
            archive.writestr("__MACOSX/a/._0.png", "junk")
    else:
        with tarfile.open(name, "w:gz" if name.endswith("gz") else "w") as archive:
            for member in NAMES:
                archive.add(f"images/{member}", member)
            link = tarfile.TarInfo("a/link.png")
            link.type, link.linkname = tarfile.SYMTYPE, "0.png"
            archive.addfile(link, io.BytesIO())
    run = distgini.prioritize(first_pixel, name, classes="a,b,c")
    assert_scores(run.ranking, first_pixel(PIXELS))
    assert list(by_row(run.ranking, "id")) == NAMES
    assert run["misclassified"] == (first_pixel(PIXELS).argmax(1) != np.arange(6) // 2).sum()
    monkeypatch.setattr(limits, "ROW_BYTES", 50)
    with pytest.raises(InputError, match="past the limit"):
        distgini.prioritize(first_pixel, name)


def test_a_table_of_paths_follows_its_files(image_files):
    pd.DataFrame({"file": NAMES[::-1], "label": 0}).to_csv("images/test.csv", index=False)
    run = distgini.prioritize(first_pixel, "images/test.csv", out="run")
    assert_scores(run.ranking, first_pixel(PIXELS[::-1]))
    Image.fromarray(~PIXELS[0]).save(f"images/{NAMES[5]}")
    Path("images", NAMES[0]).unlink()
    run = distgini.prioritize(first_pixel, "images/test.csv", out="run")
    assert_scores(run.ranking, first_pixel([~PIXELS[0], *PIXELS[4:0:-1]]))
    assert (run["rows_inferred"], run["rows_unreadable"]) == (1, 1)


def by_length(texts):
    return softmax(np.array([[len(text), 5.0] for text in texts]))


@pytest.mark.slow
def test_a_saved_dataset_is_read_by_its_index():
    import datasets

    texts = ["a b", "a b c", "a b c d"]
    datasets.DatasetDict(
        {name: datasets.Dataset.from_dict({"text": texts}) for name in ("train", "test")}
    ).save_to_disk("all")
    datasets.load_from_disk("all/test").map(lambda row: {"text": "cached"})
    assert_scores(distgini.prioritize(by_length, "all/test").ranking, by_length(texts))
    with pytest.raises(InputError, match="holds the splits"):
        distgini.prioritize(by_length, "all")


def test_a_delta_table_has_only_its_live_files():
    Path("table/_delta_log").mkdir(parents=True)
    for name in ("old", "new"):
        pd.DataFrame({"text": [f"{name} text"]}).to_parquet(f"table/{name}.parquet")
    commits = [
        [{"add": {"path": "old.parquet"}}],
        [{"remove": {"path": "old.parquet"}}, {"add": {"path": "new.parquet"}}],
    ]
    for number, actions in enumerate(commits):
        Path(f"table/_delta_log/{number:020}.json").write_text("\n".join(map(json.dumps, actions)))
    assert list(distgini.prioritize(by_length, "table").ranking.id) == ["new.parquet#0"]


def test_columns_go_by_title_across_files():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 3)), columns=list("abc"))
    frame[:4].to_csv("first.csv", index=False)
    frame[4:][list("cab")].to_parquet("second.parquet", index=False)
    run = distgini.prioritize(lambda rows: softmax(rows.to_numpy()), ["first.csv", "second.parquet"])
    assert_scores(run.ranking, softmax(frame.to_numpy()))
