"""A label stays with the content that it was given for, and the job and the server merge labels alike."""

import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import (
    PageClient,
    classifier,
    journal_lines,
    label,
    labels_in_use,
    latest,
    ranking,
    save_onnx,
    summary,
    unpack,
)

import distgini

ROWS = np.random.default_rng(0).normal(size=(30, 3)).astype("f4")
ZEROS = np.zeros(1000, int)
SAVED = ("prioritize", "--probabilities", "p.npy", "--out", "run")


def warning_about(text, run="run"):
    return next((warning for warning in summary(run)["warnings"] if text in warning), None)


def type_labels(queue, *labels):
    """Type labels into the first lines of a queue.csv, and return those lines' pool indexes."""
    table = pd.read_csv(queue, dtype=str)
    table.assign(label=[*labels, *[""] * (len(table) - len(labels))]).to_csv(queue, index=False)
    return table.row[: len(labels)].astype(int).tolist()


def write_pool(kind, rows):
    ids = [f"r{row}" for row in range(len(rows))]
    if kind == "npy":
        np.save("pool.npy", rows)
    elif kind == "npz":
        np.savez("pool.npz", x=rows, id=ids)
    elif kind == "csv":
        pd.DataFrame(rows, columns=list("abc")).assign(id=ids).to_csv("pool.csv", index=False)
    else:
        Path("pool.png").mkdir(exist_ok=True)
        for index, row in enumerate(rows):
            Image.fromarray(np.uint8(128 + 30 * row)[None, None]).save(f"pool.png/{index:02}.png")
    if kind == "png":
        save_onnx("m.onnx", "g (float[N,1,1,3] x) => (float[N,3] p) { f = Flatten(x)\n p = Softmax(f) }")
    else:
        save_onnx("m.onnx")
    return ("prioritize", "--model", "m.onnx", "--inputs", f"pool.{kind}", "--out", "run")


@pytest.mark.usefixtures("ray_running")
@pytest.mark.parametrize("kind", ["npy", "npz", "csv", "png"])
def test_a_label_waits_while_its_row_has_another_content(cli, kind):
    command = write_pool(kind, ROWS)
    cli(*command)
    with PageClient(random_share=0) as page:
        on_page = label(page, ZEROS, 4)
    typed = type_labels("run/queue.csv", "", "", "", "", "1", "1")[4:]
    command += ("--labels", "run/queue.csv")
    expected = dict.fromkeys(on_page, 0) | dict.fromkeys(typed, 1)
    changed = [on_page[0], typed[0]]

    write_pool(kind, np.where(np.isin(np.arange(30), changed)[:, None], -ROWS, ROWS))
    cli(*command)
    assert labels_in_use() == {row: value for row, value in expected.items() if row not in changed}
    assert ": 2, such as" in warning_about("row has changed")
    assert [(file["matched"], file["changed"]) for file in summary()["label_files"]["labels"]] == [
        (1, 1),
        (3, 1),
    ]
    with PageClient() as page:
        assert page.status["labelled"] == 4

    write_pool(kind, ROWS)
    cli(*command)
    assert labels_in_use() == expected
    assert journal_lines()[0].keys() >= {"id", "label", "digest", "time", "source"}


@pytest.mark.usefixtures("ray_running")
def test_digests_travel_with_copies_and_exports_but_a_plain_table_goes_by_id(cli):
    command = write_pool("csv", ROWS)
    cli(*command)
    cli("export", "--run", "run", "--out", "studio", "--format", "label-studio")
    choice = {"result": [{"from_name": "label", "value": {"choices": ["1"]}}]}
    tasks = json.loads(Path("studio/tasks.json").read_text())[:3]
    Path("export.json").write_text(json.dumps([task | {"annotations": [choice]} for task in tasks]))
    queue = pd.read_csv("run/queue.csv")[:3].assign(label=1)
    queue.to_csv("copy.csv", index=False)
    queue[["id", "label"]].to_csv("plain.csv", index=False)

    rows = np.where((np.arange(30) == queue.row[0])[:, None], -ROWS, ROWS)
    table = pd.DataFrame(rows, columns=list("abc")).assign(id=[f"r{row}" for row in range(30)])
    table[["c", "id", "a", "b"]].to_csv("pool.csv", index=False)  # moving a column changes no row
    for file, first in (("copy.csv", 1), ("export.json", 1), ("plain.csv", 0)):
        cli(*command[:-1], "other", "--labels", file)
        assert set(labels_in_use("other")) == set(queue.row[first:]), file
    assert "Labelled so far: 2 of 30" in cli(
        "inspect", *command[1:-2], "--labels", "copy.csv", "--classes", "0,1,2"
    )
    queue.assign(distgini_digest="1e5").to_csv("copy.csv", index=False)
    assert "has '1e5' as its distgini_digest" in cli(*command, "--labels", "copy.csv", status=2)


