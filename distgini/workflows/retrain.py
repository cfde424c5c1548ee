"""Retraining: split the pool in two, train on the first rows of one part, and measure on the other.

As in the DeepGini paper, T is the part that is ranked and trained on, and V the one that validates.

A *trial* retrains the model with one seed on one *prefix*, the first few per cent of one method's ranking of
T. The *sweep* is all trials. With --labels, the rows labelled so far make T, except for the *random sample*:
those that were drawn at random to estimate the accuracy.
"""

from contextlib import closing
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from distgini.core import console, text
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.data.dataset import Dataset
from distgini.data.discover import TRAINED_ON
from distgini.data.metadata.table import Metadata
from distgini.findings.rows import FreshRows
from distgini.labels import trained_on
from distgini.methods import catalogue
from distgini.methods.base import MethodOptions
from distgini.options.study import RetrainOptions
from distgini.report import sweep_report
from distgini.sampling.evidence import Evidence
from distgini.storage.folder import SUMMARY, Folder
from distgini.storage.location import Location
from distgini.study import splits, sweep_job
from distgini.study.labelled_rows import LabelledRows
from distgini.study.retraining import MODEL_NAMES, UNTRAINED, Sweep, Trial
from distgini.study.rounds import Rounds
from distgini.study.splits import Split
from distgini.workflows.steps import sampling
from distgini.workflows.steps.columns import Computed, compute_columns, provenance
from distgini.workflows.steps.inputs import Inputs, open_inputs
from distgini.workflows.steps.job import Job, running
from distgini.workflows.steps.labels import read_metadata
from distgini.workflows.steps.rank import make_ranker


def _ranks_up_front(options: RetrainOptions) -> bool:
    """Return whether T is ranked once, here. Given labels need no ranking, and rounds rank on their own."""
    return not (options.labels or options.rounds)


def _open_evidence(inputs: Inputs, job: Job, computed: Computed) -> tuple[Evidence, np.ndarray]:
    """Return what the labels' folders record about the pool's readable rows, and those rows' positions."""
    seed = inputs.options.seed
    with closing(make_ranker(inputs, job, computed, Metadata(), seed)) as ranker, console.muted():
        rows = FreshRows(ranker, inputs.pool, Metadata(), seed, computed.digests_of)
        return sampling.open_evidence(inputs, ranker, rows), rows.pool_indexes


def _held_out_sample(options: RetrainOptions, is_labelled: np.ndarray, is_drawn: np.ndarray) -> np.ndarray:
    """Return the mask of the labelled rows that stay out of training, since they were drawn at random."""
    if options.train_on_sample:
        return np.zeros(len(is_drawn), bool)
    if is_drawn.any() and np.array_equal(is_drawn, is_labelled):
        console.warn(
            "Every label is of the random sample, so the model trains on it. Its next run draws a new one."
        )
        return np.zeros(len(is_drawn), bool)
    return is_drawn


