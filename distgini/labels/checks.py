"""Errors and warnings about labels. Each names the likely cause."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow.compute as pc

from distgini.core import console
from distgini.core.console import pluralize
from distgini.core.errors import InputError, format_list
from distgini.core.types import UNKNOWN
from distgini.data.dataset import Dataset
from distgini.data.schema.classes import Classes
from distgini.labels.files import LabelFile
from distgini.labels.matching import MatchedLabels
from distgini.labels.merge import Conflict, Problems
from distgini.runs.file_names import PreviousFileNames, digest_start
from distgini.storage.location import Location

Confusion = Mapping[tuple[int, int], int]  # the number of rows, by label and prediction
_MAX_CLASSES_REORDERED = 2000


def check_file_names(previous: PreviousFileNames, pool: Dataset, label_files: Sequence[LabelFile]) -> None:
    """Check labels that go by a positional id alone, where the file of that name is not what it was."""
    has_content = pool.content != "outputs"
    ids_without_digests = [
        file.ids for file in label_files if file.ids is not None and (file.digests is None or not has_content)
    ]
    for input_file in pool.input_files if ids_without_digests else ():
        if input_file.name not in previous.starts:
            continue
        address, start = previous.starts[input_file.name]
        is_same_path = address == input_file.address
        if (is_same_path and not has_content) or start == digest_start(input_file.file):
            continue
        if not any(pc.any(pc.starts_with(ids, f"{input_file.name}#")).as_py() for ids in ids_without_digests):
            continue
        if is_same_path:
            console.warn(
                f"{input_file.file} was rewritten since the last run. A table of ids and labels goes by id "
                f"alone, so check that its labels for {input_file.name}#… are meant for the new rows."
            )
            continue
        message = (
            f"The labels for {input_file.name}#… were made for "
            f"{Location.parse(address.rpartition('::')[0])}, "
            f"but those ids now mean {input_file.file}, which differs."
        )
        if has_content:
            raise InputError(
                f"{message} Rename the new file or, if it holds the same rows, choose another --out."
            )
        console.warn(f"{message} They are taken to be the same rows in the same order.")


def conflict_error(conflict: Conflict, row_id: str, classes: Classes) -> InputError:
    first, second = (classes.titles[index] for index in conflict.classes)
    sources = format_list(dict.fromkeys(conflict.sources))
    return InputError(f"{sources}: {row_id!r} is labelled both {first!r} and {second!r}. Keep one.")


def refuse_unmatched_tables(tables: Sequence[MatchedLabels], pool: Dataset) -> None:
    """Raise if the tables hold any label. The caller has found that none of them matches a row."""
    n_labels = sum(int(np.sum(table.classes != UNKNOWN)) for table in tables)
    for table in tables:
        ids = table.file.index if table.file.ids is None else table.file.ids
        if ids is not None and len(labelled_ids := ids.filter(table.classes != UNKNOWN)):
            raise InputError(
                f"{table.file.name}: all {n_labels:,} labelled ids are not in the pool, such as "
                f"{labelled_ids[0].as_py()!r}. The pool's ids look like {pool.id_of(0)!r}."
            )


def warn_about_problems(problems: Problems, overruled: Sequence[str]) -> None:
    """Count the labels that are not used, or not proved, in one warning for each cause."""
    if problems.not_in_pool:
        console.warn(
            f"{problems.n_not_in_pool:,} labelled ids are not in the pool, such as "
            f"{problems.not_in_pool[0]!r}; they are ignored."
        )
    causes = (
        (
            problems.changed,
            "Labels whose row has changed since it was labelled",
            "They are kept, but not used.",
        ),
        (
            problems.retired_class,
            "Labels of a class that the model no longer has",
            "They are kept, but not used.",
        ),
        (
            problems.unproved,
            "Labels from an earlier release for which no stored run can prove which content was labelled",
            "They go by their id. Check them if their files were rewritten before the upgrade.",
        ),
        (overruled, "Labels from the page that a table contradicts", "The table's labels stand."),
    )
    for ids, cause, consequence in causes:
        if ids:
            console.warn(f"{cause}: {len(ids):,}, such as {ids[0]!r}. {consequence}")


def _best_class_order(confusion: Confusion, n_classes: int) -> tuple[int, np.ndarray]:
    """Return the most rows that any order of the classes gets right, and each output's label in it."""
    from scipy.optimize import linear_sum_assignment

    table = np.eye(n_classes) / (n_classes + 1)  # a class stays where nothing speaks against it
    for (label, predicted), n_rows in confusion.items():
        table[predicted, label] += n_rows
    outputs, labels = linear_sum_assignment(table, maximize=True)
    return int(table[outputs, labels].sum()), labels


def warn_about_truth(confusion: Confusion, classes: Classes) -> None:
    """Warn if the true labels equal the predictions, fit another order of the classes, or look random."""
    rows = sum(confusion.values())
    right = sum(count for (label, predicted), count in confusion.items() if label == predicted)
    if rows >= 4 and right == rows:
        console.warn(
            f"The labels equal the predictions in all {rows:,} rows. If they are the model's own "
            "predictions, name the true ones with --label-column, or pass `--label-column none`."
        )
    has_enough_rows = rows >= max(8, 2 * len({label for label, _ in confusion}))
    if has_enough_rows and right < 0.75 * rows and classes.count <= _MAX_CLASSES_REORDERED:
        right_if_reordered, order = _best_class_order(confusion, classes.count)
        if right_if_reordered >= max(right + 0.2 * rows, 0.7 * rows):
            console.warn(
                f"The model is right on {right / rows:.1%} of the labelled rows, but would be on "
                f"{right_if_reordered / rows:.1%} if its outputs stood for the classes in the order "
                f"{format_list(classes.titles[label] for label in order)}. Check --classes."
            )
            return
    if rows >= 30 and right / rows < 1 / classes.count + min(0.15, 0.2 * (1 - 1 / classes.count)):
        console.warn(
            f"The model is right on {right / rows:.1%} of the labelled rows, which is near chance. Check "
            "--scale, --mean and --std against its training, --classes against the order of its outputs, "
            "and the order of the labels."
        )


def warn_about_collected(n_labelled: int, n_mistakes: int, n_labelled_before: int) -> None:
    """Warn if no collected label is a mistake, or if there are fewer than in the folder's last run."""
    if n_labelled >= 50 and not n_mistakes:
        console.warn(
            f"All {n_labelled:,} collected labels equal the predictions. Check that they are not the "
            "model's own."
        )
    if 0 < n_labelled < n_labelled_before:
        console.warn(
            f"The last run here had {pluralize(n_labelled_before, 'labelled row')}, and this one has "
            f"{n_labelled:,}. Unless rows have left the pool or changed, pass every round's labels: --labels "
            "may repeat, or name a folder."
        )
