"""`adaptive` learns from metadata that says where the model is wrong, and ignores metadata that is noise."""

import numpy as np
import pandas as pd
import pytest
from support import classifier, ranking

import distgini


def metadata_share(run):
    return run["methods"]["adaptive"]["learned"]["shares"]["metadata"]


@pytest.mark.slow
def test_random_columns_get_no_say():
    """Held-out labels can seldom rule the trees out, so only their handicap keeps them from a share."""
    shares = []
    for seed in range(5):
        p, truth = classifier(1000, skill=1.5, seed=seed)
        noise = pd.DataFrame(np.random.default_rng(100 + seed).random((1000, 6)), columns=list("abcdef"))
        labels = dict(enumerate(truth[:100]))
        run = distgini.prioritize(
            probabilities=p, labels=labels, method="adaptive", metadata=noise, out=str(seed)
        )
        shares.append(metadata_share(run))
    assert np.mean(shares) < 0.01


def test_adaptive_learns_where_the_metadata_says_that_the_model_is_wrong():
    p, truth = classifier(3000, n_classes=2)
    region = pd.DataFrame({"east": np.random.default_rng(1).random(3000)})
    truth = np.where(region.east > 0.8, 1 - truth, truth)
    labels = dict(enumerate(truth[:200]))
    found = []
    for name, metadata in (("without", None), ("with", region)):
        run = distgini.prioritize(
            probabilities=p, labels=labels, method="adaptive", metadata=metadata, out=name
        )
        first = ranking(name, "adaptive")[:400]
        found.append(np.mean(first.predicted != truth[first.row]))
    assert found[0] < 0.5 < 0.8 < found[1]
    assert metadata_share(run) > 0.4
