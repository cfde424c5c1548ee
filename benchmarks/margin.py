"""The labels that `--margin 3` takes, and how often its interval holds at the moment that it is reached.

`margin.py RUNS` sets the runs for each pool (400), and `published` leaves out the pools of images. Every
method looks after each 10 labels, and stops as soon as its interval is ±3 points. The peers are a uniform
sample with the exact binomial interval, and PPI++ on a uniform sample with the same guesses. The one tuned
constant is chosen for each pool on all the others.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import columns
import numpy as np
import published
from pools import KINDS
from ppi_py import ppi_mean_ci
from ranking import Pool
from scipy.special import betaincinv
from subjects import conclude, show

from distgini.algorithms import estimate
from distgini.algorithms.ties import scramble
from distgini.core import patching
from distgini.methods import consensus
from distgini.sampling.accuracy import Accuracy
from distgini.sampling.population import Population
from distgini.sampling.sample import RandomSample
from distgini.sampling.totals import Values

RUNS = next((int(word) for word in sys.argv[1:] if word.isdigit()), 400)
STEP = 10
HALF_WIDTH = 0.03
IMAGINED_DRAWS = (1.5, 2.0)
PPI_FIRST_LOOK = 50  # its normal interval has no width until it has seen an error


def until_reached(interval_at, error_rate, first=STEP):
    """Return the labels used, whether the last interval held, and its half width in points."""
    size = first
    while True:
        low, high = interval_at(size)
        if high - low <= 2 * HALF_WIDTH + 1e-9:
            return size, low - 1e-9 <= error_rate <= high + 1e-9, 50 * (high - low)
        # While the margin is far off, the steps are longer, which saves most of the time.
        size += STEP * max(1, int(0.8 * size * min((high - low) / (2 * HALF_WIDTH) - 1, 1)) // STEP)


def simulate(wrong, guesses, seed):
    n_rows = len(wrong)
    ties = scramble(np.arange(n_rows, dtype=np.uint64) + np.uint64(seed << 32))
    population = Population(ties, 0 * ties, np.zeros(n_rows, int), guesses)
    sample = RandomSample.without_record(population, np.zeros(n_rows, bool))
    shuffled = np.random.default_rng(seed).permutation(n_rows)

    def ours(size):
        is_labelled = np.zeros(n_rows, bool)
        is_labelled[sample.order[:size]] = True
        mistakes = Values(is_labelled, least=wrong * is_labelled, most=np.where(is_labelled, wrong, 1))
        total = Accuracy(sample, mistakes).total(np.arange(n_rows))
        return total.low / n_rows, total.high / n_rows

    def uniform(size):
        errors = wrong[shuffled[:size]].sum()
        low = betaincinv(errors, size - errors + 1, 0.025) if errors else 0
        return low, betaincinv(errors + 1, size - errors, 0.975) if errors < size else 1

    def ppi(size):
        drawn, rest = shuffled[:size], shuffled[size:]
        low, high = ppi_mean_ci(wrong[drawn], guesses[drawn], guesses[rest], alpha=0.05)
        return low.item(), high.item()

    results = [until_reached(uniform, wrong.mean()), until_reached(ppi, wrong.mean(), PPI_FIRST_LOOK)]
    for draws in IMAGINED_DRAWS:
        with patching.attributes(estimate, _MOST_IMAGINED=draws):
            results.append(until_reached(ours, wrong.mean()))
    return results


def measure(key):
    pool = Pool(published.load(*key) if len(key) == 1 else columns.of(*key))
    guesses = pool.inputs.shared(consensus.compute_signals).error_probability.astype(float)
    wrong = pool.wrong[np.argsort(pool.inputs.pool.ties)].astype(float)
    return np.mean([simulate(wrong, guesses, seed) for seed in range(RUNS)], axis=0)


def choose(others):
    """Return the index of the fewest imagined draws that hold in 93% of the runs on every other pool."""
    is_safe = np.min([figures[2:, 1] for figures in others], axis=0) >= 0.93
    return int(is_safe.argmax()) if is_safe.any() else len(is_safe) - 1


if __name__ == "__main__":
    keys = [(name,) for name in published.NAMES]
    if "published" not in sys.argv:
        keys += [(name, kind) for name in columns.TUNED for kind in KINDS]
    with ProcessPoolExecutor() as processes:
        by_pool = dict(zip(keys, processes.map(measure, keys), strict=True))
    lines, ratios, held = [], [], []
    for key, figures in by_pool.items():
        index = choose([other for other_key, other in by_pool.items() if other_key != key])
        uniform, ppi, ours = figures[0], figures[1], figures[2 + index]
        ratios.append(ours[0] / uniform[0])
        held.append(ours[1])
        cells = [f"{labels:.0f}, ±{width:.1f}, {share:.1%}" for labels, share, width in (ours, uniform, ppi)]
        by_constant = ", ".join(f"{labels / uniform[0]:.2f} {share:.1%}" for labels, share, _ in figures[2:])
        lines.append((" ".join(key), *cells, f"{ratios[-1]:.2f}", str(IMAGINED_DRAWS[index]), by_constant))
    show(("pool", "labels, width, held", "uniform", "PPI++", "ratio", "imagined", "each constant"), lines, 1)
    mean = np.mean(ratios[: len(published.NAMES)])
    conclude(
        ("labels beside a uniform sample, mean of the published pools, at most .85", mean, mean <= 0.85),
        ("the same on the worst pool, at most 1.05", max(ratios), max(ratios) <= 1.05),
        ("the least share of runs in which the interval held, at least .93", min(held), min(held) >= 0.93),
    )
