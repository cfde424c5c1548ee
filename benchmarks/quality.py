"""Rescaled APFD and cost of the later methods, through the job, on four models and three kinds of pool.

With `--others`, on three more models instead.
"""

import contextlib
import io
import json
import shutil
import sys

import numpy as np
import pandas as pd
from pools import KINDS, pool
from subjects import CIFAR, MNIST, OTHERS, SVHN, WORK, conclude, fashion, show

import distgini
from distgini.execution import cluster

METHODS = ["deepgini", "nns", "datis", "fast", "consensus", "adaptive"]
ROUNDS, BUDGET = 5, 100


def measure(name, subject, kind):
    """Each method's APFD and seconds. The rows that adaptive has had labelled count in its order."""
    path, run = pool(name, subject, kind), WORK / f"quality/{name}"
    truth, given = (
        np.load(path)["y"],
        {"model": subject.model, "inputs": path, "out": run} | subject.preprocessing,
    )
    plain = distgini.prioritize(**given | {"out": run / "plain"})
    given |= {"train": subject.train, "budget": BUDGET}
    first = distgini.prioritize(**given, method=METHODS)
    figures = {method: first["methods"][method]["apfd_normalized"] for method in METHODS}
    ranking = pd.read_parquet(run / "rankings/adaptive.parquet")
    wrong, labelled = ranking.sort_values("row").predicted.to_numpy() != truth, []
    for _ in range(ROUNDS):
        labelled.append(ranking[:BUDGET].assign(label=truth[ranking.row[:BUDGET]]))
        pd.concat(labelled)[["id", "label"]].to_csv(run / "labels.csv", index=False)
        last = distgini.prioritize(**given, method="adaptive", labels=run / "labels.csv")
        ranking = pd.read_parquet(run / "rankings/adaptive.parquet")
    figures["adaptive"] = distgini.apfd(pd.concat([*labelled, ranking]).row, wrong, normalize=True)
    seconds = {method: own["seconds"] for method, own in (first["methods"] | last["methods"]).items()}
    passes = {"outputs": plain, "with views": first}
    return {
        "apfd": figures,
        "seconds": seconds | {key: len(truth) / own["rows_per_second"] for key, own in passes.items()},
    }


subjects = OTHERS
if "--others" not in sys.argv:
    subjects = {
        "fashion-lenet5": fashion(),
        "svhn-lenet5": SVHN,
        "mnist-lenet1": MNIST,
        "cifar-resnet20": CIFAR,
    }
shutil.rmtree(WORK / "quality", ignore_errors=True)
results = {}
with cluster.shared(None, None), contextlib.redirect_stderr(io.StringIO()):
    for name, subject in subjects.items():
        for kind in KINDS:
            results[kind, name] = measure(name, subject, kind)
            print(name, kind, json.dumps(results[kind, name]), flush=True)

apfd, seconds = (
    pd.DataFrame({key: own[what] for key, own in results.items()}).T for what in ("apfd", "seconds")
)
lines = [(*key, *row) for key, row in apfd.iterrows()] + [
    (kind, "mean", *apfd.loc[kind].mean()) for kind in KINDS
]
lines = [*sorted(lines, key=lambda line: KINDS.index(line[0])), ("all", "mean", *apfd.mean())]
show(("pool", "model", *METHODS), [(*line[:2], *(f"{value:.3f}" for value in line[2:])) for line in lines], 2)
show(
    ("seconds, clean pool", *seconds),
    [(name, *own.round(1)) for name, own in seconds.loc["clean"].iterrows()],
)
consensus, adaptive = apfd.consensus - apfd.deepgini, apfd.adaptive - apfd.deepgini
clean = (apfd.adaptive - apfd.consensus).loc["clean"].min()
conclude(
    ("consensus over DeepGini, mean, at least 0.05", consensus.mean(), consensus.mean() >= 0.05),
    ("consensus over DeepGini, worst, at least −0.005", consensus.min(), consensus.min() >= -0.005),
    ("adaptive over DeepGini, mean, at least 0.13", adaptive.mean(), adaptive.mean() >= 0.13),
    ("adaptive over consensus, worst clean pool, at least −0.005", clean, clean >= -0.005),
)
