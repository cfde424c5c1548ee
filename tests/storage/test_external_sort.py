"""The sort on disk, against NumPy."""

import numpy as np
import pyarrow as pa
import pytest

from distgini.storage import external_sort


@pytest.mark.parametrize(("run_rows", "page_rows"), [(50, 7), (1, 1), (10_000, 64), (300, 300)])
def test_the_external_sort_equals_one_in_memory(run_rows, page_rows):
    random = np.random.default_rng(0)
    score, then = random.integers(0, 6, (2, 900)).astype(float)
    tie = random.integers(0, 2**64, 900, np.uint64)
    table = pa.table({"score": score, "then": then, "tie": tie, "row": np.arange(900)})
    merged = pa.Table.from_batches(external_sort.ranked(table.to_batches(37), run_rows, page_rows))
    assert merged["row"].to_pylist() == np.lexsort([tie, -then, -score]).tolist()
