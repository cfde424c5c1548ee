"""`distgini inspect`: how a run would read its files. It starts no Ray and loads no model."""

import math
import sys
from collections import Counter
from contextlib import redirect_stderr
from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import model_validator

from distgini.algorithms.outputs import class_count
from distgini.core import console, limits
from distgini.core.errors import format_list, format_shape
from distgini.core.types import UNKNOWN
from distgini.data.arrays import ENCODED
from distgini.data.chunks import RowFiles
from distgini.data.dataset import Dataset
from distgini.data.schema.classes import MISSING, Classes, normalize_name
from distgini.execution.local import LocalRunner
from distgini.inference import checks, joining, output_kind
from distgini.inference.columns import from_files
from distgini.labels.checks import warn_about_truth
from distgini.labels.known import KnownLabels
from distgini.options.base import option
from distgini.options.ranking import QueueOptions
from distgini.options.values import FilePath
from distgini.workflows.steps import opinions
from distgini.workflows.steps.inputs import Inputs

_SHARDS_LOOKED_AT = 8


class InspectOptions(QueueOptions):
    out: FilePath = option(
        "run", "PATH", "The folder of the run, whose earlier ids are kept. Nothing is written."
    )

    @model_validator(mode="after")
    def _has_rows(self) -> Self:
        if bool(self.probabilities) == bool(self.inputs):
            raise ValueError("Give --inputs, or saved outputs as --probabilities.")
        return self


def _describe_row(rows: Dataset) -> str:
    if rows.content in ("text", "records"):
        return "a text" if rows.content == "text" else "a record"
    shapes = dict.fromkeys(
        "an image file"
        if source.data.dtype == ENCODED
        else f"{format_shape(source.data.shape[1:])} {source.data.dtype}"
        for source in rows.sources
    )
    return format_list(shapes, 3)


def _show_rows(title: str, rows: Dataset) -> None:
    console.show(
        f"{title}: {console.pluralize(len(rows), 'row')} in {console.pluralize(len(rows.files), 'file')}, "
        f"each {_describe_row(rows)}"
    )
    console.show(
        "  ids: "
        f"{', '.join(rows.ids(np.arange(min(len(rows), 3))).to_pylist())}{', …' if len(rows) > 3 else ''}"
    )
    for files, _, schema in rows.schemas:
        if str(schema):
            console.show(f"  {files}: {schema}")


def _classes(inputs: Inputs) -> Classes | None:
    """Return the classes, or None if only the loaded model could tell."""
    first, model = inputs.pool.sources[0], inputs.model_file
    if inputs.pool.content == "outputs":
        return inputs.name_classes(class_count(math.prod(first.data.shape[1:])))
    names = inputs.options.classes or (model.class_names if model else ()) or first.class_names
    return inputs.name_classes(len(names)) if names else None


def _classes_in_labels(inputs: Inputs) -> Classes:
    """Make up classes that fit all labels, for a model whose own are not known before it is loaded."""
    words = {normalize_name(word) for word in inputs.distinct_labels()} - set(MISSING)
    if not words and isinstance(inputs.pool.sources[0].data, RowFiles):
        words = {file.name.rpartition("/")[0].rpartition("/")[2] for file in inputs.pool.input_files} - {""}
    widths = [file.values.shape[1] for file in inputs.all_label_files if file.values.ndim > 1]
    label_columns = (source.role_columns.get("labels") for source in inputs.pool.sources)
    widths += [column.shape[-1] for column in label_columns if column and column.shape[1:]]
    if all(word.isdecimal() for word in words):
        return Classes(max(widths) if max(widths, default=1) > 1 else limits.CLASSES)
    return Classes(len(words), tuple(sorted(words)))


def _show_outputs(inputs: Inputs, known: KnownLabels) -> None:
    all_columns = from_files(inputs.pool, None)
    columns = replace(all_columns, parts=all_columns.parts[:_SHARDS_LOOKED_AT])
    logits = output_kind.are_logits(columns, LocalRunner(), inputs.options.outputs)
    extent = f", by the first {len(columns):,} rows" if len(columns) < len(all_columns) else ""
    console.show(f"Outputs: {'logits' if logits else 'probabilities'}{extent}")
    predicted = np.concatenate(
        [output_kind.predictions(logits, shard)["predicted"] for shard in columns.shards]
    )
    checks.warn_about_predictions(np.bincount(predicted, minlength=2), all_columns.width)
    if known.truth is not None:
        pairs = Counter(
            pair
            for pair in zip(known.truth[: len(predicted)].tolist(), predicted.tolist(), strict=True)
            if pair[0] != UNKNOWN
        )
        warn_about_truth(pairs, known.classes)


def _read_labels(inputs: Inputs, classes: Classes) -> KnownLabels:
    known, store = inputs.read_truth_and_train(classes), inputs.label_store
    collected = store.merge(store.match(inputs.pool, classes), inputs.pool, classes, must_match=True)
    inputs.note_counts("labels", collected.counts if collected else [])
    return replace(known, collected=collected.classes if collected else None)


def run(options: InspectOptions) -> None:
    inputs = Inputs(options, wants_train=True)
    for title, rows in (
        ("Pool", inputs.pool),
        ("Embeddings", inputs.embeddings),
        ("Training rows", inputs.train),
    ):
        if rows:
            _show_rows(title, rows)
    if model := inputs.model_file:
        _ = inputs.model_spec  # which checks the rows against the model
        takes = f", takes {format_shape(model.input_shape)}" if model.input_shape else ""
        console.show(
            f"Model: {model} "
            f"({model.backend}{takes}{f', revision {model.revision}' if model.revision else ''})"
        )
    for path in options.second_opinion:
        if (opinion := opinions.second_opinion(path, inputs)).spec is None:
            _show_rows("Second opinion", opinion.rows)
            joining.align_rows(opinion.rows, inputs.pool)
    classes = _classes(inputs)
    console.show(
        "Classes: "
        f"{f'{classes.count:,}: {format_list(classes.titles)}' if classes else 'as many as the model gives'}"
    )
    with redirect_stderr(sys.stdout):
        known = _read_labels(inputs, classes or _classes_in_labels(inputs))
    for title, labels in (("Truth", known.truth), ("Labelled so far", known.collected)):
        console.show(
            f"{title}: {0 if labels is None else np.sum(labels != UNKNOWN):,} of "
            f"{console.pluralize(len(inputs.pool), 'row')}"
        )
    with redirect_stderr(sys.stdout):
        inputs.read_metadata(known)
    if options.probabilities:
        _show_outputs(inputs, known)
