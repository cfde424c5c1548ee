"""Metadata: where it comes from, that it stays with its row, and that true labels never enter it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import classifier, save_onnx, summary

import distgini
from distgini.core import limits

P, TRUTH = classifier(300, n_classes=3)
NAMES = np.array(["cat", "dog", "=emu"])
IDS = [f"r{row}" for row in range(300)]
CAMERAS = np.array(["north", "=HYPERLINK(1)", "<b>süd</b>"])[np.arange(300) % 3]
RANK = ("prioritize", "--probabilities", "p.csv", "--out", "run")


@pytest.fixture(autouse=True)
def _files(_in_own_folder):
    pd.DataFrame({"id": IDS, **dict(zip(NAMES, P.T, strict=True)), "camera": CAMERAS}).to_csv(
        "p.csv", index=False
    )
    pd.DataFrame({"id": IDS[:80], "label": NAMES[TRUTH[:80]]}).to_csv("labels.csv", index=False)
    others = {
        "id": [*IDS[10:], "gone"],
        "zip": [f"0{row}" for row in range(10, 301)],
        "score": np.arange(10, 301) / 8,
    }
    pd.DataFrame(others).sample(frac=1, random_state=0).to_csv("more.csv", index=False)


def test_metadata_stays_with_its_row_and_unmatched_ids_are_counted(cli):
    printed = cli(*RANK, "--metadata", "more.csv", "--budget", 300)
    assert "no row for 1 id, such as 'gone'" in printed
    assert "no line for 10 rows" in printed
    assert summary()["metadata"]["files"][0] | {"file": ""} == {
        "file": "",
        "read": 291,
        "matched": 290,
        "ignored": 1,
        "rows_without": 10,
    }
    queue = pd.read_parquet("run/queue.parquet").sort_values("row")
    assert list(queue.camera) == list(CAMERAS)
    assert list(queue.zip[10:]) == [f"0{row}" for row in range(10, 300)]
    np.testing.assert_array_equal(queue.metadata_score, np.r_[[np.nan] * 10, np.arange(10, 300) / 8])
    assert "No slices for zip" in summary()["slice_notes"][0]
    assert "&lt;b&gt;süd" in Path("run/report.html").read_text()
    assert "<b>süd" not in Path("run/report.html").read_text()


def test_true_labels_never_become_metadata(cli):
    copies = {"true_label": TRUTH[::-1], "answer": NAMES[TRUTH], "code": TRUTH * 7 + 100}
    pd.DataFrame({"id": IDS, "site": TRUTH[::-1], **copies}).to_csv("more.csv", index=False)
    cli(*RANK, "--metadata", "more.csv")
    assert summary()["metadata"]["columns"] == ["camera", "site", "code"]  # nothing tells yet what `code` is
    cli(*RANK, "--metadata", "more.csv", "--labels", "labels.csv")
    assert summary()["metadata"]["columns"] == ["camera", "site"]
    assert list(summary()["metadata"]["left_out"]) == list(copies)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"id": IDS, **{f"c{number}": 1 for number in range(limits.METADATA_COLUMNS + 1)}}, "limit of 100"),
        ({"id": ["x", "y"], "site": 1}, "none of its ids, such as 'x'"),
        ({"id": [], "site": []}, "has no rows"),
        ({"id": ["r1", "r2", "r1"], "site": [1, 2, 3]}, "'r1' twice"),
        ({"site": ["a", "a", "b"], "size": [1.5, 2.5, 1.5]}, "no column of ids"),
    ],
)
def test_bad_metadata_is_refused(cli, table, message):
    pd.DataFrame(table).to_csv("bad.csv", index=False)
    assert message in cli(*RANK, "--metadata", "bad.csv", status=2)


def test_numbers_that_a_stray_cell_turns_into_text_are_announced(cli):
    columns = {"price": [*np.arange(299) / 8, "#DIV/0!"], "zip": [f"0{row}" for row in range(300)]}
    pd.DataFrame({"id": IDS, **columns}).to_csv("more.csv", index=False)
    printed = cli(*RANK, "--metadata", "more.csv")
    assert "'price' is read as text, since '#DIV/0!' is not a number" in printed
    assert printed.count("is read as text") == 1


@pytest.mark.usefixtures("ray_running")
def test_folders_are_metadata_unless_they_are_classes_and_changed_rows_lose_their_truth(cli):
    save_onnx("m.onnx", "g (float[N,2,2,1] x) => (float[N,4] p) { f = Flatten(x) p = Softmax(f) }")
    random = np.random.default_rng(0)
    for number in range(16):
        path = Path("pool", ["indoor", "outdoor"][number // 8], "abcd"[number % 4], f"{number}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(random.integers(0, 255, (2, 2), np.uint8)).save(path)
    rank = ("prioritize", "--model", "m.onnx", "--inputs", "pool", "--classes", "a,b,c,d", "--out")
    cli(*rank, "run")
    cli("export", "--run", "run", "--format", "csv", "--out", "r.csv")
    results = pd.read_csv("r.csv")
    assert list(results.folder) == [name.split("/")[0] for name in results.id]
    assert list(results.path) == [str(Path("pool", name).absolute()) for name in results.id]
    Image.fromarray(np.zeros((2, 2), np.uint8)).save(path)
    cli(*rank, "judged", "--truth", "r.csv")
    assert summary("judged")["rows_with_truth"] == 15


def slice_sizes(column):
    return {entry["value"]: entry["rows"] for entry in summary()["slices"] if entry["column"] == column}


def test_a_column_that_is_named_like_one_of_ours_is_kept_or_accounted_for(cli):
    titles = ["rank", "row", "index", "source_id", "confidence", "predicted", "prediction"]
    columns = {title: np.resize([f"{title} a", f"{title} b"], 300) for title in titles}
    pd.DataFrame({"id": IDS, **columns, "tags": [[1, 2]] * 300}).to_parquet("more.parquet")
    pd.read_csv("p.csv").assign(pred=NAMES[P.argmax(axis=1)], source_id=7).to_csv("p.csv", index=False)
    cli(*RANK, "--metadata", "more.parquet")
    queue = pd.read_parquet("run/queue.parquet")
    for title, values in columns.items():
        assert list(queue.get(f"metadata_{title}", queue.get(title))) == list(values[queue.row])
    assert set(summary()["metadata"]["left_out"]) == {"pred", "tags"}
    assert set(slice_sizes("predicted")) == set(NAMES)
    assert slice_sizes("metadata_predicted") == {"predicted a": 150, "predicted b": 150}


@pytest.mark.parametrize(
    ("title", "cells", "expected"),
    [
        ("app", ["2.1", "2.10", "3"], None),
        ("app", ["2.9", "2.10"], None),
        ("os_version", ["2.10", "2.20"], None),
        ("month", ["2024.01", "2024.10"], None),
        ("well", ["1E2", "10E1"], None),
        ("price", ["2.10", "2.25"], ["2.1", "2.25"]),
        ("doors", ["2", "2.0", "3.0"], ["2", "3"]),
    ],
)
def test_cells_that_only_look_like_numbers_stay_text(cli, title, cells, expected):
    pd.DataFrame({"id": IDS, title: np.resize(cells, 300)}).to_csv("more.csv", index=False)
    cli(*RANK, "--metadata", "more.csv")
    assert set(slice_sizes(title)) == set(expected or cells)


def test_versions_in_different_files_stay_apart(cli):
    table = pd.read_csv("p.csv")
    table[:100].assign(app="2.1").to_csv("a.csv", index=False)
    table[100:150].to_csv("b.csv", index=False)
    table[150:].assign(app="2.10").to_csv("c.csv", index=False)
    cli("prioritize", "--probabilities", "[abc].csv", "--out", "run")
    assert slice_sizes("app") == {"2.1": 100, "(missing)": 50, "2.10": 150}


@pytest.mark.parametrize("kind", ["csv", "parquet", "npz", "frame"])
def test_durations_fall_into_fifths_and_months_keep_their_names(cli, kind):
    waits = pd.to_timedelta(np.arange(300) * 1500, unit="ms")
    months = pd.period_range("2024-11", periods=3, freq="M").repeat(100)
    table = pd.DataFrame({"id": IDS, "wait": waits, "month": months})
    if kind == "frame":
        distgini.prioritize(probabilities="p.csv", metadata=table, out="run")
    else:
        if kind == "npz":
            np.savez("more.npz", id=IDS, wait=waits.to_numpy(), month=np.array(months.astype(str), "M8[M]"))
        else:
            getattr(table, f"to_{kind}")(f"more.{kind}", index=False)
        cli(*RANK, "--metadata", f"more.{kind}")
    assert slice_sizes("month") == {"2024-11": 100, "2024-12": 100, "2025-01": 100}
    assert len(slice_sizes("wait")) == 5
    assert slice_sizes("wait")["0:00:00 to 0:01:30"] == 61
    queue = pd.read_csv("run/queue.csv")
    assert list(pd.to_timedelta(queue.wait)) == list(waits[queue.row])
