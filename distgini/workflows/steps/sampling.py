"""The random sample of a job: continuing its record, choosing the queue's draws, and the estimates.

A *draw* is a row that is chosen at random to be labelled. The *record* is what a folder remembers of its
pool, its draws and its models from run to run. A row's *run index* is its position among the run's readable
rows in the pool's order, and *shard order* is that of the blocks of rows that methods work on.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, cast

import numpy as np

from distgini.core import console
from distgini.core.console import pluralize
from distgini.core.types import UNKNOWN
from distgini.findings.candidate import Candidate
from distgini.findings.rows import FreshRows
from distgini.labels.known import labels_and_truth
from distgini.methods.base import MethodInput, Scores
from distgini.methods.catalogue import Method
from distgini.ranking import draws
from distgini.ranking.draws import ADAPTIVE, QueueDraws
from distgini.ranking.method_input import ComparisonSampler
from distgini.ranking.ranker import Ranker, Scorer
from distgini.runs.summary import ModelVerdict
from distgini.sampling import opening
from distgini.sampling.accuracy import NEARLY_ALL, Accuracy
from distgini.sampling.evidence import Evidence
from distgini.sampling.record import PoolRecord
from distgini.sampling.sample import FOR_ACCURACY, FOR_COMPARISON
from distgini.sampling.seen_pool import SeenPool
from distgini.storage.folder import Folder
from distgini.tasks.base import Outcomes
from distgini.workflows.steps.columns import Computed
from distgini.workflows.steps.inputs import Inputs


@dataclass(frozen=True)
class Sampled:
    """What the random sample says before the rankings are made, and the draws that go into them."""

    rows: FreshRows
    evidence: Evidence
    candidate: Candidate | None  # for a night whose model is not the accepted one
    verdict: ModelVerdict | None
    draws_by_method: dict[str, QueueDraws]  # by run index, for the methods whose rankings get any
    figures: dict[str, Any]  # the summary's entries on the accuracy
    seconds: float


def needs_record(inputs: Inputs, ranker: Ranker) -> bool:
    """Return whether the run has anything to estimate or to remember. A plain ranking has not."""
    options, counts = inputs.options, ranker.counts
    has_draws = any(draws.draws_for_accuracy(method, ranker.inputs.options) for method in inputs.methods)
    has_truth_with_gaps = NEARLY_ALL * counts.rows <= counts.with_truth < counts.rows
    if inputs.is_night or has_draws or counts.labelled or has_truth_with_gaps:
        return True
    if options.window or options.second_opinion or inputs.trained_on is not None:
        return True
    return any(map(PoolRecord.exists, inputs.files.label_store.folders))


def _run_indexes(ranker: Ranker, rows: FreshRows) -> np.ndarray:
    """Return the run index of each row in shard order."""
    return rows.run_indexes(ranker.pool.pool_indexes)


def _seen_pool(inputs: Inputs, ranker: Ranker, rows: FreshRows, computed: Computed | None) -> SeenPool:
    copys_predictions = computed.screened.rough_predictions if computed and computed.screened else None
    # Where a check has shown that the model has changed, its files do not tell which model it is.
    is_known_by_files = not (computed and computed.was_out_of_date)

    def guess_errors() -> np.ndarray:
        if copys_predictions is not None:
            return 1 - copys_predictions.confidence
        if rows.task.has_regions or all(method.name != ADAPTIVE for method in inputs.methods):
            return 1 - rows.predictions.confidence
        guesses = np.empty(len(rows))
        guesses[_run_indexes(ranker, rows)] = draws.guess_errors(ranker.inputs)
        return guesses

    has_lapsed_label = np.zeros(len(rows), bool)
    if computed and computed.labels.collected:
        lapsed = rows.run_indexes(computed.labels.collected.lapsed_rows)
        has_lapsed_label[lapsed[lapsed >= 0]] = True
    first_rows = [span.first_row for span in inputs.pool.file_spans] or [0]
    return SeenPool(
        task=rows.task,
        predictions=rows.predictions,
        hash_ids=rows.hash_ids,
        digests=rows.digests_or_zeros,
        is_labelled=rows.outcomes(rows.collected).is_labelled,
        guess_errors=cache(guess_errors),
        file_starts=np.searchsorted(rows.pool_indexes, first_rows),
        seed=inputs.options.seed,
        has_truth=rows.outcomes(rows.truth).is_labelled,
        has_lapsed_label=has_lapsed_label,
        model_digest=inputs.model.file.digest if inputs.model and is_known_by_files else None,
        trained_on=inputs.trained_on,
        is_rough=None if rows.is_exact is None else ~rows.is_exact,
        copys_predictions=copys_predictions,
    )


def open_evidence(
    inputs: Inputs, ranker: Ranker, rows: FreshRows, computed: Computed | None = None
) -> Evidence:
    """Continue the record of the job's folder, or of those that its labels came from."""
    pool, folders = _seen_pool(inputs, ranker, rows, computed), inputs.files.label_store.folders
    if not inputs.is_night:
        return opening.evidence_for_new_run(pool, folders)
    own_folder = opening.label_folder_of(inputs.folder.location)
    if PoolRecord.exists(own_folder) or inputs.last_run:
        return opening.evidence_for_new_run(pool, folders, own_folder)
    # A workspace's first model is accepted by itself, unless it goes on with another workspace's labels.
    evidence = opening.evidence_for_new_run(pool, folders)
    kinds = [Folder.written(folder.parent)[0] for folder in folders if folder != own_folder]
    return evidence if "nightly" in kinds else evidence.accepting_its_model()


