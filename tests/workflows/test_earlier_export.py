"""What a user has added to one of our tables is never lost when it is written again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import classifier

P, TRUTH = classifier(60, skill=1, n_classes=3)
RANK = ("prioritize", "--probabilities", "p.csv", "--out", "run")


@pytest.fixture(autouse=True)
def _run(_in_own_folder, cli):
    columns = {"id": [f"r{row}" for row in range(60)], "camera": "-north", "size": np.arange(60) / 7}
    pd.DataFrame(P).add_prefix("p_").assign(label=TRUTH, **columns).to_csv("p.csv", index=False)
    cli(*RANK)


def read(path):
    return (
        pd.read_csv(path, dtype=str, keep_default_na=False)
        if path.suffix == ".csv"
        else pd.read_parquet(path)
    )


def write(table, path):
    table.to_csv(path, index=False) if path.suffix == ".csv" else table.to_parquet(path)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_an_export_keeps_the_users_columns_with_their_rows(cli, kind):
    out, copies = Path(f"results.{kind}"), f"results.earlier-*.{kind}"
    export = ("export", "--run", "run", "--format", kind, "--out", out)
    cli(*export, "--mistakes")
    table = read(out)
    notes = dict(zip(table.id, np.resize(["007", "-3", "=A1", "ask, then wait"], len(table)), strict=True))
    write(table.assign(notes=notes.values()).iloc[::-1], out)

    cli(*export)
    table = read(out).fillna("")
    assert list(table.notes) == [notes.get(name, "") for name in table.id]
    assert not list(Path().glob(copies))

    write(table.assign(notes="seen"), out)
    assert "cells under 'notes'" in cli(*export, "--mistakes")
    [copy] = Path().glob(copies)
    assert list(read(copy).notes) == ["seen"] * 60


def test_an_export_whose_metadata_was_edited_is_kept(cli):
    export = ("export", "--run", "run", "--format", "csv", "--out", "results.csv")
    cli(*export)
    write(read(Path("results.csv")).assign(camera="south"), Path("results.csv"))
    assert "cells under 'camera'" in cli(*export)


@pytest.mark.parametrize("name", ["queue.csv", "queue.parquet", "rankings/deepgini.parquet"])
def test_a_table_of_a_run_is_kept_if_a_column_was_added(cli, name):
    path = Path("run", name)
    write(read(path).assign(notes="ask the vet"), path)
    assert "Your version is kept" in cli(*RANK)
    [copy] = path.parent.glob(f"{path.stem}.edited-*{path.suffix}")
    assert set(read(copy).notes) == {"ask the vet"}
