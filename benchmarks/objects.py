"""What `distgini.prioritize` adds to `predict_proba` on a data frame of 1,000 rows, in a warm process."""

import timeit

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier
from subjects import conclude

import distgini

frame = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, 30))).add_prefix("feature ")
model = RandomForestClassifier(random_state=0).fit(frame, frame.iloc[:, :3].to_numpy().argmax(axis=1))


def seconds(call):
    return float(np.median(timeit.repeat(call, number=1, repeat=6)[1:]))


added = seconds(lambda: distgini.prioritize(model, frame)) - seconds(lambda: model.predict_proba(frame))
conclude(("seconds more than predict_proba, at most 1", added, added <= 1))
