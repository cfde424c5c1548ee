"""The labelled rows as a table: from the command, the page and Python, and read back as labels."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import PageClient, classifier, label, labels_in_use, summary

import distgini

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


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_results_can_be_read_back_as_labels_and_as_truth(cli, kind):
    cli(*RANK, "--labels", "labels.csv", "--metadata", "more.csv")
    wrong = np.flatnonzero(P.argmax(axis=1)[:80] != TRUTH[:80])
    cli("export", "--run", "run", "--format", kind, "--out", f"all.{kind}")
    cli("export", "--run", "run", "--format", kind, "--out", f"wrong.{kind}", "--mistakes")
    read = pd.read_csv if kind == "csv" else pd.read_parquet
    assert list(read(f"wrong.{kind}").id) == [IDS[row] for row in wrong]
    results = read(f"all.{kind}")
    assert list(results)[:6] == ["id", "predicted", "confidence", "label", "correct", "camera"]
    np.testing.assert_allclose(results.confidence, P[:80].max(axis=1), atol=1e-6)
    assert list(np.flatnonzero(~results.correct)) == list(wrong)
    cli(*RANK[:-1], "again", "--labels", f"all.{kind}")
    assert labels_in_use("again") == dict(enumerate(TRUTH[:80]))
    cli(*RANK[:-1], "judged", "--truth", f"all.{kind}")
    assert (summary("judged")["rows_with_truth"], summary("judged")["misclassified"]) == (80, len(wrong))


def test_the_page_python_and_the_command_give_the_same_results_and_no_cell_is_a_formula(cli):
    cli(*RANK)
    assert "no row has a label" in cli(
        "export", "--run", "run", "--format", "csv", "--out", "r.csv", status=2
    )
    with PageClient() as page:
        rows = label(page, TRUTH, 40)
        from_page = page.call("results")["csv"]
        assert "camera" in page.call("next")["cards"]
    cli("export", "--run", "run", "--format", "csv", "--out", "r.csv")
    assert Path("r.csv").read_bytes().decode() == from_page
    cells = [cell for line in csv.reader(io.StringIO(from_page)) for cell in line]
    assert "'=HYPERLINK(1)" in cells
    assert not any(cell.startswith("=") for cell in cells)
    results = distgini.open_run("run").results
    assert list(results.label) == list(NAMES[TRUTH[sorted(rows)]])
    assert list(results.camera) == list(CAMERAS[sorted(rows)])


def test_an_export_replaces_neither_another_file_nor_corrected_labels(cli):
    cli(*RANK, "--labels", "labels.csv")
    export = ("export", "--run", "run", "--format", "csv", "--out")
    assert "will not be replaced" in cli(*export, "labels.csv", status=2)
    cli(*export, "r.csv")
    cli(*export, "r.csv")
    assert not list(Path().glob("r.earlier*"))
    corrected = pd.read_csv("r.csv").assign(label="dog").to_csv(index=False)
    Path("r.csv").write_text(corrected)
    cli(*export, "r.csv")
    assert [file.read_text() for file in Path().glob("r.earlier*")] == [corrected]
