"""What changed between two nights."""

import pandas as pd
from support import latest, summary


def test_nights_compare_classes_by_name(cli):
    pool = pd.DataFrame(
        {"id": list("abcde"), "cat": [0.9, 0.8, 0.7, 0.6, 0.2], "dog": [0.1, 0.2, 0.3, 0.4, 0.8]}
    )
    shifts = []
    for table in (pool, pool[["id", "dog", "cat"]], pool.rename(columns={"dog": "fox"})):
        table.to_csv("p.csv", index=False)
        cli("nightly", "--probabilities", "p.csv", "--out", "nights")
        shifts.append((summary(latest())["changes"] or {}).get("class_shift"))
    assert shifts == [None, 0, None]


def test_rows_that_come_and_go_are_counted_wherever_they_lie(cli):
    counts = []
    for ids in ("abc", "abcde", "aedfg", "ae"):
        pd.DataFrame({"id": list(ids), "cat": 0.3, "dog": 0.7}).to_csv("p.csv", index=False)
        cli("nightly", "--probabilities", "p.csv", "--out", "nights")
        changes = summary(latest())["changes"]
        counts.append(changes and (changes["rows_added"], changes["rows_removed"]))
    assert counts == [None, (2, 0), (2, 2), (0, 3)]
