"""Whether labels ever make the order worse: rescaled APFD on the published pools, after 100 and 500 labels.

Each pool is also tried with its logits doubled. The learner's two tuned constants are chosen for each data
set on the pools of all the others. Pools whose probabilities are saturated have no say in that choice.
"""

import numpy as np
import pandas as pd
import published
from ranking import Pool, as_probabilities
from subjects import conclude, show

from distgini.core import patching
from distgini.methods import learner, tempering

SEEDS = 5
PUBLISHED, DOUBLED, SATURATED = 1, 2, 8  # what the logits are multiplied by
# The prior on consensus, and the lowest median logit.
SHIPPED = (learner._PRIOR_ON_CONSENSUS, tempering._LOWEST_MEDIAN)
SETTINGS = ((0.25, -5.0), (0.25, -2.5), (0.25, -10.0), (0.5, -5.0))


def sharpened(outputs, factor):
    """Multiply the logits. Saturated probabilities are kept as float32, in which many are exactly 0 or 1."""
    if factor == PUBLISHED:
        return outputs
    powers = as_probabilities(outputs) ** factor
    p = powers / powers.sum(axis=1, keepdims=True)
    return p.astype(np.float32) if factor == SATURATED else p


def measure(name, factor, settings):
    """Return the APFD of DeepGini and consensus, and for each setting adaptive's mean after each round."""
    columns = published.load(name)
    columns["outputs"] = sharpened(columns["outputs"], factor)
    columns["others"] = [sharpened(other, factor) for other in columns["others"]]
    pools = [Pool(columns, seed=seed) for seed in range(SEEDS)]
    figures = {method: pools[0].quality(method) for method in ("deepgini", "consensus")}
    for prior, median in settings:
        with (
            patching.attributes(learner, _PRIOR_ON_CONSENSUS=prior),
            patching.attributes(tempering, _LOWEST_MEDIAN=median),
        ):
            figures[prior, median] = np.mean([pool.qualities("adaptive", 5) for pool in pools], axis=0)
    return figures


def data_set(name):
    return name.split("_")[0]


def chosen_without(name, tuning):
    """Return the setting that does best after 100 and 500 labels on the pools of the other data sets."""
    others = [figures for (other, _), figures in tuning.items() if data_set(other) != data_set(name)]
    return max(SETTINGS, key=lambda setting: sum(figures[setting][[1, 5]].sum() for figures in others))


def report(factor, tuning):
    """Show the pools with their logits times `factor`, and return the table without its means."""
    rows = {}
    for name in published.NAMES:
        setting = chosen_without(name, tuning)
        figures = tuning.get((name, factor)) or measure(name, factor, {setting, SHIPPED})
        left_out = figures[setting][[1, 5]]
        rows[name] = figures["deepgini"], figures["consensus"], *left_out, figures[SHIPPED][5], *setting
    header = ["deepgini", "consensus", "100 labels", "500 labels", "500, as shipped", "prior", "median"]
    table = pd.DataFrame(rows, header).T
    lines = [*table.iterrows(), ("mean", table.mean())]
    show((f"logits × {factor}", *header), [(name, *(f"{value:.4f}" for value in row)) for name, row in lines])
    return table


def targets(factor, table):
    gains = table["500 labels"] - table.deepgini
    return [
        (
            f"logits × {factor}: the worst pool beside DeepGini, above −.012",
            gains.min(),
            gains.min() > -0.012,
        ),
        (f"logits × {factor}: the mean beside DeepGini, at least 0", gains.mean(), gains.mean() >= 0),
    ]


tuning = {
    (name, factor): measure(name, factor, SETTINGS)
    for name in published.NAMES
    for factor in (PUBLISHED, DOUBLED)
}
tables = {factor: report(factor, tuning) for factor in (PUBLISHED, DOUBLED, SATURATED)}
mean = tables[PUBLISHED]["500 labels"].mean()
conclude(
    *(target for factor, table in tables.items() for target in targets(factor, table)),
    ("the published pools' mean after 500 labels, at least .85", mean, mean >= 0.85),
)
