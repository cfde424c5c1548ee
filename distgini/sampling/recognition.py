"""Recognising a run's rows and its model in the record of the runs before it.

Rows are recognised by their ids and content. Saved outputs have no content, so a file whose outputs are
unrelated to those that its ids had before is taken to hold new rows.
"""

from dataclasses import dataclass

import numpy as np

from distgini.sampling import models, region_models
from distgini.sampling.joining import find_keys, find_rows
from distgini.sampling.models import KnownModel
from distgini.sampling.record import PoolRecord
from distgini.sampling.seen_pool import SeenPool
from distgini.tasks import decision_rule
from distgini.tasks.base import Predictions, Task
from distgini.tasks.regions import RegionTask


@dataclass(frozen=True)
class Recognised:
    old_indexes: np.ndarray  # (n,) of each row in the record, or −1 for a new row
    took_over_id: np.ndarray  # (n,) the new rows whose ids other rows had before
    model: KnownModel | None  # None if it is not among the known ones
    is_surely_new: bool = False  # the model differs from the last one, and does not merely share no row


def _shared_rows(model: KnownModel, old_indexes: np.ndarray) -> np.ndarray:
    return np.flatnonzero((old_indexes >= 0) & model.has_seen[old_indexes])


def _without_copying(indexes: np.ndarray) -> np.ndarray | slice:
    """Return distinct indexes as a slice if they count from 0, as in a pool that has only grown."""
    counts_from_zero = len(indexes) and indexes[-1] == len(indexes) - 1 and (indexes[1:] > indexes[:-1]).all()
    return slice(len(indexes)) if counts_from_zero else indexes


def _are_of_one_model(task: Task, now: Predictions, before: Predictions, matters: np.ndarray) -> bool:
    if isinstance(task, RegionTask):
        return region_models.are_of_one_model(task, now, before, matters)
    return models.are_of_one_model(now, before, matters)


def _are_of_other_rows(task: Task, now: Predictions, before: Predictions) -> bool:
    if not models.are_of_other_rows(now, before):
        return False
    # The rows of a crowded pool may all have one group, and a confidence of about 0.
    return not isinstance(task, RegionTask) or region_models.overlap_only_by_chance(task, now, before)


def _is_same(model: KnownModel, pool: SeenPool, old_indexes: np.ndarray) -> bool | None:
    """Return whether a known model is the pool's, or None if nothing tells."""
    if decision_rule.has_changed(model.decision_rule, pool.task.rule_summary):
        return False
    shared = _shared_rows(model, old_indexes)
    # A cheap copy's outputs say nothing of whether two models are one.
    if pool.is_rough is not None:
        shared = shared[~pool.is_rough[shared]]
    if model.is_rough is not None:
        shared = shared[~model.is_rough[old_indexes[shared]]]
    here, there = _without_copying(shared), _without_copying(old_indexes[shared])
    before = model.predictions_for(pool.task, there)
    are_files_known = bool(model.digest and pool.model_digest)
    do_files_differ = are_files_known and model.digest != pool.model_digest
    # A model may have learnt, or broken, just a few of the rows whose class is known.
    matters = (pool.is_labelled | pool.has_truth)[here] | do_files_differ
    if not _are_of_one_model(pool.task, pool.predictions[here], before, matters):
        return False
    if models.are_enough_to_recognise(len(shared), min(len(pool), model.n_rows), do_files_differ):
        return True
    return not do_files_differ if are_files_known else None


def _find_model(record: PoolRecord, pool: SeenPool, old_indexes: np.ndarray) -> KnownModel | None:
    return next((model for model in record.models if _is_same(model, pool, old_indexes)), None)


def _in_files_of_other_rows(last_model: KnownModel, pool: SeenPool, old_indexes: np.ndarray) -> np.ndarray:
    """Return the mask of the rows of saved outputs that have only taken over the ids of other rows."""
    took_over_id = np.zeros(len(pool), bool)
    if pool.digests.any():  # the rows were recognised by their content
        return took_over_id
    if decision_rule.is_far_from(last_model.decision_rule, pool.task.rule_summary):
        return took_over_id  # the same outputs then give predictions that look unrelated
    shared = _shared_rows(last_model, old_indexes)
    for rows in np.split(shared, np.searchsorted(shared, pool.file_starts[1:])):
        now, before = pool.predictions[rows], last_model.predictions_for(pool.task, old_indexes[rows])
        if _are_of_other_rows(pool.task, now, before):
            took_over_id[rows] = True
    return took_over_id


def recognise(record: PoolRecord, pool: SeenPool) -> Recognised:
    id_hashes = pool.id_hashes
    old_indexes = find_rows(id_hashes, pool.digests, record.rows.id_hash, record.rows.digest)
    none = np.zeros(len(pool), bool)
    if model := _find_model(record, pool, old_indexes):
        return Recognised(old_indexes, none, model)

    took_over_id = _in_files_of_other_rows(record.model, pool, old_indexes)
    if took_over_id.any():
        # They may be the rows that had those ids before, as when one night's outputs were broken.
        earlier = find_keys(id_hashes[took_over_id], record.rows.id_hash[record.n_present :])
        old_indexes[took_over_id] = np.where(earlier >= 0, earlier + record.n_present, -1)
        if (earlier >= 0).any() and (model := _find_model(record, pool, old_indexes)):
            return Recognised(old_indexes, none, model)
        old_indexes[took_over_id] = -1
        if model := _find_model(record, pool, old_indexes):
            return Recognised(old_indexes, took_over_id, model)
    is_surely_new = _is_same(record.model, pool, old_indexes) is False
    return Recognised(old_indexes, took_over_id, None, is_surely_new)
