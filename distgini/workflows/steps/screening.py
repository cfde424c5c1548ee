"""--screen: after a cheap copy has run over the pool, run the model itself over the rows that matter.

A row is *exact* once the model has seen it, and *rough* while only the copy has. The rows that matter are the
labelled ones, those that could reach the queue, and the *draws*, which are rows chosen at random to be
labelled. Arrays here are by *pool index*, a row's position among all inputs, unless they say otherwise.
"""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from distgini.algorithms import screening
from distgini.core import console
from distgini.core.threads import cores
from distgini.core.types import UNKNOWN, concatenate
from distgini.data.metadata.table import Metadata
from distgini.execution.local import LocalRunner
from distgini.inference.columns import Columns, gather
from distgini.inference.exact_rows import ExactRows
from distgini.inference.predictions import predict_all
from distgini.methods.base import MethodOptions
from distgini.ranking.method_input import build_method_input
from distgini.workflows.steps import sampling, screening_advice
from distgini.workflows.steps.columns import Computed, Screened
from distgini.workflows.steps.inputs import Inputs
from distgini.workflows.steps.job import Job
from distgini.workflows.steps.rank import fresh_rows, make_ranker

# The model goes down the copy's order until it expects to miss no more than this many rows. Each step has a
# cost of its own, so the steps are long while it expects to miss many.
_MOST_MISSES, _MANY_MISSES = 0.5, 3
_SHORT_STEP, _LONG_STEP = 1.15, 1.5
_PROBES = 32  # rows from anywhere in the pool, on which the copy must not be far off
_PROBE_SEED = 6007  # any but those that users pass, so that the probes are unrelated to the order of ties


def _go_down(
    order: np.ndarray, first_depth: int, exact: ExactRows, misses: Callable[[np.ndarray], float]
) -> None:
    """Make ever more of the first rows of an order exact, until `misses(those rows)` is small."""
    depth = max(first_depth, screening.LEAST_DEPTH)
    while True:
        exact.add(order[:depth])
        n_misses = misses(order[:depth]) if depth < len(order) else 0
        if n_misses <= _MOST_MISSES:
            return
        depth = int(depth * (_LONG_STEP if n_misses > _MANY_MISSES else _SHORT_STEP))


class _Screening:
    def __init__(self, inputs: Inputs, computed: Computed, exact: ExactRows) -> None:
        self._inputs, self._computed, self._exact = inputs, computed, exact
        self._rough = computed.pool
        self._readable = np.sort(self._rough.pool_indexes)

    def _scores(self, columns: Columns) -> np.ndarray:
        """Return the scores of the method that makes the queue, with NaN for the rows that `columns` lack."""
        inputs, computed = self._inputs, self._computed
        method_input = build_method_input(
            columns,
            None,
            computed.labels.known,
            are_logits=computed.are_logits,
            runner=LocalRunner(cores()),  # Ray's tasks would take the cores of the model's workers
            seed=inputs.options.seed,
            options=MethodOptions(),
        )
        scores = np.full(len(inputs.pool), np.nan)
        scores[columns.pool_indexes] = concatenate(inputs.methods[0].score(method_input).shards)["score"]
        return scores

    def labelled_rows(self) -> None:
        """Make the rows exact that have an answer from a labeller, be it "cannot tell"."""
        self._exact.add(self._readable[~self._is_open()[self._readable]])

    def _is_open(self) -> np.ndarray:
        labels = self._computed.labels.known
        is_open = np.ones(len(self._inputs.pool), bool)
        if labels.collected is not None:
            is_open = labels.collected == UNKNOWN
        if labels.unsure_rows is not None:
            is_open[labels.unsure_rows] = False
        return is_open

    def rows_near_the_queue(self) -> None:
        """Make the rows exact that could reach the queue. If a row from far below does, all could."""
        rough = self._scores(self._rough)
        open_rows = self._readable[self._is_open()[self._readable]]
        order = open_rows[np.argsort(-rough[open_rows], kind="stable")]
        budget = self._inputs.options.queue_length(len(self._readable))
        # The smallest hashes of the ids are a random choice that is the same in the next run.
        probes = open_rows[np.argsort(self._inputs.pool.tie_keys(open_rows, _PROBE_SEED))[:_PROBES]]
        self._exact.add(probes)

        def misses(first_rows: np.ndarray) -> float:
            scores = self._scores(self._exact.columns())
            cut = np.sort(scores[first_rows])[-budget]
            if (scores[np.setdiff1d(probes, first_rows)] > cut).any():
                return np.inf
            return screening.missed_from_queue(rough[order], scores[first_rows], budget)

        _go_down(order, 2 * budget, self._exact, misses)

    def rows_of_doubtful_prediction(self, is_wanted: np.ndarray) -> None:
        """Make those of the wanted rows exact for which the model might predict otherwise than the copy."""
        task, are_logits = self._computed.task, self._computed.are_logits
        rough = np.zeros(len(self._inputs.pool))
        for part in self._rough.parts:
            rough[part.rows] = task.decision_margin(part.shard.load()["outputs"], are_logits)
        wanted = self._readable[is_wanted[self._readable]]
        order = wanted[np.argsort(rough[wanted], kind="stable")]

        def misses(first_rows: np.ndarray) -> float:
            own = gather(self._exact.parts, "outputs", first_rows)
            by_copy = gather(self._rough.parts, "outputs", first_rows)
            has_changed = task.predict(own, are_logits).differ_from(task.predict(by_copy, are_logits))
            margins = np.where(has_changed, -1, 1) * task.decision_margin(own, are_logits)
            return screening.missed_predictions(rough[order], margins)

        _go_down(order, 0, self._exact, misses)


