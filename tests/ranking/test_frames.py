"""Data frames are matched by name, not by position."""

import numpy as np
import pandas as pd
import pytest
from support import classifier

import distgini


def test_rank_matches_data_frames_by_their_index_and_titles():
    values, truth = classifier(100)
    p = pd.DataFrame(values, columns=["cat", "dog", "fox", "owl"], index=[f"r{row}" for row in range(100)])
    shuffled = p[["owl", "fox", "dog", "cat"]].sample(frac=1, random_state=0)
    assert distgini.rank("disagreement", p, second_opinions=[shuffled]).score.sum() == 0
    labels = pd.Series(np.where(np.arange(100) < 10, p.columns[truth], None), p.index)
    assert sorted(distgini.rank("deepgini", p, labels=labels[::-1]).row) == list(range(10, 100))
    features = np.log(p)
    train = {"train_labels": truth, "train_features": features + 0.1}
    expected = distgini.rank("dsa", values, features=features.to_numpy(), **train)
    train["train_features"] = train["train_features"].iloc[:, ::-1]
    # A frame's values lie column by column, so on some processors their sums differ in the last bit.
    actual = distgini.rank("dsa", p, features=features[::-1], **train)
    pd.testing.assert_frame_equal(actual, expected, rtol=1e-12, atol=0)
    with pytest.raises(distgini.InputError, match="another index"):
        distgini.rank("disagreement", p, second_opinions=[shuffled.rename(index=str.upper)])
    with pytest.raises(distgini.InputError, match="has the classes"):
        distgini.rank("disagreement", p, second_opinions=[shuffled.rename(columns=lambda name: name * 2)])
