"""A method's ranking of stored columns, by the code that the job runs from `Columns` on."""

from dataclasses import replace

import numpy as np

from distgini import apfd
from distgini.algorithms import ties
from distgini.algorithms.outputs import probabilities
from distgini.core.types import InMemory, SharedArrays, concatenate
from distgini.execution.local import LocalRunner
from distgini.inference.columns import from_arrays
from distgini.labels.known import KnownLabels
from distgini.methods import catalogue, measurements, nns
from distgini.methods.base import MethodOptions
from distgini.ranking.array_arguments import ArrayRows
from distgini.ranking.draws import score_without_record
from distgini.ranking.method_input import build_method_input
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel


def as_probabilities(outputs):
    return probabilities(outputs, logits=bool(outputs.min() < -0.001))


class Pool:
    def __init__(self, columns, second=None, embedder=None, train=True, like=None, seed=0):
        """`like` is a pool of the same rows, whose search for neighbours need not be made again."""
        self.truth, self.p = columns["truth"].astype(int), as_probabilities(columns["outputs"])
        self.wrong, width = self.p.argmax(axis=1) != self.truth, self.p.shape[1]
        arrays = {name: [columns[name]] for name in ("outputs", "features", "views") if name in columns}
        train_arrays = (
            {"features": [columns["train_features"]]} if train and "train_features" in columns else {}
        )
        if embedder:
            arrays["embeddings"] = [embedder["embeddings"]]
            if train_arrays:  # the embedder has seen only the first of the training rows
                count = len(embedder["train_embeddings"])
                train_arrays = {
                    "features": [train_arrays["features"][0][:count]],
                    "embeddings": [embedder["train_embeddings"]],
                }
        others = columns.get("others", ()) if second is None else [second]
        opinions = {
            f"second opinion {index}": [as_probabilities(other)] for index, other in enumerate(others)
        }
        pool = replace(
            from_arrays(ArrayRows("pool"), arrays | opinions, width, "pool"), opinions=tuple(opinions)
        )
        if "kernel" in columns:
            pool = replace(pool, head=InMemory(SharedArrays(kernel=columns["kernel"], bias=columns["bias"])))
        training = from_arrays(ArrayRows("train"), train_arrays, width, "train") if train_arrays else None
        labels = KnownLabels(SingleLabel(Classes(width)), train=columns.get("train_labels"))
        logits = bool(columns["outputs"].min() < -0.001)
        self.inputs = build_method_input(
            pool,
            training,
            labels,
            are_logits=logits,
            runner=LocalRunner(),
            seed=seed,
            options=MethodOptions(),
        )
        if like:
            self._borrow_signals(like)

    def _borrow_signals(self, like):
        measure = measurements.ShardMeasurer(self.inputs.task, self.inputs.logits, self.inputs.opinions)
        arrays = concatenate(map(measure, nns.with_ties(self.inputs)))
        borrowed = measurements.measure_pool(like.inputs)
        candidates = {name: arrays[name] for name in arrays if "candidate" in name}
        signals = InMemory(SharedArrays(arrays | borrowed | candidates))
        derive = self.inputs.runner.derive
        self.inputs.runner.derive = lambda key, *more, **named: (
            signals if key.startswith("signals") else derive(key, *more, **named)
        )

    def order(self, method, labelled=()):
        """Of the rows that are not labelled."""
        labels, labelled = np.full(len(self.truth), -1), list(labelled)
        labels[labelled] = self.truth[labelled]
        self.inputs.pool.labels = labels
        scores = concatenate(score_without_record(catalogue.parse(method), self.inputs).shards)
        order = ties.order(
            {name: values.astype(float) for name, values in scores.items()}, self.inputs.pool.ties
        )
        return order[labels[order] < 0]

    def qualities(self, method, rounds, ranker=None):
        """Rescaled APFD after 0, 1, … `rounds` rounds of 100 labels. The labelled rows count in the order."""
        ranker = ranker or (lambda labelled: self.order(method, labelled))
        labelled, figures = [], []
        for _ in range(rounds + 1):
            rest = ranker(labelled)
            figures.append(apfd(np.r_[labelled, rest].astype(int), self.wrong, normalize=True))
            labelled += rest[:100].tolist()
        return np.array(figures)

    def quality(self, method, rounds=0, ranker=None):
        return self.qualities(method, rounds, ranker)[-1]
