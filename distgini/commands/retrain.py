"""`distgini retrain`: split the pool into T and V, rank T, train on each prefix, and measure on V."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN, concatenate
from distgini.data.dataset import Dataset
from distgini.inference import output_kind
from distgini.labels.sample import Population
from distgini.methods import catalogue
from distgini.methods.base import MethodOptions
from distgini.options.study import RetrainOptions
from distgini.report import sweep_report
from distgini.storage.folder import SUMMARY, Folder
from distgini.storage.location import Location
from distgini.study import splits, sweep_job
from distgini.study.labelled_rows import LabelledRows
from distgini.study.retraining import MODEL_NAMES, UNTRAINED, Sweep, Trial
from distgini.study.rounds import Rounds
from distgini.study.splits import Split
from distgini.workflows.steps.session import Session


def _held_out_sample(session: Session, options: RetrainOptions) -> np.ndarray:
    """Return the mask of the labelled rows that are the random sample, and so stay out of training."""
    held_out = np.zeros(len(session.pool), bool)
    if not options.labels or options.train_on_sample or (labels := session.labels.collected) is None:
        return held_out
    rows = session.columns.pool_indexes
    outputs = concatenate(
        output_kind.predictions(session.are_logits, shard) for shard in session.columns.shards
    )
    labelled = labels[rows] != UNKNOWN

    def population(seed: int) -> Population:
        ties = np.concatenate([session.pool.tie_keys(part.rows, seed) for part in session.columns.parts])
        return Population(ties, session.digests_of(rows), outputs["predicted"], 1 - outputs["confidence"])

    drawn = session.label_store.samples.drawn_rows(population, labelled, options.seed)
    if drawn.any() and np.array_equal(drawn, labelled):
        console.warn(
            "Every label is of the random sample, so the model trains on it. Its next run draws a new one."
        )
        return held_out
    held_out[rows[drawn]] = True
    return held_out


def _split(session: Session, truth: np.ndarray, held_out: np.ndarray, options: RetrainOptions) -> Split:
    readable = np.zeros(len(session.pool), bool)
    for part in session.columns.parts:
        readable[part.rows] = True
    groups = splits.groups(session.pool, options.split == "source", options.seed)
    usable, collected = readable & (truth != UNKNOWN), session.labels.collected
    if not options.labels:
        split = Split.even(groups, usable)
        return Split(usable, usable, groups, is_even=False) if options.split == "none" else split
    labelled = readable & (collected is not None) & (collected != UNKNOWN)
    return Split.by_labels(groups, usable | held_out, labelled & ~held_out)


def _added(
    session: Session, split: Split, known: np.ndarray, options: RetrainOptions
) -> dict[Trial, LabelledRows]:
    """Return the rows that each trial adds to the training rows."""
    rows_of = partial(LabelledRows.from_dataset, session.pool, known)
    seeds = range(options.seed, options.seed + options.seeds)
    t = rows_of(np.flatnonzero(split.t))
    if options.labels:
        added = {Trial("labels", 100.0, seed): t for seed in seeds}
    elif options.rounds:
        trials = product(session.methods, seeds, sorted(options.prefix))
        added = {Trial(method.name, prefix, seed): t for method, seed, prefix in trials}
    else:
        budget = round(len(t) * max(options.prefix) / 100)
        chosen = sweep_job.prefixes(
            partial(session.ranker, only=split.t, budget=budget), session.methods, options.prefix, seeds
        )
        added = {trial: rows_of(rows) for trial, rows in chosen.items()}
    return {Trial(UNTRAINED, 0.0, options.seed): rows_of(np.empty(0, int))} | added


def _in_rounds(sweep: Sweep, session: Session, options: RetrainOptions) -> Rounds:
    t = list(sweep.added.values())[-1].numbers
    ascending, restore_order = np.sort(t), np.argsort(np.argsort(t))
    return Rounds(
        **vars(sweep),
        selection=options.selection,
        tie_keys={
            seed: session.pool.tie_keys(ascending, seed)[restore_order]
            for seed in {trial.seed for trial in sweep.added}
        },
        columns=session.columns.names,
        options=MethodOptions(options.approximate),
    )


def _plan(session: Session, clean: Dataset | None, options: RetrainOptions) -> tuple[Sweep, dict[str, Any]]:
    """Return the sweep, and the summary's entries on its rows."""
    pool, train, labels = session.pool, session.train, session.labels
    if train is None or labels.train is None:
        raise InputError(f"--train {options.train[0]} holds no labels. Pass them as --train-labels.")
    truth = np.full(len(pool), UNKNOWN) if labels.truth is None else labels.truth
    held_out = _held_out_sample(session, options)
    known = truth if labels.collected is None or not options.labels else labels.collected
    truth = np.where(held_out & (truth == UNKNOWN), known, truth)
    split = _split(session, truth, held_out, options)
    if clean:
        clean_name, clean_rows = split.given_clean(clean, labels.classes, options.seed)
    else:
        clean_name, clean_rows = split.default_clean(pool, truth, train, labels.train)
    sweep = Sweep(
        spec=session.model.spec,
        gives_logits=session.are_logits,
        recipe={
            "epochs": options.epochs,
            "batch_size": options.train_batch_size,
            "learning_rate": options.learning_rate,
        }
        | ({} if options.optimizer == "adam" else {"optimizer": options.optimizer}),
        best_epoch=options.best_epoch,
        train=LabelledRows.from_dataset(train, labels.train),
        validation=LabelledRows.from_dataset(pool, truth, np.flatnonzero(split.v)),
        clean=clean_rows,
        added=_added(session, split, known, options),
        cache=session.folder.cache.location,
        scratch=session.folder.location / ".distgini-tune",
    )
    sizes = {"rows_t": int(split.t.sum()), "rows_v": int(split.v.sum()), "rows_clean": len(clean_rows)}
    return _in_rounds(sweep, session, options) if options.rounds else sweep, sizes | {
        "clean": clean_name,
        "rows_held_out": int(held_out.sum()),
    }


def run(options: RetrainOptions) -> dict[str, Any]:
    folder = Folder(Location.parse(options.out), "retrain")
    with console.collected_warnings() as warnings:
        session = Session(
            options, folder, [] if options.labels else catalogue.parse_all(options.method), trains=True
        )
        session.require_keras("retrain")
        clean = session.open(options.clean) if options.clean else None
        if session.model_file and session.model_file.location.parent == folder.location:
            raise InputError(
                f"{folder.location} holds the model, which the best one could replace. Choose another --out."
            )
        with session.running([SUMMARY, *sweep_report.NAMES, *MODEL_NAMES]) as stage:
            sweep, sizes = _plan(session, clean, options)
            trials = sweep_job.run(sweep, session.ray, folder.cache, stage)
            summary = session.provenance() | sizes | trials | {"warnings": warnings}
            sweep_report.write(stage, summary)
            session.check_unchanged()
            summary = folder.publish(stage, summary)
            folder.cache.keep_only(folder.cache.used)
    console.say(sweep_report.closing(summary, folder.location))
    return summary
