"""Whether labels ever make the order worse: rescaled APFD on the published pools, after 100 and 500 labels.

The learner's two tuned constants are chosen for each pool on the eleven others.
"""

import pandas as pd
import published
from ranking import Pool
from subjects import conclude, show

from distgini.core import patching
from distgini.methods import learner

SEEDS = 5
PRIORS = ((0.25, 2.0), (0.25, 0.0), (0.5, 2.0))  # on consensus, with the regression's head start


def measure(name):
    columns = published.load(name)
    pools = [Pool(columns, seed=seed) for seed in range(SEEDS)]
    figures = {method: pools[0].quality(method) for method in ("deepgini", "consensus")}
    for prior in PRIORS:
        with patching.attributes(learner, _PRIOR_ON_CONSENSUS=prior[0], _HEAD_START_ON_OUTPUTS=prior[1]):
            for rounds in (1, 5):
                figures[prior, rounds] = sum(pool.quality("adaptive", rounds) for pool in pools) / SEEDS
    return figures


by_pool = {name: measure(name) for name in published.NAMES}
rows = {}
for name, figures in by_pool.items():
    others = [by_pool[other] for other in by_pool if other != name]
    prior = max(PRIORS, key=lambda prior: sum(other[prior, 1] + other[prior, 5] for other in others))
    rows[name] = figures["deepgini"], figures["consensus"], figures[prior, 1], figures[prior, 5], *prior
    rows[name] += (figures[(learner._PRIOR_ON_CONSENSUS, learner._HEAD_START_ON_OUTPUTS), 5],)
table = pd.DataFrame(
    rows, ["deepgini", "consensus", "100 labels", "500 labels", "prior", "head start", "500, as shipped"]
).T
worst = table[["100 labels", "500 labels"]].sub(table.deepgini, axis=0).min().min()
table.loc["mean"] = table.mean()
show(("pool", *table), [(name, *(f"{value:.4f}" for value in row)) for name, row in table.iterrows()], 1)
mean = table.loc["mean", "500 labels"]
conclude(
    ("the mean after 500 labels, at least .85", mean, mean >= 0.85),
    ("the worst pool beside DeepGini, at least −.01", worst, worst >= -0.01),
)
