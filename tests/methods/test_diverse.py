"""The methods that pick rows to train on."""

import numpy as np
import pytest

import distgini


def copies():
    """200 near-copies of the least sure row, 100 other unsure rows in five groups, and 300 sure rows."""
    random = np.random.default_rng(0)
    group = np.repeat(np.arange(7), [200, 20, 20, 20, 20, 20, 300])
    top = np.array([0.51, 0.6, 0.6, 0.6, 0.6, 0.6, 0.9999])[group]
    return np.c_[top, 1 - top], np.eye(7)[group] + random.normal(0, 0.001, (600, 7)), group


@pytest.mark.parametrize("method", ["diverse", "badge"])
def test_the_first_picks_cover_every_unsure_group(method):
    p, features, group = copies()
    assert set(group[distgini.rank("deepgini", p).row[:100]]) == {0}
    assert set(group[distgini.rank(method, p, features=features).row[:7]]) >= set(range(6))


def test_diverse_avoids_what_is_labelled_already():
    p, features, group = copies()
    labels = np.where(np.arange(600) < 100, 0, -1)
    assert group[distgini.rank("diverse", p, features=features).row[0]] == 0
    assert group[distgini.rank("diverse", p, features=features, labels=labels).row[0]] != 0
