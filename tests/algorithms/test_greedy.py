"""Lazy and sharded greedy selection, against plain greedy on dense profiles."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from distgini.algorithms import greedy
from distgini.execution.local import LocalRunner
from distgini.methods import coverage


def plain_greedy(dense, ties):
    """Each row's gain when it is picked."""
    gains, covered = np.zeros(len(dense), int), np.zeros(dense.shape[1], bool)
    while (added := (dense & ~covered).sum(axis=1)).any():
        best = min(np.flatnonzero(added == added.max()), key=lambda row: ties[row])
        gains[best] = added[best]
        covered |= dense[best]
    return gains


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32),
    rows=st.integers(1, 70),
    neurons=st.integers(1, 90),
    sections=st.sampled_from([0, 0, 1, 3, 40]),
    density=st.sampled_from([0.0, 0.03, 0.3, 1.0]),
    workers=st.integers(1, 4),
    offer=st.integers(1, 9),
)
def test_lazy_sharded_and_plain_greedy_agree(seed, rows, neurons, sections, density, workers, offer):
    random = np.random.default_rng(seed)
    dense = random.random((rows, neurons)) < density
    ties = random.integers(0, 2**64, rows, np.uint64)
    space = greedy.CoverageSpace(neurons * max(sections, 1), sections)
    if sections:
        profiles = np.where(dense, random.integers(0, sections, dense.shape), 2**16 - 1).astype(np.uint16)
        dense = (profiles[..., None] == np.arange(sections)).reshape(rows, -1)
    else:
        profiles = coverage._pack(dense)
    shares = np.array_split(np.arange(rows), min(rows, 5))
    slices = [greedy.Slice(lambda share=share: profiles[share], ties[share]) for share in shares]
    expected = plain_greedy(dense, ties)
    for picks in (
        greedy.lazy(profiles, space, ties),
        greedy.sharded(slices, space, LocalRunner(workers), offer),
    ):
        assert picks.gains.tolist() == expected.tolist()
        assert picks.amounts.tolist() == dense.sum(axis=1).tolist()
