"""The whole command on 130,000 SVHN images, start-up included, beside the script that a user would write."""

import shutil
import statistics
import sys

import numpy as np
import pandas as pd
from subjects import SVHN, WORK, conclude, distgini, measure, shifted_svhn, show

PLAIN = """
import sys, keras, numpy as np
model = keras.saving.load_model(sys.argv[1], compile=False)
p = model.predict(np.load(sys.argv[2]).astype("float32") / 255, batch_size=512, verbose=0)
np.save(sys.argv[3], np.argsort(-(1 - (p**2).sum(axis=1))))
"""

if not (pool := WORK / "svhn-130k.npy").exists():
    np.save(pool, np.concatenate([np.load(shifted_svhn(number)) for number in range(13)]))
run, order = WORK / "whole-job", WORK / "plain-order.npy"
commands = {
    "plain script": [sys.executable, "-c", PLAIN, SVHN.model, pool, order],
    "distgini": distgini("prioritize", "--model", SVHN.model, "--inputs", pool, "--out", run),
}
costs = {name: [] for name in commands}
for _ in range(3):
    shutil.rmtree(run, ignore_errors=True)
    for name, command in commands.items():
        costs[name].append(measure(command))
seconds = {name: statistics.median(cost.seconds for cost in own) for name, own in costs.items()}
largest = {name: max(cost.largest for cost in own) / 1e9 for name, own in costs.items()}
show(
    ("", "median seconds", "each", "largest process, GB"),
    [
        (
            name,
            f"{seconds[name]:.1f}",
            " ".join(f"{cost.seconds:.1f}" for cost in own),
            f"{largest[name]:.2f}",
        )
        for name, own in costs.items()
    ],
)
shared = np.isin(
    pd.read_parquet(run / "rankings/deepgini.parquet").row[:13_000], np.load(order)[:13_000]
).mean()
ratio = seconds["distgini"] / seconds["plain script"]
conclude(
    ("share of the first tenth that both agree on, at least 0.999", shared, shared >= 0.999),
    ("time over the plain script's, at most 0.85", ratio, ratio <= 0.85),
    ("largest process, at most 1.5 GB", largest["distgini"], largest["distgini"] <= 1.5),
)
