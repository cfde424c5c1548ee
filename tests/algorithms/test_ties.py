"""The order of rows with equal scores."""

import numpy as np
import pyarrow as pa

import distgini
from distgini.algorithms.ties import tie_keys


def test_ties_follow_the_id_and_the_seed_but_not_the_position():
    p, ids = np.full((200, 2), 0.5), [f"image {n}" for n in range(200)]
    first = distgini.rank("deepgini", p, ids=ids).id.tolist()
    assert first == distgini.rank("deepgini", p, ids=ids[::-1]).id.tolist()
    assert first not in (ids, distgini.rank("deepgini", p, ids=ids, seed=1).id.tolist())
    assert tie_keys(pa.array(["a", "a much longer id"]), 0)[0] == tie_keys(pa.array(["a"]), 0)[0]