def _label_history(
    options: RetrainOptions, inputs: Inputs, job: Job, computed: Computed
) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the pool: the rows to keep out of training, and any that the model has learnt."""
    is_drawn, may_be_learnt = np.zeros((2, len(inputs.pool)), bool)
    labels = computed.labels.known.collected
    if not options.labels or labels is None:
        return is_drawn, may_be_learnt
    evidence, pool_indexes = _open_evidence(inputs, job, computed)
    is_labelled = np.zeros(len(inputs.pool), bool)
    is_labelled[pool_indexes] = labels[pool_indexes] != UNKNOWN
    is_drawn[pool_indexes] = evidence.is_held_out(is_labelled[pool_indexes])
    if evidence.record.run:
        may_be_learnt[pool_indexes] = evidence.may_be_learnt
    elif not is_drawn.any():
        console.say("Nothing says which labels are random draws. To keep those out, add --labels RUN/labels.")
    return _held_out_sample(options, is_labelled, is_drawn), may_be_learnt


def _record_training(
    inputs: Inputs, job: Job, computed: Computed, model_name: str, learnt: np.ndarray
) -> None:
    """Stage the ids of the rows that the best model has learnt, and put their hashes into its file."""
    ids = inputs.pool.ids(learnt)
    text.write_csv(job.stage / TRAINED_ON, ["id"], ([row_id] for row_id in ids.to_pylist()))
    keys = [trained_on.id_keys(ids), computed.digests_of(learnt)]
    if inputs.trained_on is not None:  # what the model had learnt before, which may have left the pool
        keys.append(inputs.trained_on)
    path = job.stage / model_name
    path.write_bytes(trained_on.with_record(path.read_bytes(), path.suffix, np.unique(np.concatenate(keys))))


def _split(
    options: RetrainOptions, pool: Dataset, computed: Computed, truth: np.ndarray, held_out: np.ndarray
) -> Split:
    """Divide the pool: the labelled rows make T if there are --labels, and else half of the rows do."""
    is_readable = np.zeros(len(pool), bool)
    is_readable[computed.pool.pool_indexes] = True
    is_usable = is_readable & (truth != UNKNOWN)
    # With --split source, an image and its adversarial variants are one group, which stays on one side.
    groups = splits.groups(pool, options.split == "source", options.seed)
    if options.labels:
        collected = computed.labels.known.collected
        is_labelled = np.zeros(len(pool), bool) if collected is None else is_readable & (collected != UNKNOWN)
        return Split.by_labels(groups, is_usable | held_out, is_labelled & ~held_out)
    halves = Split.even(groups, is_usable)  # which also refuses a pool that is too small
    if options.split == "none":
        return Split(is_usable, is_usable, groups, is_even=False)
    return halves


def _added_rows(
    options: RetrainOptions, inputs: Inputs, job: Job, computed: Computed, split: Split, labels: np.ndarray
) -> dict[Trial, LabelledRows]:
    """Return the rows that each trial adds to the training rows. The first trial adds none."""
    rows_at = partial(LabelledRows.from_dataset, inputs.pool, labels)
    seeds = range(options.seed, options.seed + options.seeds)
    all_of_t = rows_at(np.flatnonzero(split.t))
    added = {Trial(UNTRAINED, 0.0, options.seed): rows_at(np.empty(0, int))}
    if _ranks_up_front(options):
        metadata = read_metadata(inputs.files, computed.labels.known).metadata
        budget = round(len(all_of_t) * max(options.prefix) / 100)
        ranker_for_seed = partial(make_ranker, inputs, job, computed, metadata, only=split.t, budget=budget)
        for trial, rows in sweep_job.prefixes(ranker_for_seed, inputs.methods, options.prefix, seeds).items():
            added[trial] = rows_at(rows)
    elif options.rounds:  # each round chooses among all of T
        for method, seed, prefix in product(inputs.methods, seeds, sorted(options.prefix)):
            added[Trial(method.name, prefix, seed)] = all_of_t
    else:
        for seed in seeds:
            added[Trial("labels", 100.0, seed)] = all_of_t
    return added


def _recipe(options: RetrainOptions) -> dict[str, Any]:
    recipe: dict[str, Any] = {
        "epochs": options.epochs,
        "batch_size": options.train_batch_size,
        "learning_rate": options.learning_rate,
    }
    if options.optimizer != "adam":  # the default stays out, so that stored trials keep their names
        recipe["optimizer"] = options.optimizer
    return recipe


def _in_rounds(sweep: Sweep, options: RetrainOptions, pool: Dataset, column_names: frozenset[str]) -> Rounds:
    """Turn a sweep into one that ranks T again after each prefix, with the model as trained so far."""
    rows_of_t = list(sweep.added.values())[-1].numbers  # every trial but the first holds all of T
    # The pool reads its ids in ascending order.
    ascending, restore_order = np.sort(rows_of_t), np.argsort(np.argsort(rows_of_t))
    seeds = {trial.seed for trial in sweep.added}
    return Rounds(
        **vars(sweep),
        selection=options.selection,
        tie_keys={seed: pool.tie_keys(ascending, seed)[restore_order] for seed in seeds},
        columns=column_names,
        options=MethodOptions(options.approximate),
    )


def _plan(
    options: RetrainOptions, inputs: Inputs, job: Job, computed: Computed, held_out: np.ndarray
) -> tuple[Sweep, dict[str, Any]]:
    """Return the sweep, and the summary's entries on its rows."""
    pool, train, known = inputs.pool, inputs.files.train, computed.labels.known
    assert computed.model and train and known.train is not None, "the earlier steps have checked these"
    truth = np.full(len(pool), UNKNOWN) if known.truth is None else known.truth
    labels_to_train_on = known.collected if options.labels and known.collected is not None else truth
    # The random sample validates, by its collected labels where the truth is not known.
    truth = np.where(held_out & (truth == UNKNOWN), labels_to_train_on, truth)

    split = _split(options, pool, computed, truth, held_out)
    if inputs.clean:
        clean_name, clean_rows = split.given_clean(inputs.clean, known.task, options.seed)
    else:
        clean_name, clean_rows = split.default_clean(pool, truth, train, known.train)
    sweep = Sweep(
        spec=computed.model.spec,
        gives_logits=computed.are_logits,
        recipe=_recipe(options),
        best_epoch=options.best_epoch,
        train=LabelledRows.from_dataset(train, known.train),
        validation=LabelledRows.from_dataset(pool, truth, np.flatnonzero(split.v)),
        clean=clean_rows,
        added=_added_rows(options, inputs, job, computed, split, labels_to_train_on),
        cache=inputs.folder.cache.location,
        scratch=inputs.folder.location / ".distgini-tune",
    )
    if options.rounds:
        sweep = _in_rounds(sweep, options, pool, computed.pool.names)
    return sweep, {
        "rows_t": int(split.t.sum()),
        "rows_v": int(split.v.sum()),
        "rows_clean": len(clean_rows),
        "clean": clean_name,
        "rows_held_out": int(held_out.sum()),
    }


