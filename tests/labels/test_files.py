"""No label is dropped in silence, moves to another row, or is forgotten between rounds."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ranking, summary

RUN = ("prioritize", "--out", "run", "--probabilities")
P = np.random.default_rng(0).dirichlet([1, 1, 1], 12)


def outputs(ids, titles=("cat", "dog", "image")):
    pd.DataFrame(P[: len(ids)], columns=titles).assign(id=list(ids)).to_csv("p.csv", index=False)


def labelled(ids):
    return sorted(set(ids) - set(ranking().id))


@pytest.mark.parametrize(
    "content", ["a,cat\nb,dog\nc,image\n", "c,image\na,cat\nb,dog\n", "id,label\na,0\nb,1\nid,label\nc,2\n"]
)
def test_a_line_of_labels_is_never_taken_for_the_header(cli, content):
    outputs("abcd")
    Path("y.csv").write_text(content)
    assert "3 labels read, 3 matched by id, 0 ignored" in cli(*RUN, "p.csv", "--labels", "y.csv")
    assert labelled("abcd") == list("abc")


def test_the_tally_counts_what_was_ignored(cli):
    outputs("abcd")
    Path("y.csv").write_text("id,label\na,cat\nb,\nz,dog\n")
    cli(*RUN, "p.csv", "--labels", "y.csv")
    [tally] = summary()["label_files"]["labels"]
    assert [tally[key] for key in ("read", "matched", "ignored", "blank")] == [2, 1, 1, 1]


def test_label_studio_exports(cli):
    outputs("1234")
    Path("y.csv").write_text("annotation_id,distgini_id,id,label\n1,3,1,cat\n2,4,2,dog\n")
    cli(*RUN, "p.csv", "--labels", "y.csv")
    assert labelled("1234") == ["3", "4"]

    def export(*controls):
        results = [{"from_name": name, "type": "choices", "value": {"choices": ["cat"]}} for name in controls]
        Path("y.json").write_text(
            json.dumps([{"data": {"distgini_id": "2"}, "annotations": [{"result": results}]}])
        )
        return (*RUN, "p.csv", "--labels", "y.json")

    cli(*export("choice"))
    assert labelled("1234") == ["2"]
    assert "controls animal, quality" in cli(*export("animal", "quality"), status=2)
    cli(*export("animal", "quality"), "--label-column", "animal")


def test_ids_without_their_extension_and_ids_by_place(cli):
    outputs(ids := ["a.jpg", "b.jpg", "c.jpg"])
    Path("y.csv").write_text("id,label\nc,cat\nb,dog\na,image\n")
    assert "without its extension" in cli(*RUN, "p.csv", "--truth", "y.csv")
    assert summary()["misclassified"] == np.sum(P[:3].argmax(axis=1) != [2, 1, 0])
    Path("y.csv").write_text("id,label\np.csv#1,cat\n")
    cli(*RUN, "p.csv", "--labels", "y.csv")
    assert labelled(ids) == ["b.jpg"]


def test_classes_that_count_from_one_yield_to_a_label_of_zero(cli):
    outputs("abcd", ("p1", "p2", "p3"))
    for first, classes in ((1, "123"), (0, "012")):
        pd.DataFrame({"id": list("abcd"), "label": np.array([0, 1, 1, 0]) + first}).to_csv(
            "y.csv", index=False
        )
        cli(*RUN, "p.csv", "--truth", "y.csv")
        assert (summary()["classes"], summary()["misclassified"]) == (
            list(classes),
            np.sum(P[:4].argmax(axis=1) != [0, 1, 1, 0]),
        )


def test_an_id_stays_with_its_file_when_a_namesake_comes_in_front(cli):
    for folder, rows in (("a", P[:6]), ("b", P[6:])):
        Path(folder).mkdir()
        np.save(f"{folder}/day.npy", rows)
    Path("y.csv").write_text("id,label\nday.npy#1,0\n")
    cli(*RUN, "b")
    for _ in range(2):
        cli(*RUN, "a", "--probabilities", "b", "--labels", "y.csv")
        assert set(range(12)) - set(ranking().row) == {7}
    assert "not in the pool" in cli(*RUN, "a", "--labels", "y.csv", status=2)
    cli(*RUN, "b")
    assert "those ids now mean a/day.npy" in cli(*RUN, "a", "--labels", "y.csv")


def test_three_rounds_in_the_queue_all_count_and_can_be_corrected(cli):
    outputs(ids := list("abcdefghijkl"))
    again = (*RUN, "p.csv", "--budget", 2, "--labels", "run/queue.csv")
    cli(*again[:-2])
    for _ in range(3):
        pd.read_csv("run/queue.csv").assign(label="cat").to_csv("run/queue.csv", index=False)
        cli(*again)
    done, wrong = labelled(ids), summary()["mistakes_labelled"]
    assert len(done) == 6
    mistaken = next(name for name in done if P[ids.index(name)].argmax())
    Path("run/queue.csv").write_text(f"id,label\n{mistaken},{P[ids.index(mistaken)].argmax()}\n")
    cli(*again)
    assert (labelled(ids), summary()["mistakes_labelled"]) == (done, wrong - 1)
    cli(*again[:-2])
    assert len(ranking()) == 12


def test_near_copies_of_labelled_rows_stay_out_of_the_queue(cli):
    np.save("p.npy", np.repeat(P[:4], 3, axis=0))
    np.save("h.npy", np.repeat(np.eye(4), 3, axis=0))
    Path("y.csv").write_text("id,label\np.npy#0,1\np.npy#4,1\n")
    cli(*RUN, "p.npy", "--embeddings", "h.npy", "--thin", "--labels", "y.csv")
    assert sorted(pd.read_csv("run/queue.csv").row // 3) == [2, 3]


def test_a_run_ignores_exactly_the_files_that_it_wrote(cli):
    for number, folder in enumerate(("images", "runs", "shards", ".")):
        Path("pool", folder).mkdir(parents=True, exist_ok=True)
        np.save(f"pool/{folder}/part.npy", P[3 * number : 3 * number + 3])
    for out in ("pool", "pool", "pool/inner", "pool/inner"):
        cli("prioritize", "--probabilities", "pool", "--out", out)
        assert summary(out)["rows"] == 12
