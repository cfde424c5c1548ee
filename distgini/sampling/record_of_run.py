"""Working out a pool's record from a stored run that kept none.

A run keeps none while there are neither labels nor draws, and earlier releases kept none at all. They had a
single random order for the whole pool, whose file is `labels/.samples/accuracy-*`. Its draws still count.
"""

import time
from dataclasses import replace

import numpy as np

from distgini.algorithms import draw_order
from distgini.labels.store import first_label_time
from distgini.labels.trained_on import ID_SEED
from distgini.older_releases import labels as older_labels
from distgini.runs import history
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.sampling import comparison_log
from distgini.sampling.accuracy import NEARLY_ALL
from distgini.sampling.comparison_log import RecordedSample
from distgini.sampling.joining import find_rows
from distgini.sampling.models import KnownModel
from distgini.sampling.population import Population
from distgini.sampling.record import BatchRecord, PoolRecord, RowRecords
from distgini.sampling.sample import FOR_ACCURACY
from distgini.storage.location import Location


def _sample_of_second_release(run: Run) -> RecordedSample | None:
    """Return the order that the second release drew from without recording it, if it predates all labels."""
    older_runs = [older for older in Run.all_in(run.home) if not older.records_facts]
    for older in reversed(older_runs):
        if older_labels.has_valid_sample(older, older.timestamp, first_label_time(run.home) or time.time()):
            rows = RankedRows(older)
            guesses = rows.signals.error_probability
            population = Population(rows.ties, rows.digests_or_zeros, rows.predictions.key, guesses)
            none_labelled = np.zeros(len(rows), bool)
            return RecordedSample(population, older_labels.SAMPLE_SALT, none_labelled, older.seed, 0)
    return None


def _older_sample(label_folder: Location, rows: RankedRows) -> tuple[RecordedSample, np.ndarray] | None:
    """Return an earlier release's sample that was valid for the run, and its rows' indexes in the run."""
    samples = comparison_log.read_samples(label_folder, "accuracy")
    if not samples and (unrecorded := _sample_of_second_release(rows.run)):
        samples = [unrecorded]
    for sample in samples:
        old = sample.population
        indexes = find_rows(old.id_hashes, old.digests, rows.ties, rows.digests_or_zeros)
        is_whole = sample.seed == rows.run.seed and (indexes >= 0).all()
        if is_whole and comparison_log.divide_rows_alike(old.predictions, rows.predictions.key[indexes]):
            return sample, indexes
    return None


def _adopt(
    records: RowRecords, sample: RecordedSample, indexes: np.ndarray, is_labelled: np.ndarray, before: int
) -> None:
    """Make an earlier release's sample the first batch. `before` numbers the time before it began."""
    order = sample.population.order(sample.salt)
    records.batch[indexes] = 0
    records.turn[indexes[order]] = np.arange(len(order))
    records.guess[indexes] = sample.population.guesses
    records.labelled_since[indexes[sample.labelled_before]] = before
    # It did not record which rows were handed out, and took the labelled start of the order.
    sampled = indexes[order[~sample.labelled_before[order]]]
    records.drawn_for[sampled[: draw_order.sample_size(is_labelled[sampled])]] |= FOR_ACCURACY


def _came_before_every_label(run: Run) -> bool:
    """Return whether the nights' history shows that the run's model was there before any label."""
    nights = history.read(run)
    changes = [index for index, night in enumerate(nights) if night["model_changed"]]
    return bool(nights) and not nights[max(changes, default=0)]["rows_labelled"]


def record_of_run(rows: RankedRows, label_folder: Location, is_labelled_now: np.ndarray) -> PoolRecord:
    """Return the record as it would be after the run. `is_labelled_now` includes the labels given since."""
    run = rows.run
    number = run.manifest.run_number or 0
    was_labelled = rows.was_labelled()
    records = RowRecords.new(rows.hash_ids(ID_SEED), rows.digests_or_zeros, number)
    records.labelled_since[was_labelled] = number
    queued, drawn = rows.queued_and_drawn()
    records.was_queued[queued] = True

    is_test_set = was_labelled.mean() >= NEARLY_ALL and not run.summary.get("changes")
    first_run = number - 2 if is_test_set or _came_before_every_label(run) else number
    batches = {}
    if older := _older_sample(label_folder, rows):
        sample, indexes = older
        _adopt(records, sample, indexes, is_labelled_now | was_labelled, before=number - 1)
        records.drawn_for[drawn] |= FOR_ACCURACY
        batches[0] = BatchRecord(number, run.summary["created"], number - 1, sample.why_new)
        first_run = min(first_run, number - 1)  # the model was there when that sample began

    predictions = replace(rows.predictions, confidence=rows.predictions.confidence.astype(np.float32))
    classes, model_number = run.task.classes.titles, run.manifest.model_number
    model = KnownModel(model_number, first_run, run.model_digest, classes, predictions, len(rows))
    model = replace(model, is_rough=None if rows.is_exact is None else ~rows.is_exact)
    model = replace(model, last_run=number, decision_rule=run.task.rule_summary)
    # If the record was lost while a model awaited acceptance, the accepted one is not known any more.
    changes = run.summary.get("changes")
    is_accepted = not (changes and (news := changes.get("model")) and news.get("accepted") is False)
    accepted = model.number if is_accepted else None
    return PoolRecord(number, run.timestamp, records, len(rows), batches, [model], accepted)
