"""Showing how a run would read its files. This starts no Ray, and loads no model.

The *pool* is the rows to be ranked. Its *truth* is the true classes, which serve only to evaluate, as opposed
to the labels that people have *collected* so far. A *second opinion* is another classifier.
"""

import math
import sys
from collections import Counter
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import PurePosixPath
from textwrap import indent

import numpy as np

from distgini.core import console, limits, text
from distgini.core.console import pluralize
from distgini.core.errors import format_list, format_shape
from distgini.core.types import UNKNOWN
from distgini.data import row_matching
from distgini.data.arrays import ENCODED
from distgini.data.chunks import RowFiles
from distgini.data.dataset import Dataset
from distgini.data.formats.sparse import SparseArray
from distgini.data.schema.file_schema import FileSchema
from distgini.data.source import Source
from distgini.execution.local import LocalRunner
from distgini.inference import checks, output_kind
from distgini.inference.columns import from_files
from distgini.inference.predictions import predict_all
from distgini.inference.served import ServedInference
from distgini.labels.known import KnownLabels
from distgini.models.base import ModelFile, ModelSpec
from distgini.options.ranking import QueueOptions
from distgini.storage.location import Location
from distgini.storage.shards import Cache
from distgini.tasks.base import Task
from distgini.tasks.classes import MISSING, Classes, normalize_name
from distgini.tasks.single_label import SingleLabel
from distgini.workflows.steps import decisions, language, multi_label
from distgini.workflows.steps.files import Files, open_files
from distgini.workflows.steps.inputs import model_spec
from distgini.workflows.steps.labels import (
    distinct_labels,
    kind_of_task,
    merge_labels,
    read_labels,
    read_metadata,
    task_of,
)
from distgini.workflows.steps.opinions import SavedOpinion, open_second_opinion
from distgini.workflows.steps.regions import RegionFiles

_SHARDS_LOOKED_AT = 8  # a shard is a block of consecutive rows
_ROWS_WITH_REGIONS = 1 << 13
_IDS_SHOWN = 3
_TITLES_SHOWN = 30


def _describe_array(source: Source) -> str:
    if source.data.dtype == ENCODED:
        return "an image file"
    is_sparse = isinstance(source.data, SparseArray) and source.data.stays_sparse
    return f"{format_shape(source.data.shape[1:])} {source.data.dtype}{', sparse' if is_sparse else ''}"


def _describe_row(rows: Dataset) -> str:
    if rows.content == "outputs" and rows.choices.task:
        return "the name of an image"
    if rows.content == "text":
        return "a text"
    if rows.content == "records":
        return "a record"
    if rows.content == "frame":
        return f"a row of {pluralize(len(rows.sources[0].schema.data), 'column')}"
    return format_list(dict.fromkeys(map(_describe_array, rows.sources)), 3)


def _show_types(schema: FileSchema) -> None:
    """Show in which type a model of data frames gets each column."""
    titles_by_reading: dict[str, list[str]] = {}
    for title, column_type in zip(schema.data, schema.types, strict=False):
        reading = column_type.kind
        if column_type.values_like_missing:
            reading += f", in which {format_list(map(repr, column_type.values_like_missing))} is not missing"
        if column_type.is_from_model:
            reading += " (as the model knows it)"
        titles_by_reading.setdefault(reading, []).append(title)
    for reading, titles in titles_by_reading.items():
        console.show(f"    {reading}: {format_list(map(repr, titles), _TITLES_SHOWN)}")


def _show_rows(title: str, rows: Dataset | None) -> None:
    if rows is None:
        return
    size = f"{pluralize(len(rows), 'row')} in {pluralize(len(rows.files), 'file')}"
    console.show(f"{title}: {size}, each {_describe_row(rows)}")
    ids = rows.ids(np.arange(min(len(rows), _IDS_SHOWN))).to_pylist()
    if len(rows) > _IDS_SHOWN:
        ids.append("…")
    console.show(f"  ids: {', '.join(ids)}")
    for files, _, schema in rows.schemas:
        if str(schema):
            console.show(f"  {files}: {schema}")
        _show_types(schema)


def _show_model(model: ModelFile) -> None:
    facts = [model.backend]
    if model.input_shape:
        facts.append(f"takes {format_shape(model.input_shape)}")
    if model.revision:
        facts.append(f"revision {model.revision}")
    console.show(f"Model: {model} ({', '.join(facts)})")


def _show_prompt(model: ModelFile, pool: Dataset, out: Location) -> None:
    """Show what a language model would be asked about the first row, and how many requests a run needs."""
    if model.prompt is None:
        return
    _, first_chunk = next(pool.chunks(1))
    [first_row] = first_chunk.read()
    if isinstance(first_row, bytes):
        console.show(f"Prompt for the first row:\n{indent(model.prompt.fill(text.fields(first_row)), '  ')}")
    if model.server:
        inference = ServedInference(pool, "pool", model, Cache.of_folder(out))
        inference.plan(None)
        console.show(f"A run into {out} needs {inference.describe_requests()}")


def _known_task(files: Files, model: ModelSpec | None, options: QueueOptions) -> Task | None:
    """Return the task, or None if only the loaded model could tell how many classes it has."""
    if files.regions:
        with redirect_stderr(sys.stdout):
            return files.regions.make_task(None)
    first = files.pool.sources[0]
    if files.pool.content == "outputs":
        width = math.prod(first.data.shape[1:])
    else:
        model_names = model.file.class_names if model else ()
        width = len(options.classes or model_names or first.class_names)
        if kind_of_task(files, options).has_one_class_a_row:
            width = width or decisions.implied_class_count(files.model, options)
    return task_of(files, model, options, width) if width else None


