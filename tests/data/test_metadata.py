"""Metadata: where it comes from, that it stays with its row, and that true labels never enter it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import classifier, save_onnx, summary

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
