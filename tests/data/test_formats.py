"""Tables of probabilities, truth and labels, as people and spreadsheets save them."""

import csv
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import by_row, ranking, summary

from distgini.data.dataset import Dataset
from distgini.data.schema.file_schema import ColumnChoices

CLEAN = "id,cat,dog,fox\n007,0.5,0.3,0.2\ncafé,0.1,0.1,0.8\n1e3,0.6,0.3,0.1\n"
TRUTH = "id,label\n1e3,cat\n007,dog\ncafé,fox\n"
RUN = ("prioritize", "--out", "run", "--probabilities")


def _indexed(text):
    return "".join(f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(text.splitlines()))


SAVED_AS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "title": lambda text: f"Results of Monday\n\n{text}".encode(),
    "empty rows": lambda text: text.replace("\n", "\n,,\n\n").encode(),
    "capitals": lambda text: (
        text.replace("id,", "ID,").replace("label", "Label").replace("cat", "CAT").encode()
    ),
    "pandas index": lambda text: _indexed(text).encode(),
}


def check_the_clean_result():
    ranked = ranking()
    assert ranked.id.tolist() == ["007", "1e3", "café"]
    assert ranked.score.tolist() == pytest.approx([0.62, 0.54, 0.34])
    assert (summary()["misclassified"], summary()["methods"]["deepgini"]["apfd_normalized"]) == (1, 1)


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_gives_the_clean_result_however_it_was_saved(cli, form):
    Path("p.csv").write_bytes(SAVED_AS[form](CLEAN))
    Path("truth.csv").write_bytes(SAVED_AS[form](TRUTH))
    cli(*RUN, "p.csv", "--truth", "truth.csv")
    check_the_clean_result()


def test_spreadsheets(cli):
    for name, text in (("p.xlsx", CLEAN), ("truth.xlsx", TRUTH)):
        book = openpyxl.Workbook()
        for cells in [["A title"], [], *csv.reader(text.splitlines())]:
            book.active.append([float(cell) if "." in cell else cell for cell in cells])
        book.save(name)
    cli(*RUN, "p.xlsx", "--truth", "truth.xlsx")
    check_the_clean_result()


@pytest.mark.parametrize(
    "truth", [[1, 2, 0], [[1], [2], [0]], [1.0, 2.0, 0.0], np.eye(3)[[1, 2, 0]], ["dog", "Fox", "cat"]]
)
def test_labels_in_any_form(cli, truth):
    Path("p.csv").write_text(CLEAN)
    np.save("y.npy", truth)
    pd.DataFrame(truth).to_csv("y.csv", header=False, index=False)
    for name in ("y.npy", "y.csv"):
        cli(*RUN, "p.csv", "--truth", name)
        check_the_clean_result()


@pytest.mark.parametrize(
    ("option", "content", "message"),
    [
        ("--truth", "label\n0\n3\n1\n", "line 3 has the label 3, but there are 3 classes"),
        ("--truth", "label\n0\n1\n", "has 2 labels, but there are 3 rows"),
        ("--labels", "id,label\np.npy#0,1\np.npy#0,2\n", "labelled both"),
        ("--labels", "id,label\nother#0,1\n", "not in the pool"),
        ("--labels", "label\n1\n", "has no ids"),
    ],
)
def test_wrong_labels_are_refused(cli, option, content, message):
    np.save("p.npy", np.full((3, 3), 1 / 3))
    Path("y.csv").write_text(content)
    assert message in cli(*RUN, "p.npy", option, "y.csv", status=2)


def test_a_word_among_numbers_is_refused_with_its_line(cli):
    Path("p.csv").write_text(CLEAN.replace("0.8", "high"))
    assert "line 3 has 'high' under 'fox'" in cli(*RUN, "p.csv", status=2)


def test_a_class_that_never_occurs_is_fine(cli):
    np.savez("p.npz", probabilities=np.eye(3), labels=[0, 0, 0])
    cli(*RUN, "p.npz")
    assert by_row(ranking(), "predicted").tolist() == [0, 1, 2]
    assert summary()["misclassified"] == 2


def test_a_filled_in_queue_is_a_labels_file_and_its_ids_are_never_formulas(cli):
    ids = ["=1+1", "@x", "'=quoted", 'a,"b"']
    pd.DataFrame({"id": ids, "a": [0.5, 0.6, 0.7, 0.8], "b": [0.5, 0.4, 0.3, 0.2]}).to_parquet("p.parquet")
    cli(*RUN, "p.parquet", "--budget", "75%")
    queue = pd.read_csv("run/queue.csv")
    assert queue.id.tolist() == ["'=1+1", "'@x", "''=quoted"]
    queue.assign(label=["a", "", "b"]).to_csv("run/queue.csv", index=False)
    typed = Path("run/queue.csv").read_bytes()
    cli(*RUN, "p.parquet", "--labels", "run/queue.csv")
    assert ranking().id.tolist() == ["@x", 'a,"b"']
    assert [file.read_bytes() for file in Path("run").glob("queue.edited-*.csv")] == [typed]


@pytest.mark.parametrize(
    ("content", "columns", "expected"),
    [
        ("premise,hypothesis\ngood,bad\nnot,very\n", ("premise", "hypothesis"), [b"good\0bad", b"not\0very"]),
        ("review\ngood film\nnot bad, at all\n", (), [b"good film", b"not bad, at all"]),
        ("good film\nnot bad\n", (), [b"good film", b"not bad"]),
        ("awful\ngood film\nnot bad\n", ("column 1",), [b"awful", b"good film", b"not bad"]),
        ("```csv\nid,text\na,good film\n```\n", (), [b"good film"]),
    ],
)
def test_the_header_of_a_table_of_texts(content, columns, expected):
    Path("x.csv").write_text(content)
    [source] = Dataset(["x.csv"], content="text", choices=ColumnChoices(data=columns)).sources
    assert source.data.read(0, len(source)).tolist() == expected
