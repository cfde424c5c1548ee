"""Finding the record that a run continues, among the labels/ folders that its labels came from."""

from collections.abc import Sequence

import numpy as np

from distgini.core import console
from distgini.labels.trained_on import ID_SEED
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.sampling.continuation import continue_record, start_record
from distgini.sampling.evidence import Evidence
from distgini.sampling.joining import find_keys
from distgini.sampling.page_draws import PageDraws
from distgini.sampling.record import PoolRecord
from distgini.sampling.record_of_run import record_of_run
from distgini.sampling.seen_pool import SeenPool
from distgini.storage.folder import JOURNAL
from distgini.storage.location import Location


def label_folder_of(home: Location) -> Location:
    """Return the labels/ folder of a run folder or a workspace."""
    return (home / JOURNAL).parent


def _from_stored_run(rows: RankedRows, label_folder: Location, pool: SeenPool) -> PoolRecord:
    indexes = find_keys(rows.hash_ids(ID_SEED), pool.id_hashes)
    return record_of_run(rows, label_folder, (indexes >= 0) & pool.is_labelled[indexes])


def _earlier_record(label_folders: Sequence[Location], pool: SeenPool) -> PoolRecord | None:
    """Return the newest record of the folders, or else work one out from the latest run of one."""
    records = [record for record in map(PoolRecord.read, label_folders) if record]
    if records:
        return max(records, key=lambda record: record.time)
    for folder in label_folders:
        if run := Run.newest_in(folder.parent):
            return _from_stored_run(RankedRows(run), folder, pool)
    return None


def _evidence(earlier: PoolRecord | None, pool: SeenPool, label_folders: Sequence[Location]) -> Evidence:
    record = continue_record(earlier, pool) if earlier else start_record(pool)
    for folder in label_folders:
        PageDraws(folder).mark_in(record.present, pool.has_had_label)
    return Evidence(record, label_folders, pool.seed)


def evidence_for_new_run(
    pool: SeenPool, label_folders: Sequence[Location], continued_folder: Location | None = None
) -> Evidence:
    """Continue the record of `continued_folder`, as a later night must, or else the folders' newest."""
    earlier = _earlier_record([continued_folder] if continued_folder else label_folders, pool)
    return _evidence(earlier, pool, label_folders)


def _guess_errors(rows: RankedRows) -> np.ndarray:
    return 1 - rows.predictions.confidence if rows.task.has_regions else rows.signals.error_probability


def evidence_for_stored_run(rows: RankedRows, is_labelled: np.ndarray) -> Evidence:
    """Return the evidence for a finished run, under the labels that it has by now. Nothing is written."""
    run = rows.run
    label_folder = label_folder_of(run.home)
    pool = SeenPool(
        task=rows.task,
        predictions=rows.predictions,
        hash_ids=rows.hash_ids,
        digests=rows.digests_or_zeros,
        is_labelled=rows.was_labelled(),  # since the later labels came after the run's batch and model
        guess_errors=lambda: _guess_errors(rows),
        file_starts=np.zeros(1, int),
        seed=run.seed,
        has_truth=rows.outcomes(rows.truth).is_labelled,
        model_digest=run.model_digest,
        is_rough=None if rows.is_exact is None else ~rows.is_exact,
    )
    with console.muted():  # the run has said what there is to say about its rows
        earlier = PoolRecord.read(label_folder) or record_of_run(rows, label_folder, is_labelled)
        record = continue_record(earlier, pool)
    PageDraws(label_folder).mark_in(record.present, is_labelled)
    is_guessed = None if rows.predictions_are_exact else pool.is_rough
    return Evidence(record, [label_folder], run.seed, is_guessed)
