"""`adaptive` learns from metadata that says where the model is wrong, and ignores metadata that is noise."""

import numpy as np
import pandas as pd
import pytest
from support import classifier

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
