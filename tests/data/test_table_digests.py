"""Stored labels hold their rows' digests, so those must stay as the releases made them."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import distgini

DAYS = pd.to_datetime(["2020-01-01", None, "2020-06-01"])


def digests(pool):
    distgini.prioritize(lambda rows: np.full(rows.shape[0], 0.3), pool, out="run", quiet=True)
    return " ".join(pd.read_csv("run/queue.csv").sort_values("row").distgini_digest)


def as_csv(frame):
    frame.to_csv("pool.csv")
    return "pool.csv"


def as_parquet(frame):
    frame.to_parquet("pool.parquet")
    return "pool.parquet"


@pytest.mark.parametrize(
    ("column", "form", "released"),
    [
        (np.float32([1, np.nan, 3]), pd.DataFrame, "x6e07eceaea606649 x7a3a1d0761333aa2 x95f0fc7f6cadf457"),
        (
            pd.Categorical(["a", None, "b"]),
            pd.DataFrame,
            "x78e6c8b2ff922435 x77ec88e257b79cba x548146bea2575def",
        ),
        (
            pd.Categorical(["a", None, "b"]),
            as_parquet,
            "x78e6c8b2ff922435 x77ec88e257b79cba x548146bea2575def",
        ),
        ([1, "1", None], pd.DataFrame, "xc2c9a79c453dfe85 x06c1e0aa28c929b0 xe48d03ee429f6009"),
        (
            DAYS.tz_localize("Europe/Paris"),
            pd.DataFrame,
            "xf143ee86e357d956 x866accceec5591a1 x77e4cb7417bc6caf",
        ),
        (["NA", None, "it's é"], as_csv, "xee29985843be74d1 x77ec88e257b79cba xe05a42ddf8f93d16"),
        (["01234", None, "1"], as_csv, "xa8bf9a0bcc7cbb18 x7a3a1d0761333aa2 x2bc7971f2ca7d858"),
        ([True, False, True], as_csv, "x15a3b6c3c938cecb xf51205d6a996c833 x9c7d152f5fce7ca3"),
        ([True, None, False], as_parquet, "x6e07eceaea606649 x77ec88e257b79cba x95949b1b32cc4692"),
        (
            [datetime.date(2020, 1, 1), None, datetime.date(2021, 1, 1)],
            pl.from_pandas,
            "xe2caf78aa5163068 x866accceec5591a1 x95e42a25ab3380b7",
        ),
    ],
)
def test_the_rows_of_a_table_have_the_digests_of_the_releases(column, form, released):
    assert digests(form(pd.DataFrame({"zz": [1, 2, 3], "A": [0.5, 1, 2], "middle": column}))) == released


def test_a_sparse_row_has_the_digest_of_its_dense_form():
    assert (
        digests(sparse.coo_matrix(np.float32([[0, 1, 0], [2, 0, 3]])))
        == "xe5fde6f6acc9b0d9 x6b85c8596efc1a8f"
    )
