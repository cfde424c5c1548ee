"""The error and speed of --approximate, on 540,000 training rows: Fashion-MNIST and eight shifts of it."""

import time

import numpy as np
from scipy.stats import spearmanr
from subjects import fashion, rows_of, show

from distgini import apfd
from distgini.algorithms import ties
from distgini.core.types import InMemory, SharedArrays, concatenate
from distgini.execution.local import LocalRunner
from distgini.methods import catalogue
from distgini.methods.base import MethodInput, MethodOptions, ShardedRows
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel

subject = fashion()
predictor = subject.predictor()
train, labels = rows_of(subject.train)
test, truth = rows_of(subject.test)
shifts = [(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1)]


def rows(images, known=None):
    shards = [
        InMemory(SharedArrays(predictor.predict(some[..., None], frozenset(["features"])))) for some in images
    ]
    sizes = [len(some) for some in images]
    keys = np.split(ties.scramble(np.arange(sum(sizes), dtype=np.uint64)), len(sizes))
    return ShardedRows(shards, sizes, [str(sizes)], keys.__getitem__, known)


pool = rows([test])
training = rows([np.roll(train, shift, (1, 2)) for shift in shifts], np.tile(labels, len(shifts)))
wrong, lines = pool.shards[0].load()["outputs"].argmax(axis=1) != truth, []
for method in ("dsa", "lsa", "datis", "nns"):
    results = []
    for approximate in (False, True):
        start_time, options = time.perf_counter(), MethodOptions(approximate)
        inputs = MethodInput(
            pool,
            training,
            LocalRunner(),
            None,
            SingleLabel(Classes(10)),
            False,
            frozenset(["features"]),
            options=options,
        )
        found = concatenate(catalogue.parse(method).score(inputs).shards)
        results.append(
            (
                time.perf_counter() - start_time,
                found["score"],
                apfd(ties.order(found, pool.ties), wrong, True),
            )
        )
    seconds, (exact, rough), quality = zip(*results, strict=True)
    lines.append(
        (
            method,
            "{:.1f} → {:.1f}".format(*seconds),
            f"{np.isclose(exact, rough, 0.01, 0).mean():.1%}",
            f"{spearmanr(exact, rough).statistic:.4f}",
            "{:.4f} → {:.4f}".format(*quality),
        )
    )
show(("", "seconds", "scores within 1%", "rank correlation", "rescaled APFD"), lines)
