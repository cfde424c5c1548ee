"""How well each ranking finds a multi-label model's mistakes: rescaled APFD on three real sets.

    pip install cleanlab
    python benchmarks/multi_label.py

`adaptive` gets five rounds of 100 labels, and the labelled rows count in the order. The priors of its
calibration are chosen for each data set on the others. cleanlab takes the predictions as its labels, with the
best of its settings on each set, and also gives its score for active learning.
"""

import json

import numpy as np
import pandas as pd
from cleanlab.multiannotator import get_active_learning_scores
from cleanlab.multilabel_classification.rank import get_label_quality_scores
from sklearn.metrics import roc_auc_score
from subjects import DATA, conclude, show

import distgini
from distgini.algorithms import class_calibration
from distgini.core import patching

SEEDS, ROUNDS, QUEUE_ROWS = 2, 5, 100
# Each data set with a threshold. A text names a file of them.
POOLS = (
    ("chestxray14", 0.5),
    ("chestxray14", 0.2),
    ("code-ecg", 0.5),
    ("code-ecg", "thresholds.json"),
    ("goemotions-tfidf", 0.5),
)
SHIPPED = class_calibration._OWN_PRIORS
PRIORS = ((0.25, 0.1), (0.5, 0.2), (1.0, 0.4))  # of a class's own intercept and slope


class Pool:
    def __init__(self, name, threshold):
        folder = DATA / "tasks" / name
        outputs = pd.read_csv(folder / "probabilities.csv", index_col=0)
        truth = pd.read_csv(folder / "truth.csv", index_col=0).loc[outputs.index, outputs.columns]
        if isinstance(threshold, str):
            threshold = pd.Series(json.loads((folder / threshold).read_text()))[outputs.columns].to_numpy()
        self.p, self.truth, self.threshold = outputs.to_numpy(), truth.to_numpy(), threshold
        self.is_said = self.p >= threshold
        self.is_mistake = (self.is_said != self.truth).any(axis=1)

    def order(self, method, **more):
        ranking = distgini.rank(method, self.p, task="multi-label", threshold=self.threshold, **more)
        return ranking.row.to_numpy()

    def apfd(self, order):
        return distgini.apfd(order, self.is_mistake, normalize=True)

    def adaptive(self, seed):
        labels, labelled = np.full(self.truth.shape, -1), np.empty(0, int)
        for _ in range(ROUNDS):
            labelled = np.r_[labelled, self.order("adaptive", labels=labels, seed=seed)[:QUEUE_ROWS]]
            labels[labelled] = self.truth[labelled]
        return self.apfd(np.r_[labelled, self.order("adaptive", labels=labels, seed=seed)])

    def cleanlab_quality(self):
        predicted = [np.flatnonzero(row).tolist() for row in self.is_said]
        all_scores = [
            get_label_quality_scores(predicted, self.p, method=method, aggregator_kwargs=aggregator)
            for method in ("self_confidence", "normalized_margin")
            for aggregator in (
                {"method": "exponential_moving_average", "alpha": 0.8},
                {"method": "exponential_moving_average", "alpha": 0.3},
                {"method": "softmin", "temperature": 0.1},
            )
        ]
        return max(roc_auc_score(self.is_mistake, -scores) for scores in all_scores)

    def cleanlab_active_learning(self):
        by_class = [get_active_learning_scores(pred_probs_unlabeled=np.c_[1 - p, p])[1] for p in self.p.T]
        return roc_auc_score(self.is_mistake, -np.mean(by_class, axis=0))


def adaptive_by_priors(pool):
    figures = {}
    for priors in PRIORS:
        with patching.attributes(class_calibration, _OWN_PRIORS=priors):
            figures[priors] = np.mean([pool.adaptive(seed) for seed in range(SEEDS)])
    return figures


def chosen_without(name, tuning):
    others = [figures for (other, _), figures in tuning.items() if other != name]
    return max(PRIORS, key=lambda priors: sum(figures[priors] for figures in others))


def main():
    pools = {key: Pool(*key) for key in POOLS}
    tuning = {key: adaptive_by_priors(pool) for key, pool in pools.items()}
    rows = {
        f"{name} at {threshold}": {
            "cleanlab, active": pool.cleanlab_active_learning(),
            "cleanlab, quality": pool.cleanlab_quality(),
            "expected-errors": pool.apfd(pool.order("expected-errors")),
            "adaptive": tuning[name, threshold][chosen_without(name, tuning)],
            "adaptive, as shipped": tuning[name, threshold][SHIPPED],
        }
        for (name, threshold), pool in pools.items()
    }
    table = pd.DataFrame(rows).T
    lines = [*table.iterrows(), ("mean", table.mean())]
    show(("pool", *table.columns), [(name, *(f"{value:.4f}" for value in row)) for name, row in lines])
    gains = table["adaptive"] - table["expected-errors"]
    conclude(
        ("adaptive beside expected-errors on the worst pool, above −.012", gains.min(), gains.min() > -0.012),
        ("adaptive beside expected-errors on average, at least .015", gains.mean(), gains.mean() >= 0.015),
    )


if __name__ == "__main__":
    main()
