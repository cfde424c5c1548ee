"""Dividing a pool into the rows to train on and those that validate."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distgini.data.dataset import Dataset
from distgini.study import splits
from distgini.study.splits import Split


def test_variants_of_one_source_stay_on_one_side():
    sources = np.repeat(np.arange(100), 3).astype(str)
    pq.write_table(pa.table({"x": np.ones((300, 2)).tolist(), "source_id": sources}), "x.parquet")
    for by_source in (True, False):
        split = Split.even(splits.groups(Dataset(["x.parquet"]), by_source, 0), np.ones(300, bool))
        t, v = split.t, split.v
        assert (t.sum(), v.sum()) == (150, 150)
        assert bool(set(sources[t]) & set(sources[v])) != by_source
