"""A week on SVHN in which LeNet-5 is really retrained on its labels before the fourth night.

`retrained.py RUNS` sets the runs (60). Each night has 1,000 new rows and 100 labels, 30 of them drawn. The
model either learns the training set and says so, or learns every label and says nothing. The interval after
the week must hold the accuracy on fresh rows: the 7,000 that it had never been shown when it was trained.
"""

import sys
from dataclasses import replace

import keras
import numpy as np
from subjects import SVHN, conclude, rows_of, show
from team import Team, half_width, holds

RUNS = int(sys.argv[1]) if sys.argv[1:] else 60
NIGHT_ROWS, FIRST_NIGHTS, NIGHTS = 1000, 3, 7
STEPS, BATCH = 80, 32  # enough to get most of the labelled rows right

images, truth = rows_of(SVHN.test)
images = images / np.float32(255)
network = SVHN.predictor().model.model
original_weights = network.get_weights()
network.compile(keras.optimizers.Adam(3e-4), "sparse_categorical_crossentropy")
original = network.predict(images, 500, verbose=0)


def retrained_outputs(rows, seed):
    network.set_weights(original_weights)
    for batch in np.random.default_rng(seed).choice(rows, (STEPS, BATCH)):
        network.train_on_batch(images[batch], truth[batch])
    return network.predict(images, 500, verbose=0)


def one_week(seed, is_declared):
    """Return whether the interval holds and its half width, and the same if training is not allowed for."""
    order = np.random.default_rng(seed).permutation(len(truth))
    team, p, trained_on = Team(truth[order], seed), original[order], None
    for night in range(1, NIGHTS + 1):
        if night == FIRST_NIGHTS + 1:
            is_held_out = team.evidence.is_held_out(team.is_labelled) & is_declared
            learnt = np.flatnonzero(team.is_labelled & ~is_held_out)
            p, trained_on = retrained_outputs(order[learnt], seed)[order], learnt if is_declared else None
        team.run_night(p[: night * NIGHT_ROWS], trained_on)
        team.label_queue(100, 0.3)
    team.run_night(p[: NIGHTS * NIGHT_ROWS], trained_on)

    fresh = np.mean((p.argmax(axis=1) == team.truth)[FIRST_NIGHTS * NIGHT_ROWS :])
    estimate = team.accuracy().figures()["estimate"]
    record = team.evidence.record
    careless = record.with_model(replace(record.model, trained_on=np.empty(0, np.uint64)))
    team.evidence = replace(team.evidence, record=careless)
    careless_estimate = team.accuracy().figures()["estimate"]
    return [
        figure
        for one in (estimate, careless_estimate)
        for figure in (holds(one["accuracy_interval"], fresh), half_width(one["accuracy_interval"]))
    ]


cases = {"the training set, with --trained-on": True, "every label, without": False}
results = {
    name: np.mean([one_week(seed, is_declared) for seed in range(RUNS)], axis=0)
    for name, is_declared in cases.items()
}
lines = [
    (name, f"{held:.1%}", f"±{width:.1f}", f"{careless:.1%}", f"±{careless_width:.1f}")
    for name, (held, width, careless, careless_width) in results.items()
]
show(("trained on", "held", "points", "held if training is ignored", "points"), lines, 1)
conclude(*((f"{name}: held, at least .95", own[0], own[0] >= 0.95) for name, own in results.items()))