def test_ids_mean_the_same_rows_under_any_out_and_after_a_namesake_took_the_name(cli):
    for seed, folder in enumerate("ab"):
        Path(folder).mkdir()
        np.save(f"{folder}/day.npy", classifier(20, seed=seed)[0])
    cli("prioritize", "--probabilities", "b", "--out", "run")
    with PageClient() as page:
        expected = {20 + row: 0 for row in label(page, ZEROS, 5)}
    both = ("prioritize", "--probabilities", "a", "--probabilities", "b", "--labels", "run/labels", "--out")
    for out in ("other", "run"):
        cli(*both, out)
        assert labels_in_use(out) == expected
    assert ranking("other").equals(ranking("run"))
    Path("labels").mkdir()
    shutil.copy("run/labels/journal.jsonl", "labels")
    cli(*both[:-2], "labels", "--out", "third")  # here a's file is the one named day.npy
    assert labels_in_use("third") == expected
    with PageClient("third") as page:
        assert page.status["labelled"] == 5


def write_outputs(ids, classes=("cat", "dog", "fox")):
    p = classifier(len(ids), n_classes=len(classes))[0]
    pd.DataFrame(p, columns=classes).assign(id=ids).to_csv("p.csv", index=False)
    return ("nightly", "--probabilities", "p.csv", "--out", "nights")


def test_ids_that_distgini_wrote_are_never_matched_loosely(cli):
    night = write_outputs([f"{row}.jpg" for row in range(10)])
    cli(*night)
    with PageClient("nights") as page:
        label(page, ZEROS, 3)
    pd.read_csv(latest() / "queue.csv").assign(label="cat").to_csv("copy.csv", index=False)
    write_outputs([f"tuesday/{row}.jpg" for row in range(10)])
    cli(*night, "--labels", "copy.csv")
    assert summary(latest())["rows_labelled"] == 0
    assert warning_about("13 labelled ids are not in the pool", latest())


def test_classes_go_by_name_and_one_that_has_left_stops_nothing(cli):
    night = write_outputs(ids := list("abcdef"))
    cli(*night)
    with PageClient("nights") as page:
        fox, dog = page.call("next", count=2)["rows"]
        page.call("labels", labels=[{"row": fox, "label": 2}, {"row": dog, "label": 1}])
    typed = type_labels(first_queue := latest() / "queue.csv", "", "", "0")[2]
    in_table = min(set(range(6)) - {fox, dog, typed})
    Path("table.csv").write_text(f"id,label\n{ids[in_table]},fox\ngone,wolf\n")
    write_outputs(ids, ("dog", "cat"))
    for _ in range(2):
        cli(*night, "--labels", "table.csv", "--labels", first_queue)
        assert labels_in_use(latest()) == {dog: 0, typed: 1}
        assert ": 2, such as" in warning_about("no longer has", latest())
    with PageClient("nights") as page:
        assert page.status["labelled"] == 2
    Path("table.csv").write_text("id,label\na,wolf\n")
    assert "'wolf'" in cli(*night, "--labels", "table.csv", status=2)