def _choose_draws(
    inputs: Inputs,
    ranker: Ranker,
    accuracy: Accuracy,
    can_be_drawn: np.ndarray,
    disputed: np.ndarray,
) -> dict[str, QueueDraws]:
    """Return the draws of the first method, which makes the queue, and those of `adaptive`."""
    options, budget = ranker.inputs.options, draws.queue_length(ranker.inputs)
    if inputs.options.window and not options.margin:
        can_be_drawn = can_be_drawn & accuracy.sample.in_last_batches(inputs.options.window)
    choose = partial(draws.choose_draws, options=options, accuracy=accuracy, budget=budget)

    first, *others = inputs.methods
    chosen = {
        method.name: choose(method, can_be_drawn=can_be_drawn) for method in others if method.name == ADAPTIVE
    }
    if draws.draws_for_accuracy(first, options) or len(disputed):
        chosen[first.name] = choose(first, can_be_drawn=can_be_drawn, disputed=disputed)
    return chosen


def _figures(inputs: Inputs, ranker: Ranker, accuracy: Accuracy) -> dict[str, Any]:
    first, options = inputs.methods[0], ranker.inputs.options
    figures = accuracy.figures(draws.accuracy_margin(first, options))
    is_asked_for = any(draws.draws_for_accuracy(method, options) for method in inputs.methods)
    if not is_asked_for and not (accuracy.sample.drawn_for & FOR_ACCURACY).any():
        figures["estimate_withheld"] = None
    if inputs.options.window:
        recent = replace(accuracy, window=inputs.options.window).figures()
        figures |= {"recent": recent["estimate"], "recent_withheld": recent["estimate_withheld"]}
    return figures


def _warn_if_more_was_learnt(evidence: Evidence, outcomes: Outcomes) -> None:
    if n_labels := evidence.count_suspicious_labels(outcomes):
        console.warn(
            f"The model gets nearly all of {pluralize(n_labels, 'earlier label')} right, although they were "
            "hard and --trained-on does not name them. If it has learnt them, its figures are too good."
        )


