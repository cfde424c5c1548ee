"""`consensus` says which signals it used, and its neighbours and views find confident mistakes."""

import numpy as np
import pytest
from method_inputs import fooled_pool

import distgini

N_ROWS = 1500
RAMP = np.linspace(-1, 1, 8)
# A model reads its class from one of these 8×8 patterns.
TOP_TO_BOTTOM = np.outer(RAMP, np.ones(8))  # which survives every view
LEFT_TO_RIGHT = TOP_TO_BOTTOM.T  # which the mirror reverses
CHECKERS = (-1.0) ** np.indices((8, 8)).sum(axis=0)  # which every view reverses or wipes out


def rank_images(pattern, attacked_share=0.0):
    """Return the APFD of each method, and the views' weight, for a model that reads this pattern.

    An attacked model also responds to the checkers, with which an attack makes it sure of the wrong class.
    """
    import torch

    rng = np.random.default_rng(0)
    truth = rng.integers(0, 2, N_ROWS)
    sign = 2 * truth - 1
    evidence = sign * 4.5 + rng.normal(0, 3, N_ROWS)
    attack = -sign * 15 * (rng.random(N_ROWS) < attacked_share)
    images = np.multiply.outer(evidence, pattern) + np.multiply.outer(attack, CHECKERS)
    weights = pattern / np.square(pattern).sum()
    if attacked_share:
        weights = weights + CHECKERS / 64
    model = torch.nn.Sequential(torch.nn.Conv2d(1, 2, 8, bias=False), torch.nn.Flatten())
    model[0].weight.data = torch.tensor(np.stack([-weights, weights])[:, None] / 2, dtype=torch.float32)

    images = images[:, None].astype(np.float32)
    methods = distgini.prioritize(model, images, truth=truth, method=["consensus", "deepgini"])["methods"]
    apfd = {name: figures["apfd_normalized"] for name, figures in methods.items()}
    return apfd, methods["consensus"]["weights"]["views"]


@pytest.mark.slow
def test_views_find_the_confident_mistakes_of_an_attack():
    apfd, weight = rank_images(TOP_TO_BOTTOM, attacked_share=0.03)
    assert apfd["deepgini"] < 0.7 < 0.92 < apfd["consensus"]
    assert weight > 0.75


@pytest.mark.slow
def test_a_view_that_changes_the_class_does_not_drown_the_others():
    apfd, _ = rank_images(LEFT_TO_RIGHT, attacked_share=0.03)
    assert apfd["deepgini"] < 0.7 < 0.92 < apfd["consensus"]


@pytest.mark.slow
def test_views_count_for_less_than_the_output_where_all_of_them_mislead():
    apfd, weight = rank_images(CHECKERS)
    assert weight < 0.5
    assert apfd["consensus"] > apfd["deepgini"] - 0.01


def test_consensus_says_what_it_used_and_alone_with_the_output_is_deepgini():
    data, truth, _ = fooled_pool(0)
    alone = distgini.rank("consensus", data["probabilities"])
    assert alone.equals(distgini.rank("deepgini", data["probabilities"]))
    assert alone.attrs["signals"] == ["output"]
    full = distgini.rank("consensus", **data, train_features=data["features"], train_labels=truth)
    assert full.attrs["notes"][0].startswith("Used: output, pool neighbours, training neighbours.")


def test_consensus_finds_a_confident_mistake_among_neighbours_that_disagree():
    features = np.repeat(np.eye(2), 30, axis=0) + np.random.default_rng(0).normal(0, 0.01, (60, 2))
    p = np.repeat([[0.9, 0.1], [0.1, 0.9]], 30, axis=0)
    p[7] = [0.001, 0.999]
    assert (
        distgini.rank("deepgini", p).row.iloc[-1]
        == distgini.rank("consensus", p, features=features).row[0]
        == 7
    )
