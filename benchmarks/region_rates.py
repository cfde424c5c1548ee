"""How often the 95% intervals of precision and recall hold, for three detectors and a tagger.

Each trial starts another of distgini's own random samples of a pool, and labels its first draws. The *ideal*
width is that of the middle 95% of the trials' estimates. In the lines "nights" the pool arrives in five
batches, and its hardest twentieth is labelled too. The lines "slices" are for the classes and the sizes.

No constant of the intervals was fitted to these pools: they imagine one draw, as the exact binomial interval
does. The second table shows what fitting that number would give, with each pool left out.
"""

import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import region_pools
from subjects import conclude

from distgini.algorithms import ratio
from distgini.algorithms.estimate import for_every_look_at_one_end
from distgini.core.types import UNKNOWN
from distgini.findings.region_errors import RegionFindings
from distgini.runs.rows import RunRows
from distgini.sampling.continuation import continue_record, start_record
from distgini.sampling.evidence import Evidence
from distgini.sampling.region_counts import FIRST_CLASS, FIRST_SIZE
from distgini.sampling.region_rates import MEASURES
from distgini.sampling.sample import FOR_ACCURACY
from distgini.sampling.seen_pool import SeenPool

DRAWS = (30, 100, 300)
TRIALS = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
SLICE_TRIALS = TRIALS // 10  # in which the classes and the sizes are estimated too
IMAGINED = (0.1, 0.25, 0.5, 1.0, 1.5)  # numbers of imagined draws to compare
USUAL_IMAGINED = ratio.IMAGINED_DRAWS
NIGHTS = 5
COVERAGE, LOWEST_COVERAGE = 0.95, 0.92


class Rows(RunRows):
    pool_indexes = digests = metadata = None

    @property
    def ids(self):
        return pa.array(map(str, range(len(self))))


def evidence_of(task, predictions, seed, n_batches=1):
    """Return the evidence after so many runs, each of which has seen one more equal part of the pool."""
    id_hashes = np.random.default_rng(seed).integers(1, 2**63, len(predictions)).astype(np.uint64)
    record = None
    for end in np.linspace(0, len(predictions), n_batches + 1)[1:].astype(int):
        seen = predictions[:end]
        pool = SeenPool(
            task,
            seen,
            lambda _, end=end: id_hashes[:end],
            digests=0 * id_hashes[:end],
            is_labelled=np.zeros(end, bool),
            guess_errors=lambda seen=seen: 1 - seen.confidence,
            file_starts=np.zeros(1, int),
            seed=0,
        )
        record = continue_record(record, pool) if record else start_record(pool)
    return Evidence(record, (), 0)


def label_draws(evidence, labels, truth, count):
    drawn = evidence.sample.next_draws(labels != UNKNOWN, count=count)
    evidence.record.rows.drawn_for[drawn] |= FOR_ACCURACY
    labels[drawn] = truth[drawn]


def rates_of(rows, labels, evidence):
    findings = RegionFindings(rows, labels, evidence)
    return findings.rates(findings.covered_rows())


def judged(rates, counted, groups):
    """Yield for each figure its measure, whether its interval holds, its width and its error."""
    for group in groups:
        for measure in MEASURES:
            rate, true = rates.rate(measure, group), counted[measure, group]
            if rate and rate.value is not None:
                holds = rate.low - 1e-9 <= true.value <= rate.high + 1e-9
                yield measure, holds, rate.high - rate.low, rate.value - true.value


