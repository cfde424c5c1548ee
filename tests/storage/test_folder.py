"""An output folder keeps the files that distgini did not write."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

RUN = ("prioritize", "--probabilities", "p.npy", "--out", "run")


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
