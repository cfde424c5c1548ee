"""A classifier's files that also hold something which a tagger's have."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import summary

P = np.array([[0.9, 0.1], [0.4, 0.6], [0.7, 0.3]])


@pytest.mark.parametrize(("title", "options"), [("label", ()), ("intent", ("--label-column", "intent"))])
def test_a_truth_of_classes_may_list_the_entities_of_its_texts_too(cli, title, options):
    np.save("p.npy", P)
    entities = [{"start": 3, "end": 7, "entity": "city"}]
    rows = [
        {"id": row, "text": "to Oslo", title: label, "entities": entities}
        for row, label in enumerate([0, 1, 1])
    ]
    Path("truth.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    cli("prioritize", "--probabilities", "p.npy", "--truth", "truth.jsonl", *options, "--out", "run")
    assert (summary()["task"], summary()["misclassified"]) == ("single-label", 1)


def test_a_table_of_classes_may_have_the_tags_of_its_texts_too(cli):
    np.save("p.npy", P)
    pd.DataFrame({"label": [0, 1, 1], "ner_tags": [[0, 1], [0], [2, 0]]}).to_parquet("truth.parquet")
    cli("prioritize", "--probabilities", "p.npy", "--truth", "truth.parquet", "--out", "run")
    assert (summary()["task"], summary()["misclassified"]) == ("single-label", 1)


def test_the_count_of_each_class_is_not_taken_for_the_lengths_of_texts(cli):
    np.savez("p.npz", probabilities=P, counts=[2, 1])
    cli("prioritize", "--probabilities", "p.npz", "--out", "run")
    assert (summary()["task"], summary()["rows"]) == ("single-label", 3)
