"""Shards, the external sort, and output folders."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from distgini.storage import external_sort
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile

RUN = ("prioritize", "--probabilities", "p.npy", "--out", "run")


def test_a_shard_is_plain_arrow_and_any_damage_is_noticed():
    file, outputs = ArrowFile(Location.parse("a.arrow")), np.float32([[1, 2], [3, 4]])
    file.save({"outputs": outputs}, ["noted"], by_row=True)
    assert pa.ipc.open_file("a.arrow").read_all().to_pydict() == {"outputs": outputs.tolist()}
    assert file.metadata() == ["noted"]
    whole = Path("a.arrow").read_bytes()
    for place in range(len(whole)):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]):
            Path("a.arrow").write_bytes(damaged)
            assert not file.is_intact()
    Path("b.arrow").write_bytes(whole)
    assert not ArrowFile(Location.parse("b.arrow")).is_intact()


@pytest.mark.parametrize(("run_rows", "page_rows"), [(50, 7), (1, 1), (10_000, 64), (300, 300)])
def test_the_external_sort_equals_one_in_memory(run_rows, page_rows):
    random = np.random.default_rng(0)
    score, then = random.integers(0, 6, (2, 900)).astype(float)
    tie = random.integers(0, 2**64, 900, np.uint64)
    table = pa.table({"score": score, "then": then, "tie": tie, "row": np.arange(900)})
    merged = pa.Table.from_batches(external_sort.ranked(table.to_batches(37), run_rows, page_rows))
    assert merged["row"].to_pylist() == np.lexsort([tie, -then, -score]).tolist()


def test_other_peoples_files_are_neither_replaced_nor_deleted(cli):
    np.save("p.npy", np.eye(3))
    theirs = [
        Path("run", name) for name in ("notes.txt", "rankings/mine.parquet", "shards/x.arrow", "queue.csv")
    ]
    for file in theirs:
        file.parent.mkdir(exist_ok=True, parents=True)
        file.write_text("theirs")
    assert "queue.csv, which distgini did not write" in cli(*RUN, status=2)
    theirs[-1] = theirs[-1].rename("run/old queue.csv")
    cli(*RUN, "--method", "margin")
    cli(*RUN)
    assert [file.read_text() for file in theirs] == ["theirs"] * 4
    assert sorted(file.name for file in Path("run/rankings").iterdir()) == [
        "deepgini.parquet",
        "mine.parquet",
    ]


@pytest.mark.parametrize("command", ["attack", "retrain"])
def test_other_commands_refuse_a_foreign_summary_and_another_commands_folder(cli, digits, command):
    arguments = (command, *digits.given, *["--train", digits.train] * (command == "retrain"), "--out", "run")
    Path("run").mkdir()
    Path("run/summary.json").write_text("theirs")
    assert "did not write" in cli(*arguments, status=2)
    assert Path("run/summary.json").read_text() == "theirs"
    shutil.rmtree("run")
    np.save("p.npy", np.eye(3))
    cli(*RUN)
    assert "output of `distgini prioritize`" in cli(*arguments, status=2)


def test_a_folder_of_a_later_format_is_left_alone(cli):
    np.save("p.npy", np.eye(3))
    cli(*RUN)
    ledger = Path("run/.distgini.json")
    ledger.write_text(json.dumps(json.loads(ledger.read_text()) | {"format_version": 99}))
    assert "newer distgini" in cli(*RUN, status=2)