def _warn_if_iou_changed(inputs: Inputs, rows: FreshRows) -> None:
    before = inputs.last_run.summary.get("task_settings", {}).get("iou") if inputs.last_run else None
    now = rows.task.settings.get("iou")
    if before and now and before != now and rows.outcomes(rows.collected).n_labelled:
        console.warn(
            f"--iou was {before:g} in the last run, and is {now:g} now. The labels are matched again, but a "
            "verdict or a box that was accepted by eye stays as it is, and may not meet a stricter --iou."
        )


def sample_pool(
    inputs: Inputs, computed: Computed, ranker: Ranker, rows: FreshRows, accept_model: bool
) -> Sampled:
    """Estimate from the draws so far, choose the next ones, and tell the ranker's methods of both."""
    start_time = time.perf_counter()
    evidence = open_evidence(inputs, ranker, rows, computed)
    can_be_drawn = np.ones(len(rows), bool)
    if computed.labels.collected:
        unsure = rows.run_indexes(computed.labels.collected.unsure_rows)
        can_be_drawn[unsure[unsure >= 0]] = False

    labels = labels_and_truth(rows.collected, rows.truth, len(rows))
    candidate = Candidate.find(rows, evidence, labels) if inputs.is_night else None
    verdict = candidate.verdict(labels) if candidate else None
    disputed = draws.NO_ROWS
    if candidate and verdict and not accept_model:
        disputed = candidate.next_draws(verdict, labels, can_be_drawn, ranker.inputs.options.budget)

    method_input = ranker.inputs
    cast(ComparisonSampler, method_input.sampler).log = evidence.comparisons
    if rows.collected is not None and any(method.name == ADAPTIVE for method in inputs.methods):
        probabilities = evidence.sample.draw_probabilities(rows.collected != UNKNOWN)
        method_input.pool.draw_probabilities = probabilities[_run_indexes(ranker, rows)]
    outcomes = rows.outcomes(evidence.labels_for_estimate(rows.collected, rows.truth))
    _warn_if_more_was_learnt(evidence, outcomes)
    _warn_if_iou_changed(inputs, rows)
    accuracy = evidence.accuracy(outcomes)
    chosen = _choose_draws(inputs, ranker, accuracy, can_be_drawn, disputed)
    figures = _figures(inputs, ranker, accuracy)
    return Sampled(rows, evidence, candidate, verdict, chosen, figures, time.perf_counter() - start_time)


def scorers(methods: Sequence[Method], ranker: Ranker, sampled: Sampled | None) -> dict[str, Scorer]:
    """Return, by the name of each method, the function that gives its scores with its draws mixed in."""

    def score(method: Method, method_input: MethodInput) -> Scores:
        scores = method.score(method_input)
        if sampled is None or method.name not in sampled.draws_by_method:
            return scores
        run_indexes = _run_indexes(ranker, sampled.rows)
        shard_indexes = np.empty_like(run_indexes)
        shard_indexes[run_indexes] = np.arange(len(run_indexes))
        drawn = shard_indexes[sampled.draws_by_method[method.name].rows]
        if method.name == ADAPTIVE:
            scores.details |= {name: sampled.figures[name] for name in ("estimate", "estimate_withheld")}
        return draws.with_draws(scores, method_input, drawn)

    return {method.name: partial(score, method) for method in methods}


def record_to_save(sampled: Sampled, queued: np.ndarray, accept_model: bool) -> PoolRecord:
    """Return the record as the run leaves it, once the rows with the run indexes `queued` are handed out."""
    record = sampled.evidence.record
    drawn_for, was_queued = record.rows.drawn_for.copy(), record.rows.was_queued.copy()
    was_queued[queued] = True
    for chosen in sampled.draws_by_method.values():
        drawn_for[chosen.for_accuracy] |= FOR_ACCURACY
        drawn_for[chosen.for_comparison] |= FOR_COMPARISON
    record = replace(record, rows=replace(record.rows, drawn_for=drawn_for, was_queued=was_queued))
    if accept_model:
        return record.accepting_its_model()
    if sampled.verdict:
        reached = sampled.verdict if sampled.verdict["verdict"] else None
        return record.with_model(replace(record.model, verdict=reached))
    return record
