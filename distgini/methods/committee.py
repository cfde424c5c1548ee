"""mc-dropout, ensemble and disagreement: what several outputs for one row say together."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from distgini.algorithms import impurity
from distgini.algorithms.outputs import probabilities
from distgini.algorithms.ties import scramble
from distgini.core.types import DROPOUT, Arrays, ShardRef
from distgini.methods import nns
from distgini.methods.base import MethodInput, Scores


def _variation_ratio(logits: bool, shard: ShardRef) -> Arrays:
    samples = probabilities(shard.load()[DROPOUT], logits)
    votes = samples.argmax(axis=2)
    plurality = (votes[:, :, None] == votes[:, None]).mean(axis=2).max(axis=1)
    return {"score": 1 - plurality, "then": impurity.gini(samples.mean(axis=1))}


def mc_dropout(inputs: MethodInput) -> Scores:
    """Gal and Ghahramani, ICML 2016."""
    return Scores(
        inputs.runner.map(partial(_variation_ratio, inputs.logits), inputs.pool.shards, cost="light")
    )


def _members(opinions: Sequence[str], logits: bool, shard: ShardRef) -> np.ndarray:
    arrays = shard.load()
    return np.stack([probabilities(arrays["outputs"], logits), *(arrays[name] for name in opinions)])


def _mean_softmax(opinions: Sequence[str], logits: bool, shard: ShardRef) -> Arrays:
    return {"score": impurity.least_confidence(_members(opinions, logits, shard).mean(axis=0))}


def ensemble(inputs: MethodInput) -> Scores:
    """Lakshminarayanan et al., NeurIPS 2017."""
    score = partial(_mean_softmax, inputs.opinions, inputs.logits)
    return Scores(inputs.runner.map(score, inputs.pool.shards, cost="light"))


def _dissent(opinions: Sequence[str], logits: bool, item: tuple[ShardRef, np.ndarray]) -> Arrays:
    members = _members(opinions, logits, item[0])
    differs = (members.argmax(axis=2) != members[0].argmax(axis=1)).any(axis=0)
    drawn = -(scramble(item[1]) >> np.uint64(11)).astype(np.float64)
    return {
        "score": differs.astype(float),
        "then": np.where(differs, drawn, impurity.gini(members.mean(axis=0))),
    }


def disagreement(inputs: MethodInput) -> Scores:
    """The rows on which the models differ go in sample order, so that any start of them is a fair sample."""
    score = partial(_dissent, inputs.opinions, inputs.logits)
    return Scores(inputs.runner.map(score, nns.with_ties(inputs), cost="light"))
