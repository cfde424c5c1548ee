"""Where the rows of a file come from: an archive, the files that a table lists, or columns by title."""

import io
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


def test_columns_go_by_title_across_files():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 3)), columns=list("abc"))
    frame[:4].to_csv("first.csv", index=False)
    frame[4:][list("cab")].to_parquet("second.parquet", index=False)
    run = distgini.prioritize(lambda rows: softmax(rows.to_numpy()), ["first.csv", "second.parquet"])
    assert_scores(run.ranking, softmax(frame.to_numpy()))
