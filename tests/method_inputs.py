"""Seeded pools that the tests of several methods share, and the formulas that they check against."""

import numpy as np
from support import softmax

import distgini


def fooled_pool(seed, rows=1500):
    """Three classes, and a tenth of the rows confidently wrong, with longer features than the others."""
    random = np.random.default_rng(seed)
    truth, fooled = random.integers(0, 3, rows), random.random(rows) < 0.1
    centres = np.eye(3)[(truth + fooled) % 3] * np.where(fooled, 7, 2.5)[:, None]
    features = centres + random.normal(size=(rows, 3))
    p = softmax(2 * features)
    return {"probabilities": p, "features": features}, truth, p.argmax(axis=1) != truth


def blobs(seed, width=8, rows=(400, 120), offset=0.0):
    """Return the arguments of `rank` for three Gaussian classes. `rows` counts training and pool rows."""
    random = np.random.default_rng(seed)
    centres, labels = random.normal(0, 1.2, (3, width)), random.integers(0, 3, sum(rows))
    features = (centres[labels] + random.normal(size=(sum(rows), width))).astype(np.float32)
    head = centres.T, -(centres**2).sum(axis=1) / 2
    return {
        "probabilities": softmax(features @ head[0] + head[1])[rows[0] :],
        "features": features[rows[0] :] + offset,
        "train_features": features[: rows[0]] + offset,
        "train_labels": labels[: rows[0]],
        "head": head,
    }


def parts(data):
    """Return the features, predictions, training features and training labels of `blobs`."""
    return (
        data["features"],
        data["probabilities"].argmax(axis=1),
        data["train_features"],
        data["train_labels"],
    )


def gini(p):
    return 1 - (p**2).sum(axis=1)


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


# One pool of four classes, as several models see it. An attack has fooled ATTACKED on the rows FOOLED.
ROWS = 3000
_rng = np.random.default_rng(0)
TRUTH = _rng.integers(0, 4, ROWS)
FOOLED = _rng.random(ROWS) < 0.15


def noisy_outputs(rng, skill, seen=TRUTH):
    """Return the probabilities of a model that sees the classes `seen` through noise."""
    return softmax(skill * (np.eye(4)[seen] * skill + rng.normal(size=(ROWS, 4))))


CLEAN = noisy_outputs(_rng, 3)
GOOD = noisy_outputs(_rng, 3)
WEAK = noisy_outputs(_rng, 1)
ATTACKED = np.where(FOOLED[:, None], noisy_outputs(_rng, 5, (TRUTH + 1) % 4), CLEAN)


def consensus_apfd(p, **more):
    """Return the rescaled APFD of `consensus` on that pool, for a model with these probabilities."""
    order = distgini.rank("consensus", p, **more).row
    return distgini.apfd(order, p.argmax(axis=1) != TRUTH, normalize=True)