def trials(name):
    """Yield a line for each interval that a trial gives on a pool."""
    task, outputs, truth = region_pools.read(name)
    rows = Rows(task, task.predict(outputs, are_logits=False))
    slices = range(FIRST_SIZE, FIRST_CLASS + task.classes.count)
    by_truth = rates_of(rows, truth, None)
    counted = {
        (measure, group): by_truth.rate(measure, group) for measure in MEASURES for group in (0, *slices)
    }
    hardest = np.argsort(rows.predictions.confidence)[: len(rows) // 20]
    for seed in range(TRIALS):
        evidence, labels = evidence_of(task, rows.predictions, seed), np.full(len(rows), UNKNOWN)
        for n_draws in (count for count in DRAWS if count < len(rows)):
            label_draws(evidence, labels, truth, n_draws - np.sum(labels != UNKNOWN))
            rates = rates_of(rows, labels, evidence)
            for ratio.IMAGINED_DRAWS in IMAGINED:
                yield from (
                    (name, "draws", n_draws, ratio.IMAGINED_DRAWS, *one)
                    for one in judged(rates, counted, [0])
                )
            ratio.IMAGINED_DRAWS = USUAL_IMAGINED
            if seed < SLICE_TRIALS:
                yield from (
                    (name, "slices", n_draws, USUAL_IMAGINED, *one) for one in judged(rates, counted, slices)
                )
        if seed < TRIALS // 2:
            evidence, labels = evidence_of(task, rows.predictions, seed, NIGHTS), np.full(len(rows), UNKNOWN)
            labels[hardest] = truth[hardest]
            label_draws(evidence, labels, truth, 50)
            rates = rates_of(rows, labels, evidence)
            yield from ((name, "nights", 50, USUAL_IMAGINED, *one) for one in judged(rates, counted, [0]))


def gate_passes_wrongly(name, n_trials, step=10):
    """Return the share of trials in which a bar just above a true rate is passed at any of many looks."""
    task, outputs, truth = region_pools.read(name)
    rows = Rows(task, task.predict(outputs, are_logits=False))
    bars = {measure: rates_of(rows, truth, None).rate(measure).value + 1e-9 for measure in MEASURES}
    passed = set()
    for seed in range(n_trials):
        evidence, labels = evidence_of(task, rows.predictions, seed), np.full(len(rows), UNKNOWN)
        for _ in range(min(200, len(rows) - 1) // step):
            label_draws(evidence, labels, truth, step)
            rates = rates_of(rows, labels, evidence)
            for measure, bar in bars.items():
                rate = rates.rate(measure, quantile=for_every_look_at_one_end)
                if rate and rate.low >= bar:
                    passed.add((seed, measure))
    return len(passed) / (2 * n_trials)


def summed_up(frame, keys):
    return frame.groupby(keys).agg(
        figures=("holds", "size"),
        coverage=("holds", "mean"),
        width=("width", "median"),
        ideal_width=("error", lambda errors: np.diff(np.quantile(errors, [0.025, 0.975]))[0]),
        bias=("error", "mean"),
    )


def with_each_pool_left_out(frame):
    """Choose the fewest imagined draws with which the other pools meet the targets, and try them here."""
    coverage = summed_up(frame, ["pool", "imagined", "draws", "measure"]).coverage.groupby(level=[0, 1])
    mean, lowest = coverage.mean().unstack(), coverage.min().unstack()
    for pool in mean.index:
        is_enough = (mean.drop(pool).min() >= COVERAGE) & (lowest.drop(pool).min() >= LOWEST_COVERAGE)
        chosen = is_enough.idxmax() if is_enough.any() else IMAGINED[-1]
        yield pool, chosen, mean.loc[pool, chosen], lowest.loc[pool, chosen]


if __name__ == "__main__":
    columns = ["pool", "labels", "draws", "imagined", "measure", "holds", "width", "error"]
    frame = pd.DataFrame([line for name in region_pools.POOLS for line in trials(name)], columns=columns)
    table = summed_up(frame[frame.imagined == USUAL_IMAGINED], ["labels", "pool", "draws", "measure"])
    print(table.round(3).to_string())
    header = ["left out", "imagined draws", "coverage", "at the worst budget"]
    left_out = pd.DataFrame(with_each_pool_left_out(frame[frame.labels == "draws"]), columns=header)
    print(f"\n{left_out.round(3).to_string(index=False)}")
    coverage = table.loc["draws"].coverage
    by_pool = coverage.groupby("pool").mean().min()
    wrongly = max(gate_passes_wrongly(name, TRIALS // 10) for name in region_pools.POOLS)
    conclude(
        ("the intervals hold in 95% of runs on each pool", by_pool, by_pool >= COVERAGE),
        ("and in 92% at the worst budget", coverage.min(), coverage.min() >= LOWEST_COVERAGE),
        ("the gate passes a bar that is too high in at most 5% of runs", wrongly, wrongly <= 0.05),
    )