def _with_exact_rows(computed: Computed, exact: ExactRows, screened: Screened) -> Computed:
    columns = exact.in_place_of_rough()
    return replace(
        computed, outputs=replace(computed.outputs, columns=columns), pool=columns, screened=screened
    )


def _rows_to_draw(inputs: Inputs, job: Job, computed: Computed, accept_model: bool) -> np.ndarray:
    """Return the queue's draws, the next ones for the labelling page, and the rows two models dispute."""
    no_metadata = Metadata()
    with (
        console.muted(),
        closing(make_ranker(inputs, job, computed, no_metadata, inputs.options.seed)) as ranker,
    ):
        rows = fresh_rows(inputs, computed, ranker, no_metadata)
        sampled = sampling.sample_pool(inputs, computed, ranker, rows, accept_model)
        budget = ranker.inputs.options.budget
    run_indexes = [draws.rows for draws in sampled.draws_by_method.values()]
    is_labelled = rows.outcomes(rows.collected).is_labelled
    run_indexes.append(sampled.evidence.sample.next_draws(is_labelled, count=budget))
    if sampled.candidate:
        run_indexes.append(sampled.candidate.comparison.disputed)
    return rows.pool_indexes[np.concatenate(run_indexes)]


def screen(inputs: Inputs, job: Job, computed: Computed, accept_model: bool = False) -> Computed:
    """Return the pool with the model's own outputs for the rows that matter, if a cheap copy has run."""
    exact = computed.outputs.exact
    if exact is None:
        if not inputs.options.screen:
            screening_advice.suggest(inputs, job, computed)
        return computed

    start_time = time.perf_counter()
    console.say("Running the model itself on the rows that matter.")
    make_exact = _Screening(inputs, computed, exact)
    make_exact.labelled_rows()
    # A verdict on a new model rests on every row's prediction, and a truth is compared with each. Under a
    # decision threshold, a row's score jumps when its prediction changes.
    needs_prediction = np.full(len(inputs.pool), inputs.is_night or bool(computed.task.thresholds))
    if (truth := computed.labels.known.truth) is not None:
        needs_prediction |= truth != UNKNOWN
    make_exact.rows_of_doubtful_prediction(needs_prediction)
    make_exact.rows_near_the_queue()

    rough = computed.pool
    rough_predictions = predict_all(computed.task, computed.are_logits, rough)[np.argsort(rough.pool_indexes)]
    are_all_exact = bool(needs_prediction[rough.pool_indexes].all())
    screened = Screened(exact.is_exact, rough, rough_predictions, are_all_exact)
    # An exact row may turn out to be disputed, which changes the draws, so they are chosen until they stay.
    while True:
        computed = _with_exact_rows(computed, exact, screened)
        drawn = _rows_to_draw(inputs, job, computed, accept_model)
        if exact.is_exact[drawn].all():
            return replace(computed, seconds=computed.seconds + time.perf_counter() - start_time)
        exact.add(drawn)