def test_the_recorded_time_decides_whatever_happens_to_the_file(cli):
    np.save("p.npy", classifier(20)[0])
    cli(*SAVED)
    [row] = type_labels("run/queue.csv", "1")
    with PageClient() as page:
        assert label(page, np.full(20, 2), 1) == [row]
    time.sleep(0.02)
    other = type_labels("run/queue.csv", "1", "3")[1]  # saving the file again does not renew the slip
    for _ in range(2):
        cli(*SAVED, "--labels", "run/queue.csv")
        assert labels_in_use() == {row: 2, other: 3}
        for copy in Path("run").glob("queue.edited-*"):
            copy.touch()
    Path("run/queue.csv").write_text(f"id,label\np.npy#{row},1\n")  # typing it anew does
    cli(*SAVED, "--labels", "run/queue.csv")
    assert labels_in_use() == {row: 1, other: 3}
    with PageClient() as page:
        predicted = classifier(20)[0].argmax(axis=1)
        assert page.status["mistakes"] == int(predicted[row] != 1) + int(predicted[other] != 3)


def test_of_two_journals_the_later_label_stands_in_either_order(cli):
    np.save("p.npy", classifier(20)[0])
    for name, value, day in (("new", "1", 2), ("old", "2", 1)):
        line = {"id": "p.npy#3", "label": value, "time": f"2026-01-0{day}T00:00:00+00:00"}
        Path(f"{name}.jsonl").write_text(f'{{"distgini_labels": 1}}\n{json.dumps(line)}\n')
    for first, second in (("new", "old"), ("old", "new")):
        cli(*SAVED, "--labels", f"{first}.jsonl", "--labels", f"{second}.jsonl")
        assert labels_in_use() == {3: 1}
    with open("old.jsonl", "a") as journal:
        journal.write('{"id": "p.npy#4", "lab\n{"id": "p.npy#5", "label": "1"}\n')
    assert "line 3 is damaged" in cli(*SAVED, "--labels", "old.jsonl", status=2)
    Path("old.jsonl").write_text('{"distgini_labels": 2}\n')
    assert "newer distgini" in cli(*SAVED, "--labels", "old.jsonl", status=2)


def test_an_undo_affects_only_the_journal_and_a_table_overrules_it(cli):
    np.save("p.npy", classifier(20)[0])
    cli(*SAVED)
    with PageClient() as page:
        undone, kept, unsure, later_undone = label(page, ZEROS, 4)
        page.call("labels", labels=[{"row": undone}, {"row": unsure, "unsure": True}])
        Path("expert.csv").write_text(f"id,label\np.npy#{undone},2\np.npy#{kept},1\n")
        assert "labelled both" in cli(*SAVED, "--labels", "expert.csv", "--labels", "run/labels", status=2)
        assert "table's labels are used" in cli(*SAVED, "--labels", "expert.csv")
        assert labels_in_use() == {undone: 2, kept: 1, later_undone: 0}
        page.call("labels", labels=[{"row": later_undone}])
    with PageClient() as page:
        assert page.status["labelled"] == 2
        assert set(range(20)) - set(page.call("next", count=20)["rows"]) == {undone, kept, unsure}
    Path("second.csv").write_text(f"id,label\np.npy#{kept},3\n")
    assert "labelled both" in cli(*SAVED, "--labels", "expert.csv", "--labels", "second.csv", status=2)


def old_journal_ids():
    return {
        name
        for name, value in {line["id"]: line["label"] for line in journal_lines("nights")}.items()
        if value
    }


def labelled_ids():
    return set(pd.read_parquet(latest() / ".distgini-labelled.parquet").id)


def overwrite_some_old_rows():
    np.save("pool/a.npy", np.load("pool/a.npy")[::-1])
    Image.new("L", (8, 8)).save("pool/photos/9.png")
    return {name for name in old_journal_ids() if name.startswith("a.npy") or name == "photos/9.png"}


