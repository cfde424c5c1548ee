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


def test_a_task_of_three_classes_is_not_taken_for_two_while_the_labels_show_only_two():
    p, truth = classifier(3000, n_classes=3)
    region = pd.DataFrame({"east": np.random.default_rng(1).random(3000)})
    predicted = p.argmax(axis=1)
    truth = np.where(region.east > 0.7, 0, truth)
    labelled = np.flatnonzero((predicted < 2) & (truth < 2))
    labelled = labelled[(predicted[labelled] == 1) | (region.east[labelled] < 0.7)][:400]
    labels = dict(zip(labelled.tolist(), truth[labelled].tolist(), strict=True))
    # Of two classes, a region of class 0 would vouch for every prediction but 1. Here it refutes class 2 too.
    run = distgini.prioritize(probabilities=p, labels=labels, method="adaptive", metadata=region, out="run")
    ranked = ranking("run", "adaptive")
    first = ranked.row[ranked.predicted == 2][:200]
    assert metadata_share(run) > 0.2
    assert np.mean(region.east[first] > 0.7) > 0.5
