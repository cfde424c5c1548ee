"""Naming a job's classes, and reading its labels: the truth, the training rows' and those collected.

The *truth* is the pool's true classes, which serve only to evaluate. *Collected* labels are those that people
have given so far. One may carry a *digest*, a hash of the content that it was given for, and then applies
only while its row has that content.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distgini.algorithms.outputs import class_count
from distgini.core.cells import as_text
from distgini.core.errors import InputError
from distgini.data.metadata import reading
from distgini.data.metadata.reading import PoolMetadata
from distgini.data.source import Source
from distgini.labels.counts import MatchCounts, print_counts
from distgini.labels.files import explaining_lists
from distgini.labels.known import KnownLabels
from distgini.labels.merge import DigestLookup, KeyLookup
from distgini.labels.store import CollectedLabels, MatchedLabels
from distgini.labels.truth import read_truth
from distgini.models.base import ModelSpec
from distgini.options.ranking import QueueOptions
from distgini.tasks.base import Task
from distgini.tasks.catalogue import TASKS
from distgini.tasks.classes import Classes, classes_of_outputs, normalize_name
from distgini.tasks.single_label import SingleLabel
from distgini.workflows.steps.files import Files
from distgini.workflows.steps.language import are_answers

_LABELS_LOOKED_AT = 1 << 16  # of each file of the pool


@dataclass(frozen=True)
class UnmergedLabels:
    """The labels before the model has run. Which collected ones apply depends on the rows' digests."""

    known: KnownLabels  # without the collected ones
    matched: Sequence[MatchedLabels]  # each file of collected labels
    counts: dict[str, list[MatchCounts]]


@dataclass(frozen=True)
class JobLabels:
    known: KnownLabels
    collected: CollectedLabels | None
    counts: dict[str, list[MatchCounts]]  # what became of the labels in each file, by option


def _first_labels(source: Source) -> np.ndarray:
    labels = source.role_columns["labels"]
    with explaining_lists(labels):
        return labels.read(0, min(len(source), _LABELS_LOOKED_AT))


def distinct_labels(files: Files) -> set[str]:
    """Return the distinct labels of all files, as text. One-hot rows are left out."""
    columns = [file.values for file in files.label_files]
    columns += [_first_labels(source) for source in files.pool.sources if "labels" in source.role_columns]
    labels: set[str] = set()
    for values in columns:
        if values.size == len(values):
            labels.update(as_text(values).unique().to_pylist())
    return labels


def _name_classes(files: Files, model: ModelSpec | None, user_names: tuple[str, ...], count: int) -> Classes:
    """Name the classes as the user does, else as the model does, else as the pool's first file does."""

    def has_label_zero() -> bool:
        return "0" in map(normalize_name, distinct_labels(files))

    first = files.pool.sources[0]
    # A model that classifies zero-shot has the classes of entailment, and not the user's.
    if model and model.file.class_names and not model.hypotheses:
        return classes_of_outputs(count, user_names, model.file.class_names, model.file, has_label_zero)
    if files.pool.content == "outputs":
        classes = classes_of_outputs(count, user_names, first.class_names, first.file, has_label_zero)
        has_column_for_each = len(first.schema.data) == count
        return replace(classes, aliases=first.schema.data) if has_column_for_each else classes
    names_in_pool = first.class_names if len(first.class_names) == count else ()
    return Classes(count, user_names or names_in_pool)


def kind_of_task(files: Files, options: QueueOptions) -> type[Task]:
    """Return the task that --task names, else the one that the model declares, else single-label."""
    if files.regions:
        return files.regions.kind
    declared = files.model.task if files.model else ""
    if files.model and files.model.framework == "keras" and options.outputs == "logits":
        declared = ""  # which only its last sigmoid suggested, and the user says that the outputs are none
    kind = TASKS[options.task or declared or SingleLabel.name]
    if not kind.has_one_class_a_row and are_answers(None, files.pool):
        raise InputError(
            f"{files.pool.files[0]}: holds a language model's answers, which name one class for each row, "
            f"but the task is {kind.name}. Leave out --task."
        )
    return kind


def task_of(files: Files, model: ModelSpec | None, options: QueueOptions, width: int) -> Task:
    """Return the task of a model, or of saved outputs, with `width` outputs for each row."""
    kind = kind_of_task(files, options)
    if width == 1 and not kind.has_one_class_a_row:
        raise InputError(
            f"The task is {kind.name}, but there is only one output. That is a choice between two classes: "
            "pass --task single-label."
        )
    return kind(_name_classes(files, model, options.classes, class_count(width)))


def read_labels(files: Files, task: Task, must_match: bool) -> UnmergedLabels:
    """Read every file of labels. This needs no outputs, so a wrong label is refused before the model runs.

    With `must_match`, tables of collected labels that match no row at all are taken for a mistake.
    """
    if not task.has_one_class_a_row:  # a workspace remembers what earlier models predicted
        for night in files.label_store.last_nights:
            task.include_annotations(night.task)
    first = files.pool.sources[0]
    if files.truth is None and "labels" in first.role_columns and task.has_one_class_a_row:
        _first_labels(first)  # refuses lists of several labels a row, by that name
    truth, truth_counts = read_truth(files.pool, files.truth, task)
    print_counts("--truth", truth_counts)
    train, train_counts = read_truth(files.train, files.train_labels, task) if files.train else (None, [])
    print_counts("--train-labels", train_counts)
    return UnmergedLabels(
        KnownLabels(task, truth=truth, train=train),
        matched=files.label_store.match(files.pool, task, must_match),
        counts={"truth": truth_counts, "train_labels": train_counts},
    )


def merge_labels(
    files: Files, labels: UnmergedLabels, digests_of: DigestLookup | None, keys_of: KeyLookup | None = None
) -> JobLabels:
    """Merge the collected labels. Without `digests_of`, the labelled rows are read to get their digests."""
    collected = files.label_store.merge(labels.matched, files.pool, labels.known.task, digests_of, keys_of)
    if collected is None:
        return JobLabels(labels.known, None, labels.counts)
    if files.regions:
        for one in labels.matched:
            is_used = (one.rows >= 0) & (collected.labels[one.rows] == one.labels)
            files.regions.check_labels(one.file, np.where(is_used, one.rows, -1), one.labels)
    print_counts("--labels", collected.counts)
    known = replace(labels.known, collected=collected.labels, unsure_rows=collected.unsure_rows)
    return JobLabels(known, collected, labels.counts | {"labels": collected.counts})


def read_metadata(files: Files, known: KnownLabels) -> PoolMetadata:
    """Read the pool's metadata. The labels serve to leave out any column that gives them away."""
    labels = known.collected if known.truth is None else known.truth
    return reading.read_metadata(files.pool, files.metadata, known.task.classes, labels)
