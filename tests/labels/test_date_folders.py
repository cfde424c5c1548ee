from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import distgini
from distgini.labels.date_folders import without_dates


def kept(folders, class_names=()):
    paths = [folder.split("/") for folder in folders.split()]
    return " ".join("/".join(path) for path in without_dates(paths, class_names)).strip()


@pytest.mark.parametrize(
    "folders",
    [
        "2025-03-01 2025-03-02",
        "2025_3_1 2025_3_2",
        "20250301 20250302",
        "202503010200 202503020200",
        "01.03.2025 02.03.2025",
        "03-30-2025 03-31-2025",
        "25-03-01 25-03-02",
        "1Mar2025 2Mar2025",
        "night-2025-03-01 night-2025-03-02",
        "dt=2025-03-01T02:00 dt=2025-03-02T02:00",
        "2025-03 2025-04",
        "March_2025 April_2025",
        "2025-W09 2025-W10",
        "2024 2025",
        "2025/03/01 2025/03/02",
        "2025/3/1 2025/4/2",
        "2025-03/01 2025-03/02",
        "2025/03/01/00 2025/03/01/01",
        "year=2025/month=3/day=1 year=2025/month=3/day=2",
        "2025-03-01 2025-03-02 latest",
    ],
)
def test_dates_are_dropped_with_a_word_on_how_to_overrule_that(folders, capsys):
    assert kept(folders) == ""
    assert "--classes" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("folders", "classes"),
    [
        ("2025-03-01/cat 2025-03-02/dog", "cat dog"),
        ("cat/2025-03-01 dog/2025-03-01", "cat dog"),
        ("2025-03-01/1 2025-03-01/2", "1 2"),
        ("2025/03/01/0 2025/03/01/7", "0 7"),
        ("2025/0 2025/1", "0 1"),
    ],
)
def test_classes_above_or_below_dates_stay(folders, classes):
    assert kept(folders) == classes


@pytest.mark.parametrize(
    "folders",
    ["0 1 2", "01 02", "00001 00002", "n01440764 n02012849", "may june", "0-10 11-20", "audi_2012 bmw_2007"],
)
def test_other_names_stay(folders):
    assert kept(folders) == folders


def test_dates_that_are_named_as_classes_stay():
    assert kept("1950 1960", ["1950", "1960", "1970"]) == "1950 1960"


@pytest.mark.parametrize(
    ("folders", "n_with_truth"),
    [
        ("2025-03-01 2025-03-02 2025-03-03", 0),
        ("2025/03/01 2025/03/02", 0),
        ("2025-03-01/a 2025-03-02/b 2025-03-03/c", 3),
    ],
)
def test_a_run_takes_no_truth_from_dates_although_they_are_as_many_as_the_classes(folders, n_with_truth):
    for number, folder in enumerate(folders.split()):
        Path("pool", folder).mkdir(parents=True)
        Image.new("L", (8, 8), number).save(f"pool/{folder}/{number}.png")
    run = distgini.prioritize(lambda images: np.tile([0.5, 0.3, 0.2], (len(images), 1)), "pool")
    assert run["rows_with_truth"] == n_with_truth
