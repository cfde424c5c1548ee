"""mdsa and mlsa, against dnn-tip."""

import numpy as np
import pytest
from method_inputs import (
    CLEAN,
    FOOLED,
    ROWS,
    TRUTH,
)
from support import by_row

import distgini


@pytest.mark.parametrize(("method", "peer"), [("mdsa", "MDSA"), ("mlsa", "MLSA")])
def test_gaussian_surprise_equals_dnn_tips(method, peer):
    from dnn_tip import surprise

    rng = np.random.default_rng(1)
    train, features = (np.eye(5)[TRUTH] + 9 * FOOLED[:, None] + rng.normal(size=(ROWS, 5)) for _ in range(2))
    theirs = surprise.MultiModalSA.build_by_class(train, TRUTH, lambda rows, _: getattr(surprise, peer)(rows))
    ours = distgini.rank(method, CLEAN, features=features, train_features=train, train_labels=TRUTH)
    assert by_row(ours) == pytest.approx(theirs(features, CLEAN.argmax(axis=1)), rel=1e-4)
