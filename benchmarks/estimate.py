"""The accuracy's interval in simulated labelling: how wide it is, and how often it holds in every round.

`estimate.py RUNS` sets the runs for each pool (400). Each has its own seed, and five rounds of 100 labels.
"""

import sys

import columns
import numpy as np
from pools import KINDS
from ranking import Pool
from scipy.stats import beta
from subjects import conclude, show

from distgini.algorithms.ties import scramble
from distgini.methods import consensus
from distgini.methods.learner import Learner

RUNS = int(sys.argv[1]) if sys.argv[1:] else 400
PRECISE = 0.48  # the --random-share that the docs name


def simulate(signals, truth, share, seed):
    """Whether every round's interval held, the last one's half width, its error, and the mistakes found."""
    learner = Learner(signals, scramble(np.arange(len(truth), dtype=np.uint64) + np.uint64(seed << 32)))
    labels = np.full(len(truth), -1)
    accuracy = np.mean(signals.predicted == truth)
    held = True
    for _ in range(5):
        best, drawn = np.argsort(-learner.odds(labels)), learner.sample_order
        drawn = drawn[labels[drawn] < 0][: round(100 * share)]
        labels[drawn] = truth[drawn]
        best = best[labels[best] < 0][: 100 - len(drawn)]
        labels[best] = truth[best]
        low, high = (found := learner.estimate(labels))["accuracy_interval"]
        held &= low - 1e-9 <= accuracy <= high + 1e-9
    return held, 50 * (high - low), 100 * abs(found["accuracy"] - accuracy), found["mistakes_found"]


def measure(name, kind, share, runs, second=False):
    found = columns.of(name, kind)
    pool = Pool(found, found["second"] if second else None)
    signals = pool.inputs.shared(consensus.compute_signals)
    truth = pool.truth[np.argsort(pool.inputs.pool.ties)]
    figures = np.mean([simulate(signals, truth, share, seed) for seed in range(runs)], axis=0)
    wrong = round(500 * pool.wrong.mean())
    uniform = 50 * (beta.ppf(0.975, wrong + 1, 500 - wrong) - beta.ppf(0.025, wrong, 501 - wrong))
    cells = (
        f"{figures[0]:.1%}",
        f"±{figures[1]:.1f}",
        f"{figures[2]:.1f}",
        f"{figures[3]:.0f}",
        f"±{uniform:.1f}, {wrong}",
    )
    lines.append((name + " with a second model" * second, kind, share, runs, *cells))
    return figures


lines = []
_, width, _, mistakes = measure("svhn-lenet5", "clean", PRECISE, RUNS)
for share in (0.3, 0.6, 1.0):
    measure("svhn-lenet5", "clean", share, RUNS // 10)
measure("svhn-lenet5", "clean", PRECISE, RUNS // 10, second=True)
held = min(measure(name, kind, 0.1, RUNS)[0] for name in columns.TUNED for kind in KINDS)
show(
    ("model", "pool", "share", "runs", "held", "points", "mean error", "mistakes", "500 uniform, one look"),
    lines,
    2,
)
conclude(
    ("the least share of runs in which every interval held, at least .93", held, held >= 0.93),
    (f"SVHN at --random-share {PRECISE}, points, at most 3.5", width, width <= 3.5),
    ("and mistakes found, at least 250", mistakes, mistakes >= 250),
)