def _classes_in_labels(files: Files) -> Classes:
    """Make up classes that fit all labels, for a model whose own are not known before it is loaded."""
    pool = files.pool
    words = {normalize_name(word) for word in distinct_labels(files)} - set(MISSING)
    if not words and isinstance(pool.sources[0].data, RowFiles):
        words = {PurePosixPath(file.name).parent.name for file in pool.input_files} - {""}
    if not all(word.isdecimal() for word in words):
        return Classes(len(words), tuple(sorted(words)))

    # Numbers fit any large number of classes, but one-hot rows only as many as they are wide.
    shapes = [file.values.shape for file in files.label_files]
    shapes += [
        source.role_columns["labels"].shape for source in pool.sources if "labels" in source.role_columns
    ]
    width = max((shape[-1] for shape in shapes if len(shape) > 1), default=1)
    return Classes(width if width > 1 else limits.CLASSES)


def _show_label_count(title: str, labels: np.ndarray | None, n_rows: int) -> None:
    n_labels = 0 if labels is None else np.count_nonzero(labels != UNKNOWN)
    console.show(f"{title}: {n_labels:,} of {pluralize(n_rows, 'row')}")


def _show_outputs(files: Files, options: QueueOptions, known: KnownLabels) -> None:
    """Say whether the first saved outputs are logits, and give the warnings that a run would give."""
    all_columns = from_files(files.pool, None)
    columns = replace(all_columns, parts=all_columns.parts[:_SHARDS_LOOKED_AT])
    are_logits = output_kind.are_logits(
        columns, LocalRunner(), options.outputs, known.task.has_one_class_a_row
    )
    extent = f", by the first {len(columns):,} rows" if len(columns) < len(all_columns) else ""
    console.show(f"Outputs: {'logits' if are_logits else 'probabilities'}{extent}")
    if language.are_answers(None, files.pool):
        with redirect_stderr(sys.stdout):
            language.warn_about_failures(files.pool)
            share = language.report_off_label(all_columns, known.task.classes.titles)
        console.show(f"Off label: {share:.1%} of the probability is on no class")

    task = known.task
    if task.has_one_class_a_row:
        multi_label.refuse_columns_of_labels(files, options, task.classes, are_logits)
        with redirect_stderr(sys.stdout):
            task, columns = decisions.follow_saved_predictions(files.pool, columns, task, are_logits, options)
    predictions = predict_all(task, are_logits, columns)
    if task.has_one_class_a_row:
        checks.warn_about_predictions(np.bincount(predictions.group, minlength=2), all_columns.width)
    else:
        counts = zip(task.classes.titles, task.count_classes(predictions).tolist(), strict=True)
        console.show(f"Predicted{extent}: {format_list(f'{title} {count:,}' for title, count in counts)}")
    if known.truth is not None:
        truth = known.truth[columns.pool_indexes]
        has_truth = truth != UNKNOWN
        pairs = zip(truth[has_truth].tolist(), predictions.key[has_truth].tolist(), strict=True)
        known.task.warn_about_truth(Counter(pairs))


def _show_predicted_regions(regions: RegionFiles, known: KnownLabels) -> None:
    """Count the first saved boxes or spans, and say how they fare against the truth."""
    task, n_rows = known.task, min(len(regions.pool), _ROWS_WITH_REGIONS)
    predictions = task.predict(regions.read_saved(0, n_rows), are_logits=False)
    extent = f", by the first {n_rows:,} rows" if n_rows < len(regions.pool) else ""
    counts = sorted(
        zip(task.count_classes(predictions).tolist(), task.classes.titles, strict=True), reverse=True
    )
    listed = format_list(f"{title} ({count:,})" for count, title in counts if count)
    console.show(f"Predicted{extent}: {listed or 'nothing'}")
    if known.truth is not None:
        outcomes = task.compare(predictions, known.truth[:n_rows])
        console.show(f"Mistakes{extent}: {outcomes.n_mistakes:,} of {pluralize(outcomes.n_labelled, 'row')}")


def inspect(options: QueueOptions) -> None:
    """Print the rows, the model, the classes, the labels and the metadata, as a run would find them."""
    files = open_files(options, wants_train=True, watches_content=False)
    _show_rows("Pool", files.pool)
    _show_rows("Embeddings", files.embeddings)
    _show_rows("Training rows", files.train)
    model = model_spec(files, options)
    if model:
        _show_model(model.file)
        _show_prompt(model.file, files.pool, Location.parse(options.out))
    for path in options.second_opinion:
        opinion = open_second_opinion(path, files, options)
        if isinstance(opinion, SavedOpinion):
            _show_rows("Second opinion", opinion.outputs)
            row_matching.align_rows(opinion.outputs, files.pool)  # refuses outputs of other rows

    kind = kind_of_task(files, options)
    if kind is not SingleLabel:
        console.show(f"Task: {kind.name}")
    task = _known_task(files, model, options)
    if task:
        console.show(f"Classes: {task.classes.count:,}: {format_list(task.classes.titles)}")
        with redirect_stderr(sys.stdout):
            task = decisions.with_threshold(task, files.model, options)
    else:
        console.show("Classes: as many as the model gives")
        if kind is not SingleLabel:
            console.show("Labels and metadata: not checked, since that needs the classes. Pass --classes.")
            return
        task = SingleLabel(_classes_in_labels(files))

    # What a run says in passing is this command's result, so it goes to standard output.
    with redirect_stderr(sys.stdout):
        known = merge_labels(files, read_labels(files, task, must_match=True), digests_of=None).known
        _show_label_count("Truth", known.truth, len(files.pool))
        _show_label_count("Labelled so far", known.collected, len(files.pool))
        read_metadata(files, known)
    if options.probabilities and files.regions:
        _show_predicted_regions(files.regions, known)
    elif options.probabilities:
        _show_outputs(files, options, known)
