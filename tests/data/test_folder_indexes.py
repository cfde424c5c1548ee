"""Folders that other libraries wrote are read by their own index."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_scores, softmax

import distgini
from distgini import InputError


def by_length(texts):
    return softmax(np.array([[len(text), 5.0] for text in texts]))


@pytest.mark.slow
def test_a_saved_dataset_is_read_by_its_index():
    import datasets

    texts = ["a b", "a b c", "a b c d"]
    datasets.DatasetDict(
        {name: datasets.Dataset.from_dict({"text": texts}) for name in ("train", "test")}
    ).save_to_disk("all")
    datasets.load_from_disk("all/test").map(lambda row: {"text": "cached"})
    assert_scores(distgini.prioritize(by_length, "all/test").ranking, by_length(texts))
    with pytest.raises(InputError, match="holds the splits"):
        distgini.prioritize(by_length, "all")


def test_a_delta_table_has_only_its_live_files():
    Path("table/_delta_log").mkdir(parents=True)
    for name in ("old", "new"):
        pd.DataFrame({"text": [f"{name} text"]}).to_parquet(f"table/{name}.parquet")
    commits = [
        [{"add": {"path": "old.parquet"}}],
        [{"remove": {"path": "old.parquet"}}, {"add": {"path": "new.parquet"}}],
    ]
    for number, actions in enumerate(commits):
        Path(f"table/_delta_log/{number:020}.json").write_text("\n".join(map(json.dumps, actions)))
    assert list(distgini.prioritize(by_length, "table").ranking.id) == ["new.parquet#0"]