def retrain(options: RetrainOptions) -> dict[str, Any]:
    """Publish the trials' results and the best model in the folder `options.out`, and return its summary."""
    folder = Folder(Location.parse(options.out), "retrain")
    methods = [] if options.labels else catalogue.parse_all(options.method)
    with console.collected_warnings() as warnings:
        inputs = open_inputs(
            options, folder, methods, needs_gradients=True, trains=True, clean_paths=options.clean
        )
        if inputs.model and inputs.model.file.location.parent == folder.location:
            raise InputError(
                f"{folder.location} holds the model, which the best one could replace. Choose another --out."
            )
        with running(inputs, [SUMMARY, TRAINED_ON, *sweep_report.NAMES, *MODEL_NAMES]) as job:
            computed = compute_columns(inputs, job, with_train=_ranks_up_front(options))
            held_out, learnt_before = _label_history(options, inputs, job, computed)
            sweep, row_counts = _plan(options, inputs, job, computed, held_out)
            trials = sweep_job.run(sweep, job.ray, folder.cache, job.stage)

            best = trials["best"]
            added = sweep.added[Trial(best["method"], best["prefix"], best["seed"])]
            learnt = np.union1d(added.numbers, np.flatnonzero(learnt_before))
            _record_training(inputs, job, computed, best["model"], learnt)

            summary = provenance(inputs, job, computed) | row_counts | trials | {"warnings": warnings}
            sweep_report.write(job.stage, summary)
            inputs.files.datasets.check_unchanged()
            summary = folder.publish(job.stage, summary)
            folder.cache.keep_only(folder.cache.used)
    console.say(sweep_report.closing(summary, folder.location))
    return summary
