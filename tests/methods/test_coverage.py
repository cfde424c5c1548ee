"""The coverage criteria and their orders, against dnn-tip and at the edges of a neuron's range."""

import numpy as np
import pytest
from dnn_tip import neuron_coverage, prioritizers
from support import softmax

import distgini
from distgini.core.types import InMemory, SharedArrays
from distgini.methods import coverage

RANDOM = np.random.default_rng(1)
TRAIN = [RANDOM.normal(size=(60, width)) for width in (7, 70, 4)]
POOL = [RANDOM.normal(size=(150, width)) * 1.2 for width in (7, 70, 4)]
P = softmax(POOL[-1])
LOW, HIGH, SIGMA = ([measure(layer, axis=0) for layer in TRAIN] for measure in (np.min, np.max, np.std))
PEERS = {
    "nac-0.75": neuron_coverage.NAC(0.75),
    "nbc-0": neuron_coverage.NBC(LOW, HIGH, SIGMA, 0),
    "nbc-0.5": neuron_coverage.NBC(LOW, HIGH, SIGMA, 0.5),
    "snac-1": neuron_coverage.SNAC(HIGH, SIGMA, 1),
    "tknc-2": neuron_coverage.TKNC(2),
    "kmnc-20": neuron_coverage.KMNC(LOW, HIGH, 20),
}


@pytest.mark.parametrize("criterion", PEERS)
def test_orders_equal_those_of_dnn_tip(criterion):
    """Its comparisons are not strict, which makes no difference for continuous values."""
    by_tie = distgini.rank("random", P).row.to_numpy()
    amounts, profiles = PEERS[criterion]([layer[by_tie] for layer in POOL])
    ours = distgini.rank(f"{criterion}-cam", P, activations=POOL, train_activations=TRAIN)
    picked = ours.attrs["saturated_at"]
    theirs = by_tie[list(prioritizers.cam(amounts.copy(), profiles.copy()))]
    assert ours.row[:picked].tolist() == theirs[:picked].tolist()
    assert ours.attrs["coverage"] == pytest.approx(profiles.any(axis=0).mean())
    by_amount = by_tie[np.argsort(-amounts.astype(int), kind="stable")]
    assert ours.row[picked:].tolist() == [row for row in by_amount if row not in theirs[:picked]]
    if criterion[:3] in ("nac", "nbc", "sna"):
        total = distgini.rank(f"{criterion}-ctm", P, activations=POOL, train_activations=TRAIN)
        assert total.row.tolist() == by_amount.tolist()


@pytest.mark.parametrize("method", ["nac-0-ctm", "nbc-0-cam", "snac-0-cam", "kmnc-10-cam"])
def test_a_silent_neuron_covers_nothing(method):
    silent = [np.zeros((150, 3))]
    assert distgini.rank(method, P, activations=silent, train_activations=silent).attrs["coverage"] == 0


def test_kmnc_holds_both_ends_of_the_range_and_nothing_beyond():
    values = np.array([[0.0], [1.0], [1.01], [-0.01]])
    ranked = distgini.rank("kmnc-100000-cam", P[:4], activations=[values], train_activations=[values[:2]])
    assert sorted(ranked.row[ranked.score > 0]) == [0, 1]


def test_bounds_merge_exactly_far_from_zero():
    values = (TRAIN[1] + 1e4).astype(np.float32)
    merged = coverage._merge_bounds(
        [InMemory(SharedArrays(activations=part)) for part in np.split(values, [1, 25])]
    )
    assert merged["sigma"] == pytest.approx(values.std(axis=0, dtype=np.float64))
    assert (merged["low"] == values.min(axis=0)).all()
    assert (merged["high"] == values.max(axis=0)).all()
