"""Errors and warnings about labels. Each names the likely cause.

A row without an id of its own is named by its file and position, such as `a.npy#7`. A label may also carry a
digest, a hash of the content that it was given for. Without one, only the id ties the label to its row.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import console
from distgini.core.console import pluralize
from distgini.core.errors import InputError, format_list
from distgini.core.types import UNKNOWN
from distgini.data.dataset import Dataset
from distgini.data.discover import InputFile
from distgini.labels.files import LabelFile
from distgini.labels.matching import MatchedLabels
from distgini.labels.merge import Conflict, Problems, Votes, merge_votes
from distgini.runs.file_names import PreviousFileNames, digest_start
from distgini.storage.location import Location
from distgini.tasks.base import Task


def _has_labels_for(input_file: InputFile, label_ids: Sequence[pa.Array]) -> bool:
    """Return whether any of the ids names a row of this file by its position."""
    return any(pc.any(pc.starts_with(ids, f"{input_file.name}#")).as_py() for ids in label_ids)


def _report_other_content(input_file: InputFile, old_address: str, has_content: bool) -> None:
    """Warn or raise, since labels go by the name of a file that no longer begins as it did."""
    ids = f"{input_file.name}#…"
    if old_address == input_file.address:
        console.warn(
            f"{input_file.file} was rewritten since the last run. A table of ids and labels goes by id "
            f"alone, so check that its labels for {ids} are meant for the new rows."
        )
        return
    # An address has the form URI::KEY.
    old_file = Location.parse(old_address.rpartition("::")[0])
    message = (
        f"The labels for {ids} were made for {old_file}, "
        f"but those ids now mean {input_file.file}, which differs."
    )
    if has_content:
        raise InputError(
            f"{message} Rename the new file or, if it holds the same rows, choose another --out."
        )
    console.warn(f"{message} They are taken to be the same rows in the same order.")


def check_file_names(previous: PreviousFileNames, pool: Dataset, label_files: Sequence[LabelFile]) -> None:
    """Check labels that go only by an id such as `a.npy#7`, where that file is not what it was."""
    # Saved outputs change with the model, so unlike inputs they do not show whether a row is the same.
    has_content = pool.content != "outputs"
    ids_without_digests = [
        file.ids for file in label_files if file.ids is not None and (file.digests is None or not has_content)
    ]
    if not ids_without_digests:
        return
    for input_file in pool.input_files:
        if input_file.name not in previous.starts:
            continue
        # Where the file of this name was in an earlier run, and a hash of its first bytes then.
        old_address, old_start = previous.starts[input_file.name]
        if old_address == input_file.address and not has_content:
            continue  # a new model rewrites its saved outputs in place
        if old_start != digest_start(input_file.file) and _has_labels_for(input_file, ids_without_digests):
            _report_other_content(input_file, old_address, has_content)


def conflict_error(conflict: Conflict, row_id: str, task: Task) -> InputError:
    first, second = task.summarize_labels(np.array(conflict.labels))
    if first == second:  # they differ only in where their boxes or spans lie
        first, second = task.describe_labels(np.array(conflict.labels))
    sources = format_list(dict.fromkeys(conflict.sources))
    return InputError(f"{sources}: {row_id!r} is labelled both {first!r} and {second!r}. Keep one.")


def refuse_conflicting_tables(tables: Sequence[MatchedLabels], pool: Dataset, task: Task) -> None:
    """Raise if tables give one row two labels. Those with digests may mean two contents, and are left out."""
    all_votes = []
    for table in tables:
        if table.file.digests is None:
            # A negative row is not in the pool, and a negative label is blank or cannot be used.
            is_used = (table.rows >= 0) & (table.labels >= 0)
            all_votes.append(Votes(table.file.name, table.rows[is_used], table.labels[is_used], times=None))
    _, conflicts = merge_votes(all_votes)
    if conflicts:
        raise conflict_error(conflicts[0], pool.id_of(conflicts[0].row), task)


def refuse_unmatched_tables(tables: Sequence[MatchedLabels], pool: Dataset) -> None:
    """Raise if the tables hold any label. The caller has found that none of them matches a row."""
    n_labels = sum(int(np.sum(table.labels != UNKNOWN)) for table in tables)
    for table in tables:
        ids = table.file.index if table.file.ids is None else table.file.ids
        labelled_ids = [] if ids is None else ids.filter(table.labels != UNKNOWN)
        if len(labelled_ids):
            raise InputError(
                f"{table.file.name}: all {n_labels:,} labelled ids are not in the pool, such as "
                f"{labelled_ids[0].as_py()!r}. The pool's ids look like {pool.id_of(0)!r}."
            )


def _warn_about(ids: Sequence[str], cause: str, consequence: str) -> None:
    if ids:
        console.warn(f"{cause}: {len(ids):,}, such as {ids[0]!r}. {consequence}")


def warn_about_problems(problems: Problems, overruled: Sequence[str]) -> None:
    """Count the labels that are not used, or not proved, in one warning for each cause.

    A label is proved if its row is known to hold the content that was labelled. `overruled` has the ids of
    the rows for which a table's label replaces one from the labelling page.
    """
    if problems.not_in_pool:
        console.warn(
            f"{problems.n_not_in_pool:,} labelled ids are not in the pool, such as "
            f"{problems.not_in_pool[0]!r}; they are ignored."
        )
    kept = "They are kept, but not used."
    _warn_about(problems.changed, "Labels whose row has changed since it was labelled", kept)
    _warn_about(
        list(dict.fromkeys(problems.lapsed)),
        "Rows that were marked right or wrong, and whose prediction has changed since",
        "They count as unlabelled. Corrected boxes or spans would serve every model.",
    )
    _warn_about(problems.retired_class, "Labels of a class that the model no longer has", kept)
    _warn_about(
        problems.unproved,
        "Labels from an earlier release for which no stored run can prove which content was labelled",
        "They go by their id. Check them if their files were rewritten before the upgrade.",
    )
    _warn_about(overruled, "Labels from the page that a table contradicts", "The table's labels are used.")


def warn_about_collected(n_labelled: int, n_mistakes: int, n_labelled_before: int) -> None:
    """Warn if no collected label is a mistake, or if there are fewer than in the folder's last run."""
    if n_labelled >= 50 and not n_mistakes:
        console.warn(
            f"All {n_labelled:,} collected labels equal the predictions. "
            "Check that they are not the model's own."
        )
    if 0 < n_labelled < n_labelled_before:
        console.warn(
            f"The last run here had {pluralize(n_labelled_before, 'labelled row')}, and this one has "
            f"{n_labelled:,}. Unless rows have left the pool or changed, pass every round's labels: --labels "
            "may repeat, or name a folder."
        )
