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
from distgini.commands import opinions
from distgini.commands.inputs import Inputs
from distgini.commands.options import FilePath, QueueOptions, option
from distgini.core import console, limits
from distgini.core.errors import dimensions, listing
from distgini.core.types import UNKNOWN
from distgini.data.arrays import ENCODED
from distgini.data.chunks import RowFiles
from distgini.data.classes import MISSING, Classes, folded
from distgini.data.dataset import Dataset
from distgini.data.labels import Labels
from distgini.execution.local import LocalRunner
from distgini.pipeline import checks, joining, scoring
from distgini.pipeline.columns import from_files
from distgini.storage.folder import Folder
from distgini.storage.location import Location
from distgini.storage.workspace import Workspace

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


def _row(rows: Dataset) -> str:
    if rows.content in ("text", "records"):
        return "a text" if rows.content == "text" else "a record"
    shapes = dict.fromkeys(
        "an image file" if one.data.dtype == ENCODED else f"{dimensions(one.data.shape[1:])} {one.data.dtype}"
        for one in rows.sources
    )
    return listing(shapes, 3)


def _show_rows(title: str, rows: Dataset) -> None:
    console.show(
        f"{title}: {console.counted(len(rows), 'row')} in {console.counted(len(rows.files), 'file')}, "
        f"each {_row(rows)}"
    )
    console.show(
        "  ids: "
        f"{', '.join(rows.ids(np.arange(min(len(rows), 3))).to_pylist())}{', …' if len(rows) > 3 else ''}"
    )
    for files, _, reading in rows.readings:
        if str(reading):
            console.show(f"  {files}: {reading}")


def _classes(inputs: Inputs) -> Classes | None:
    """None where only the loaded model could tell."""
    first, model = inputs.pool.sources[0], inputs.model_file
    if inputs.pool.content == "outputs":
        return inputs.classes(class_count(math.prod(first.data.shape[1:])))
    names = inputs.options.classes or (model.class_names if model else ()) or first.class_names
    return inputs.classes(len(names)) if names else None


def _classes_in_labels(inputs: Inputs) -> Classes:
    words = {folded(word) for word in inputs.label_words()} - set(MISSING)
    if not words and isinstance(inputs.pool.sources[0].data, RowFiles):
        words = {
            name.rpartition("/")[0].rpartition("/")[2] for name in (one.name for one in inputs.pool.found)
        } - {""}
    widths = [one.values.shape[1] for one in inputs.all_label_files if one.values.ndim > 1]
    widths += [
        source.sides["labels"].shape[-1]
        for source in inputs.pool.sources
        if "labels" in source.sides and source.sides["labels"].shape[1:]
    ]
    if all(word.isdecimal() for word in words):
        return Classes(max(widths) if max(widths, default=1) > 1 else limits.CLASSES)
    return Classes(len(words), tuple(sorted(words)))


def _show_outputs(inputs: Inputs, known: Labels) -> None:
    whole = from_files(inputs.pool, None)
    columns = replace(whole, parts=whole.parts[:_SHARDS_LOOKED_AT])
    logits = scoring.are_logits(columns, LocalRunner(), inputs.options.outputs)
    extent = f", by the first {len(columns):,} rows" if len(columns) < len(whole) else ""
    console.show(f"Outputs: {'logits' if logits else 'probabilities'}{extent}")
    predicted = np.concatenate([scoring.predictions(logits, shard)["predicted"] for shard in columns.shards])
    checks.of_predictions(np.bincount(predicted, minlength=2), whole.width)
    if known.truth is not None:
        pairs = Counter(
            pair
            for pair in zip(known.truth[: len(predicted)].tolist(), predicted.tolist(), strict=True)
            if pair[0] != UNKNOWN
        )
        checks.of_truth(pairs, known.classes)


def run(options: InspectOptions) -> None:
    out = Location.parse(options.out)
    inputs = Inputs(options, Workspace(out).latest() or Folder(out, "prioritize").latest(), wants_train=True)
    for title, rows in (
        ("Pool", inputs.pool),
        ("Embeddings", inputs.embeddings),
        ("Training rows", inputs.train),
    ):
        if rows:
            _show_rows(title, rows)
    if model := inputs.model_file:
        options.model_spec(model, inputs.datasets)
        takes = f", takes {dimensions(model.input_shape)}" if model.input_shape else ""
        console.show(
            f"Model: {model} "
            f"({model.backend}{takes}{f', revision {model.revision}' if model.revision else ''})"
        )
    for path in options.second_opinion:
        if isinstance(saved := opinions.second_opinion(path, inputs).source, Dataset):
            _show_rows("Second opinion", saved)
            joining.rows_of(saved, inputs.pool)
    classes = _classes(inputs)
    console.show(
        "Classes: "
        f"{f'{classes.count:,}: {listing(classes.titles)}' if classes else 'as many as the model gives'}"
    )
    with redirect_stderr(sys.stdout):
        known = inputs.labels_for(classes or _classes_in_labels(inputs))
    for title, own in (("Truth", known.truth), ("Labelled so far", known.collected)):
        console.show(
            f"{title}: {0 if own is None else np.sum(own != UNKNOWN):,} of "
            f"{console.counted(len(inputs.pool), 'row')}"
        )
    if options.probabilities:
        _show_outputs(inputs, known)
