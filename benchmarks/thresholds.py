"""How well each ranking finds the mistakes of a classifier that cuts at another threshold than 0.5.

    python benchmarks/thresholds.py

The data are made up, with about one positive row in eight. Gradient boosting is fitted to 10,000 rows, and
the pool is 20,000 others. Each figure is the mean of five seeds.
"""

import numpy as np
import pandas as pd
from sklearn.datasets import make_classification
from sklearn.ensemble import HistGradientBoostingClassifier

import distgini

THRESHOLDS = (0.05, 0.15, 0.3, 0.8)
TRAINING_ROWS, POOL_ROWS, QUEUE_ROWS = 10_000, 20_000, 200


def outputs_and_truth(seed):
    x, y = make_classification(
        TRAINING_ROWS + POOL_ROWS,
        n_informative=8,
        weights=[0.9],
        flip_y=0.05,
        class_sep=0.6,
        random_state=seed,
    )
    model = HistGradientBoostingClassifier(max_iter=60, random_state=seed)
    model.fit(x[:TRAINING_ROWS], y[:TRAINING_ROWS])
    return model.predict_proba(x[TRAINING_ROWS:]), y[TRAINING_ROWS:]


def measure(p, truth, threshold):
    is_mistake = (p[:, 1] >= threshold) != truth
    rankings = {
        "deepgini, not told the threshold": distgini.rank("deepgini", p),
        "deepgini": distgini.rank("deepgini", p, threshold=threshold),
        "margin": distgini.rank("margin", p, threshold=threshold),
    }
    for name, ranking in rankings.items():
        queue = ranking.row.to_numpy()[:QUEUE_ROWS]
        yield {
            "threshold": threshold,
            "ranking": name,
            "rescaled APFD": distgini.apfd(ranking.row, is_mistake, normalize=True),
            "mistakes in the queue": np.sum(is_mistake[queue]),
            "missed positives among them": np.sum(is_mistake[queue] & (truth[queue] == 1)),
        }


def main():
    pools = [outputs_and_truth(seed) for seed in range(5)]
    figures = [row for pool in pools for threshold in THRESHOLDS for row in measure(*pool, threshold)]
    print(pd.DataFrame(figures).groupby(["threshold", "ranking"], sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main()
