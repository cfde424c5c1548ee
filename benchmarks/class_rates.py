"""How often the 95% intervals of a multi-label model's precision and recall hold, on three published pools.

Each trial starts another random sample of a pool, and labels its first draws. An interval counts wherever
distgini gives one.
"""

import numpy as np
import pandas as pd
from sklearn.metrics import precision_recall_fscore_support
from subjects import DATA, conclude

from distgini.core.types import UNKNOWN
from distgini.sampling.class_rates import ClassRates
from distgini.sampling.continuation import start_record
from distgini.sampling.evidence import Evidence
from distgini.sampling.sample import FOR_ACCURACY
from distgini.sampling.seen_pool import SeenPool
from distgini.tasks.classes import Classes
from distgini.tasks.multi_label import MultiLabel

POOLS = ("chestxray14", "code-ecg", "goemotions-tfidf")
DRAWS, TRIALS = (100, 300, 700), 100
LEAST_COVERAGE = 0.94  # which allows for the chance in so many trials


def start_sample(task, predictions, seed):
    id_hashes = np.random.default_rng(seed).integers(1, 2**63, len(predictions)).astype(np.uint64)
    pool = SeenPool(
        task,
        predictions,
        lambda _: id_hashes,
        digests=0 * id_hashes,
        is_labelled=np.zeros(len(predictions), bool),
        guess_errors=lambda: 1 - predictions.confidence,
        file_starts=np.zeros(1, int),
        seed=0,
    )
    return Evidence(start_record(pool), (), 0)


def intervals(name):
    """Yield a line for each interval that a trial gives on a pool."""
    p, has_class = (
        pd.read_csv(DATA / "tasks" / name / file, index_col="id")
        for file in ("probabilities.csv", "truth.csv")
    )
    p, has_class = p.to_numpy(), has_class.loc[p.index, p.columns].to_numpy(bool)
    task = MultiLabel(Classes(p.shape[1]))
    predictions, truth, is_said = task.predict(p, are_logits=False), task.encode(has_class), p >= 0.5
    true_rates = np.array(precision_recall_fscore_support(has_class, is_said, zero_division=0)[:2]).T
    for seed in range(TRIALS):
        evidence = start_sample(task, predictions, seed)
        order = evidence.sample.next_draws(np.zeros(len(p), bool), count=max(DRAWS))
        labels = np.full(len(p), UNKNOWN)
        for n_draws in DRAWS:
            drawn = order[:n_draws]
            evidence.record.rows.drawn_for[drawn] |= FOR_ACCURACY
            labels[drawn] = truth[drawn]
            rates, is_true = ClassRates(evidence, task.compare(predictions, labels)), task.decode(labels)
            for index in range(p.shape[1]):
                found = rates.precision_and_recall(is_said[:, index], is_true[:, index])
                for measure, rate, true in zip(
                    ("precision", "recall"), found, true_rates[index], strict=True
                ):
                    if rate:
                        holds = rate.low - 1e-9 <= true <= rate.high + 1e-9
                        yield name, n_draws, measure, holds, rate.high - rate.low, rate.value - true


if __name__ == "__main__":
    lines = [line for name in POOLS for line in intervals(name)]
    frame = pd.DataFrame(lines, columns=["pool", "draws", "measure", "holds", "width", "error"])
    table = frame.groupby(["pool", "draws", "measure"]).agg(
        classes=("holds", lambda holds: len(holds) / TRIALS),
        coverage=("holds", "mean"),
        median_width=("width", "median"),
        bias=("error", "mean"),
    )
    print(table.round(3).to_string())
    lowest = table.coverage[table.classes >= 1].min()
    conclude((f"the lowest coverage is at least {LEAST_COVERAGE}", lowest, lowest >= LEAST_COVERAGE))