@pytest.mark.usefixtures("ray_running")
@pytest.mark.parametrize("nights_before", [0, 1])
def test_labels_of_the_second_release_are_bound_by_its_stored_runs(cli, nights_before):
    unpack("format-1-journal.tar.gz")
    shutil.copytree("pool", "original")
    for _ in range(nights_before):
        cli("nightly", "--keep", 1)
        assert (labelled_ids(), warning_about("label", latest())) == (old_journal_ids(), None)
        assert summary(latest())["methods"]["adaptive"]["estimate"]["sample"] >= 15
    changed = overwrite_some_old_rows()
    if not nights_before:
        with PageClient("nights", "pool") as page:
            assert page.status["labelled"] == 32 - len(changed)
            assert "a.npy" not in page.call("next", count=100)["cards"]
    for _ in range(2):  # the second time, no run of that release is left
        cli("nightly", "--keep", 1)
        assert labelled_ids() == old_journal_ids() - changed
        assert f": {len(changed)}, such as" in warning_about("row has changed", latest())
    shutil.copytree("original", "pool", dirs_exist_ok=True)
    cli("nightly")
    assert labelled_ids() == old_journal_ids()


@pytest.mark.usefixtures("ray_running")
def test_old_labels_that_nothing_proves_go_by_id_with_a_warning(cli):
    unpack("format-1-journal.tar.gz")
    shutil.rmtree(min(Path("nights/runs").iterdir()))  # the night that showed most of the labelled rows
    os.utime("pool/b.npy")  # a later night had the same rows, but this file may have been written meanwhile
    cli("nightly")
    assert labelled_ids() == old_journal_ids()
    assert "b.npy#" in warning_about("no stored run can prove", latest())
    assert summary(latest())["methods"]["adaptive"]["estimate"] is None
    changed = overwrite_some_old_rows()
    cli("nightly")
    assert labelled_ids() == old_journal_ids() - changed


@pytest.mark.usefixtures("ray_running")
@pytest.mark.parametrize("is_overwritten", [False, True])
def test_labels_typed_into_a_queue_of_the_first_release(cli, is_overwritten):
    unpack("format-1.tar.gz")
    queue = pd.read_csv(path := latest() / "queue.csv")
    ranked = ranking(latest()).id
    ids = [*ranked[ranked.str.fullmatch(r"pool\.npz#\d+")][:2], queue.id[0]]  # the last is an attack's row
    pd.DataFrame({"id": ids, "label": 0}).to_csv(path, index=False)
    if is_overwritten:
        np.savez("pool.npz", **{name: values[::-1] for name, values in np.load("pool.npz").items()})
    cli("nightly", "--labels", path)
    assert labelled_ids() == set(ids[2:] if is_overwritten else ids)
    assert not warning_about("can prove", latest())


def write_journal(*records):
    Path("run/labels").mkdir(exist_ok=True)
    lines = [{"distgini_labels": 1}, *({"time": "2026-01-01T00:00:00+00:00"} | record for record in records)]
    Path("run/labels/journal.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))


@pytest.mark.usefixtures("ray_running")
def test_each_content_of_a_row_keeps_its_own_label(cli):
    for label_given, rows in enumerate((ROWS, -ROWS)):
        cli(*(command := write_pool("npz", rows)))
        distgini.open_run("run").add_labels({"r0": label_given})
    for label_given, rows in enumerate((ROWS, -ROWS)):
        write_pool("npz", rows)
        cli(*command)
        assert labels_in_use() == {0: label_given}


@pytest.mark.usefixtures("ray_running")
def test_the_last_line_wins_among_lines_with_and_without_a_digest(cli):
    cli(*(command := write_pool("npz", ROWS)))
    first = pd.read_csv("run/queue.csv").iloc[0]
    with_digest = {"id": first.id, "digest": first.distgini_digest}
    write_journal(with_digest | {"label": "0"}, {"id": first.id, "label": "1"}, with_digest | {"label": "2"})
    cli(*command)
    assert labels_in_use() == {first.row: 2}


def test_a_typed_label_counts_as_earlier_than_a_later_correction_even_if_its_file_is_saved_again(cli):
    np.save("p.npy", classifier(30)[0])
    cli(*SAVED)
    run = distgini.open_run("run")
    [row] = type_labels("run/queue.csv", "1")
    run.add_labels({run.queue.id[0]: 2})
    os.utime("run/queue.csv", (time.time() + 5,) * 2)
    cli(*SAVED, "--labels", "run/queue.csv")
    assert labels_in_use() == {row: 2}
