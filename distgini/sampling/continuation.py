"""Carrying the record of a pool over to a new run, which may have new rows, fewer rows, or another model.

The run's new rows become a *batch*, with a random order of its own. The runs of a folder are numbered, and
a row's record says since which run it has had a label.
"""

import time
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from distgini.core import console
from distgini.core.console import pluralize
from distgini.sampling import departures
from distgini.sampling.accuracy import NEARLY_ALL
from distgini.sampling.models import KnownModel
from distgini.sampling.population import Population
from distgini.sampling.recognition import Recognised, recognise
from distgini.sampling.record import NEVER, NO_BATCH, BatchRecord, PoolRecord, RowRecords
from distgini.sampling.sample import FOR_ACCURACY
from distgini.sampling.seen_pool import SeenPool
from distgini.tasks.base import Predictions
from distgini.tasks.regions import RegionTask

_RUNS_ABSENT = 7  # a row that left is remembered for so many runs, in case that it returns
_MODELS_KEPT = 3  # beside the accepted one
_FEWEST_LABELS_TO_JUDGE = 20


def _are_sure_of_the_labelled(population: Population, is_labelled: np.ndarray, draws: np.ndarray) -> bool:
    """Return whether the model is far surer of the labelled rows than of others, as if it had learnt them."""
    is_other_label = is_labelled.copy()
    is_other_label[draws] = False
    if is_other_label.sum() < _FEWEST_LABELS_TO_JUDGE:
        return False
    return bool(population.guesses[is_other_label].mean() < population.guesses.mean() / 2)


def _order_batch(rows: RowRecords, members: np.ndarray, pool: SeenPool, run: int) -> None:
    """Give the rows of a new batch their turns, and recognise any draws that were made from that order."""
    guesses = pool.guess_errors()[members].astype(np.float32)
    id_hashes = pool.hash_ids(pool.seed)[members]
    # The order says which rows are made exact, so under --screen it may depend only on the cheap copy.
    predictions = pool.predictions if pool.copys_predictions is None else pool.copys_predictions
    population = Population(id_hashes, pool.digests[members], predictions.key[members], guesses)
    order = population.order(population.salt())
    rows.guess[members] = guesses
    rows.turn[members[order]] = np.arange(len(members))

    # The same rows and model had the same order in another folder, so those labels came after the model.
    is_labelled = pool.is_labelled[members]
    draws = population.recognise_draws(order, is_labelled)
    if not len(draws):
        return
    if pool.trained_on is not None or not _are_sure_of_the_labelled(population, is_labelled, draws):
        rows.drawn_for[members[draws]] |= FOR_ACCURACY
        rows.labelled_since[members[is_labelled]] = run + 1


def _start_batch(
    rows: RowRecords,
    batches: dict[int, BatchRecord],
    is_member: np.ndarray,
    pool: SeenPool,
    batch: BatchRecord,
) -> None:
    members = np.flatnonzero(is_member)
    if len(members):
        number = max(batches, default=-1) + 1
        batches[number] = batch
        rows.batch[members] = number
        _order_batch(rows, members, pool, batch.draws_began)


def _new_batch(run: int) -> BatchRecord:
    return BatchRecord(run, datetime.now(UTC).isoformat(timespec="seconds"), draws_began=run)


def _with_outputs(model: KnownModel, pool: SeenPool) -> KnownModel:
    """Return a model with all that this run knows of it. Its first predictions are of the pool's rows."""
    own, stored = pool.predictions, model.predictions[len(pool) :]
    if model.classes != pool.task.classes.titles:  # those of the rows that left would be in other terms
        stored = replace(stored, confidence=np.full(len(stored), np.nan, np.float32))
    predictions = Predictions(
        confidence=np.concatenate([own.confidence, stored.confidence], dtype=np.float32),
        group=np.concatenate([own.group, stored.group]),
        key=np.concatenate([own.key, stored.key]),
    )
    is_rough = None
    if pool.is_rough is not None or model.is_rough is not None:
        is_rough = np.zeros(len(predictions), bool) if model.is_rough is None else model.is_rough.copy()
        is_rough[: len(pool)] = False if pool.is_rough is None else pool.is_rough
    model = replace(model, is_rough=is_rough)
    model = replace(model, predictions=predictions, classes=pool.task.classes.titles, n_rows=len(pool))
    model = replace(model, digest=pool.model_digest or model.digest, decision_rule=pool.task.rule_summary)
    if isinstance(pool.task, RegionTask) and model.iou != pool.task.iou:  # which changes what a mistake is
        model = replace(model, iou=pool.task.iou, verdict=None)
    if pool.trained_on is None:
        return model
    trained_on = np.unique(pool.trained_on)
    if model.trained_on is not None and np.array_equal(trained_on, model.trained_on):
        return model
    return replace(model, trained_on=trained_on, verdict=None)


