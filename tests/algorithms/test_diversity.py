"""BADGE's seeding, against k-means++ on gradients that are written out."""

import numpy as np

from distgini.algorithms import diversity


def test_badge_equals_seeding_on_the_whole_gradients():
    random = np.random.default_rng(0)
    p, features = random.dirichlet([1, 1, 1], 50), random.normal(size=(50, 4))
    gradients = np.einsum("ij,ik->ijk", p - np.eye(3)[p.argmax(axis=1)], features).reshape(50, -1)
    picks, draws = [np.linalg.norm(gradients, axis=1).argmax()], np.random.default_rng(1)
    for _ in range(9):
        nearest = np.square(gradients[:, None] - gradients[picks]).sum(axis=2).min(axis=1)
        picks.append(draws.choice(50, p=nearest / nearest.sum()))
    assert diversity.gradient_seeding(p, features, 0, 10, np.random.default_rng(1)).tolist() == picks
