"""Rescaled APFD on the four tuning models, on three others, on photographs and on text."""

import columns
import numpy as np
import pandas as pd
from pools import KINDS
from ranking import Pool, as_probabilities
from sklearn.linear_model import LogisticRegression
from subjects import conclude, show

from distgini.execution import cluster
from distgini.methods import consensus

EIGHT_PASSES = 0.872  # the mean of consensus on the tuning pools when it had seven views


def control(pool):
    """A plain logistic regression on adaptive's signals, which also begins with consensus."""
    signals = pool.inputs.shared(consensus.compute_signals)
    back = np.argsort(np.argsort(pool.inputs.pool.ties))
    design = np.c_[signals.evidence, np.eye(pool.p.shape[1])[signals.predictions.group]][back]

    def ranker(labelled):
        if len(set(pool.wrong[labelled])) < 2:
            return pool.order("consensus", labelled)
        fitted = LogisticRegression(max_iter=500).fit(design[labelled], pool.wrong[labelled])
        order = np.argsort(-fitted.decision_function(design))
        return order[~np.isin(order, labelled)]

    return pool.quality("", 5, ranker)


def poor_opinions(found):
    random, second = np.random.default_rng(0), as_probabilities(found["second"])
    noisy = np.log(second + 1e-12).clip(-12) / 4 + random.normal(0, 1.2, second.shape)
    shuffled = second[random.permutation(len(second))]
    swapped = np.where(random.random((len(second), 1)) < 0.35, shuffled, second)
    return {"weak": noisy - 9, "weak and sure": swapped, "random": shuffled, "copied": found["outputs"]}


def measure(found):
    alone = Pool(found)
    figures = {method: alone.quality(method) for method in ("deepgini", "nns", "datis", "fast", "consensus")}
    figures["adaptive"] = alone.quality("adaptive", 5)
    advised = Pool(found, found["second"], like=alone)
    figures |= {"consensus+2nd": advised.quality("consensus"), "adaptive+2nd": advised.quality("adaptive", 5)}
    figures["control+2nd"] = control(advised)

    def after_100(second):
        """A mean over seeds, since one lucky random row moves a single run by up to .1."""
        pools = (Pool(found, second, like=alone, seed=seed) for seed in range(10))
        return np.mean([pool.quality("adaptive", 1) for pool in pools])

    poor = poor_opinions(found).values()
    figures["harm"] = figures["consensus"] - min(
        Pool(found, one, like=alone).quality("consensus") for one in poor
    )
    figures["harm at 100"] = after_100(None) - min(map(after_100, poor))
    return figures


def beyond(found, **more):
    alone, helped = Pool(found, train=more.get("train", True)), Pool(found, **more)
    return alone.quality("deepgini"), alone.quality("consensus"), helped.quality("consensus")


def rounded(table):
    return [(*key, *(f"{value:.3f}" for value in row)) for key, row in table.iterrows()]


with cluster.shared(None, None):
    stored = {(kind, name): columns.of(name, kind) for kind in KINDS for name in columns.SUBJECTS}
    photographs, sentences = columns.photographs(), columns.sentences()
table = pd.DataFrame({key: measure(found) for key, found in stored.items()}).T
is_tuned = table.index.get_level_values(1).isin(list(columns.TUNED))
groups = np.where(is_tuned, "tuned", "others")
means = pd.concat(
    [
        table.groupby([table.index.get_level_values(0), groups]).mean(),
        table.groupby([["all"] * len(table), groups]).mean(),
    ]
)
show(("pool", "model", *table), rounded(table) + rounded(means), 2)

more = {("photographs", "ViT as second opinion"): beyond(photographs, second=photographs["second"])}
for train in (True, False):
    fitted = "fitted to --train" if train else "fitted to the predictions"
    more["SST-2", f"MiniLM, {fitted}"] = beyond(sentences, embedder=sentences, train=train)
    for kind in KINDS:
        more[f"CIFAR-10, {kind}", f"DINOv2, {fitted}"] = beyond(
            stored[kind, "cifar-resnet20"], embedder=columns.embeddings(kind), train=train
        )
show(("pool", "help", "deepgini", "consensus", "with help"), rounded(pd.DataFrame(more).T), 2)

tuned = means.loc["all", "tuned"]
clean, attack = (more[f"CIFAR-10, {kind}", "DINOv2, fitted to --train"][2] for kind in ("clean", "attack"))
harm = max(table.harm.max(), *(alone - helped for _, alone, helped in more.values()))
conclude(
    ("a second model, no labels, at least .93", tuned["consensus+2nd"], tuned["consensus+2nd"] >= 0.93),
    ("a second model, 500 labels, at least .96", tuned["adaptive+2nd"], tuned["adaptive+2nd"] >= 0.96),
    ("CIFAR-10 with an embedder, clean, at least .955", clean, clean >= 0.955),
    ("CIFAR-10 with an embedder, attack, at least .90", attack, attack >= 0.9),
    ("the worst harm of a poor opinion, at most .02", harm, harm <= 0.02),
    (
        "the same after 100 labels, at most .005",
        table["harm at 100"].max(),
        table["harm at 100"].max() <= 0.005,
    ),
    (
        "consensus with four passes, within .01 of eight",
        tuned.consensus,
        tuned.consensus >= EIGHT_PASSES - 0.01,
    ),
)