def start_record(pool: SeenPool) -> PoolRecord:
    """Return the record of a folder's first run."""
    rows = RowRecords.new(pool.id_hashes, pool.digests, run=0)
    rows.labelled_since[pool.is_labelled] = 0
    batches: dict[int, BatchRecord] = {}
    _start_batch(rows, batches, np.ones(len(pool), bool), pool, _new_batch(0))

    first_run = 0
    if np.mean(rows.labelled_since == 0) >= NEARLY_ALL and pool.trained_on is None:
        first_run = -1
        console.warn(
            "Nearly every row has a label already, so the pool is taken for a test set that the model has "
            "not learnt. If it was trained on some of these rows, name them with --trained-on."
        )
    rows.labelled_since[pool.has_had_label & ~pool.is_labelled] = 0
    model = KnownModel(0, first_run, None, [], pool.predictions, len(pool))
    model = _with_outputs(model, pool)
    return PoolRecord(0, time.time(), rows, len(pool), batches, [model], accepted=0)


def _carried_rows(old: PoolRecord, pool: SeenPool, found: Recognised, kept: np.ndarray) -> RowRecords:
    """Return the records of the pool's rows, followed by those of the rows that left and are `kept`."""
    run = old.run + 1
    is_new = found.old_indexes < 0
    sources = np.r_[found.old_indexes, kept]
    new_rows = np.flatnonzero(is_new)
    blank = RowRecords.new(pool.id_hashes[new_rows], pool.digests[new_rows], run)
    arrays = {name: values[sources] for name, values in vars(old.rows).items()}
    for name, values in vars(blank).items():
        arrays[name][new_rows] = values
    rows = RowRecords(**arrays)

    rows.last_seen[: len(pool)] = run
    if pool.digests.any():
        rows.digest[: len(pool)] = pool.digests
    labelled = np.flatnonzero(pool.has_had_label)
    rows.labelled_since[labelled[rows.labelled_since[labelled] == NEVER]] = run
    rows.has_stale_label[np.flatnonzero(found.took_over_id & pool.is_labelled)] = True
    return rows


def _new_model(old: PoolRecord, pool: SeenPool, found: Recognised, sources: np.ndarray) -> KnownModel:
    """Describe a model that the record does not know, as yet without any prediction."""
    number = max(model.number for model in old.models) + 1
    unseen = old.model.take(np.full(len(sources), -1)).predictions
    model = KnownModel(number, old.run + 1, pool.model_digest, [], unseen, len(pool), found.is_surely_new)
    for known in old.models:
        if known.digest and known.digest == pool.model_digest:  # the same weights, fed or run in another way
            return replace(model, first_run=known.first_run, trained_on=known.trained_on)
    return model


def _carried_models(old: PoolRecord, pool: SeenPool, found: Recognised, kept: np.ndarray) -> list[KnownModel]:
    """Return the pool's model, the most recent others, and the accepted one."""
    sources = np.r_[found.old_indexes, kept]
    current = found.model.take(sources) if found.model else _new_model(old, pool, found, sources)
    others = [model for model in old.models if model.number != current.number]
    others = [
        model.take(sources)
        for age, model in enumerate(others, start=1)
        if age < _MODELS_KEPT or model.number == old.accepted
    ]
    return [replace(_with_outputs(current, pool), last_run=old.run + 1), *others]


def _carried_batches(old: PoolRecord, has_left: np.ndarray, rows: RowRecords) -> dict[int, BatchRecord]:
    """Return the batches that still have rows. One whose draws were disturbed begins them again."""
    batches = dict(old.batches)
    for number, n_left in departures.disturbed_batches(old.present, has_left[: old.n_present]).items():
        if number != NO_BATCH:
            why_new = f"{pluralize(n_left, 'row')} of a batch left the pool or changed"
            batches[number] = replace(batches[number], draws_began=old.run + 1, why_new=why_new)
    sizes = np.bincount(rows.batch + 1, minlength=max(batches, default=0) + 2)[1:]
    return {number: batch for number, batch in batches.items() if sizes[number]}


def continue_record(old: PoolRecord, pool: SeenPool) -> PoolRecord:
    """Return the record after one more run, which sees `pool`."""
    run = old.run + 1
    found = recognise(old, pool)
    if found.took_over_id.any():
        console.warn(
            f"The saved outputs of {pluralize(int(found.took_over_id.sum()), 'row')} are unrelated to those "
            "that the same ids had before, so they are taken as new rows. Give each night's rows ids of "
            "their own, so that labels stay with them."
        )
    is_old = found.old_indexes >= 0
    has_left = np.ones(len(old.rows), bool)
    has_left[found.old_indexes[is_old]] = False
    kept = np.flatnonzero(has_left & (old.rows.last_seen >= run - _RUNS_ABSENT))

    rows = _carried_rows(old, pool, found, kept)
    batches = _carried_batches(old, has_left, rows)
    # A record that was worked out from a run without draws has rows that are in no batch yet.
    is_unordered = is_old & (rows.batch[: len(pool)] == NO_BATCH)
    arrived = datetime.fromtimestamp(old.time, UTC).isoformat(timespec="seconds")
    _start_batch(rows, batches, is_unordered, pool, BatchRecord(old.run, arrived, draws_began=run))
    _start_batch(rows, batches, ~is_old, pool, _new_batch(run))
    models = _carried_models(old, pool, found, kept)
    return PoolRecord(run, time.time(), rows, len(pool), batches, models, old.accepted)
