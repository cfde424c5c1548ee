"""The signals from an encoder's embeddings."""

import numpy as np
from method_inputs import (
    ATTACKED,
    FOOLED,
    ROWS,
    TRUTH,
    consensus_apfd,
)
from support import softmax

import distgini


def test_an_embedder_helps_with_training_rows_or_without_but_the_models_own_features_are_none():
    rng = np.random.default_rng(1)
    vectors, train = (np.eye(12)[TRUTH] * 4 + rng.normal(size=(ROWS, 12)) for _ in range(2))
    assert consensus_apfd(ATTACKED, embeddings=vectors) > 0.9
    assert consensus_apfd(ATTACKED, embeddings=vectors, train_embeddings=train, train_labels=TRUTH) > 0.95
    p = softmax(vectors @ rng.normal(size=(12, 4)))
    assert distgini.rank("consensus", p, embeddings=vectors).equals(
        distgini.rank("consensus", p, features=vectors)
    )
    labels = np.where(np.arange(ROWS) < 200, TRUTH, -1)
    first = distgini.rank("adaptive", ATTACKED, embeddings=vectors, labels=labels)[:100]
    assert np.mean(FOOLED[first.row[~first.random]]) > 0.8
