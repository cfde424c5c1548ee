"""The per-row arrays that a run keeps in its cache for the labelling server: the layout and the signals.

A model's outputs are cached in *shards*, which are blocks of rows. A `Part` is a shard with each row's *pool
index*, its position among all inputs, and the *layout* lists a run's parts. The *signals* are the per-row
evidence of a mistake that the method `consensus` computes.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from distgini.algorithms.class_calibration import Decisions
from distgini.algorithms.class_model import Candidates
from distgini.core.errors import InputError
from distgini.core.types import FEATURES, Arrays
from distgini.data import row_matching
from distgini.data.dataset import Dataset
from distgini.inference import joining
from distgini.inference.columns import Columns, Part, Subset, from_files
from distgini.inference.joining import ColumnSelector
from distgini.methods.signals import Signals
from distgini.runs.file_names import reopen_pool
from distgini.runs.run import Run
from distgini.storage.location import File
from distgini.storage.shards import ArrowFile, Cache, cache_key, digest
from distgini.tasks.base import Predictions


def _save(cache: Cache, kind: str, arrays: Arrays, metadata: object = ()) -> str:
    """Save arrays under a name that follows from their content, and return that name."""
    content_digest = digest(*map(np.ascontiguousarray, arrays.values()))
    file = cache.file(cache_key(kind, metadata, content_digest))
    if not file.is_intact():
        file.save(arrays, metadata)
    return file.name


def save_signals(signals: Signals, pool_indexes: np.ndarray, cache: Cache) -> str:
    """Save the signals of the rows `pool_indexes`, and return the file's name."""
    arrays = {
        "doubt": signals.error_probability,
        "evidence": signals.evidence,
    }
    if signals.candidates:
        arrays["candidates"] = signals.candidates.classes
        arrays["candidate logits"] = signals.candidates.logits
        arrays["classifier weights"] = signals.classifier_weights
    if signals.decisions:
        arrays |= signals.decisions.as_arrays()
    return _save(cache, "signals", arrays | {"rows": pool_indexes})


def load_signals(run: Run, predictions: Predictions) -> Signals | None:
    """Return the run's signals in the pool's order, as `predictions` are, or None if it stored none."""
    file = run.folder.cache.existing(run.manifest.signals or "")
    if not file.is_intact():
        return None
    arrays = file.load()
    order = np.argsort(arrays["rows"])
    signals = Signals(predictions, arrays["doubt"][order], arrays["evidence"][order])
    if "candidates" not in arrays:
        return replace(signals, decisions=Decisions.from_arrays(arrays, order))
    candidates = Candidates(arrays["candidates"], arrays["candidate logits"])[order]
    return replace(signals, candidates=candidates, classifier_weights=arrays["classifier weights"])


def save_layout(columns: Columns, cache: Cache) -> str | None:
    """Save which shard holds which rows. Return the file's name, or None for saved outputs."""
    if not columns.is_cached:
        return None
    entries = []  # each shard's name, its first row's pool index, and its number of rows
    arrays = {}  # only for a part that is not a whole shard, or whose rows have gaps
    for index, part in enumerate(columns.parts):
        shard = part.shard
        if isinstance(shard, Subset):
            arrays[f"places {index}"] = shard.shard_indexes
            shard = shard.shard
        if not isinstance(part.pool_indexes, range):
            arrays[f"rows {index}"] = part.pool_indexes
        entries.append([cast(ArrowFile, shard).name, int(part.pool_indexes[0]), len(part.pool_indexes)])
    return _save(cache, "layout", arrays, entries)


def load_inferred_parts(run: Run) -> Sequence[Part]:
    """Return the shards of a run with a model. It is empty if they are gone, or the run has no layout."""
    cache = run.folder.cache
    layout = cache.existing(run.manifest.layout or "")
    entries = layout.metadata() or []
    shard_files = {f"{name}.arrow" for name, _, _ in entries}
    if not shard_files or not shard_files.issubset(cache.location.children()):
        return []
    arrays = layout.load()
    parts = []
    for index, (name, first, count) in enumerate(entries):
        pool_indexes = arrays.get(f"rows {index}", range(first, first + count))
        part = Part(replace(cache.existing(name), verified=True), pool_indexes, name)
        shard_indexes = arrays.get(f"places {index}")
        parts.append(part if shard_indexes is None else part.select(shard_indexes, part.rows))
    return parts


def load_saved_parts(run: Run, trust: bool) -> tuple[Sequence[Part], list[File]]:
    """Return the parts of a run of saved outputs, and their files. Both are empty if those have changed."""
    if run.manifest.layout:  # they were copied to the cache
        return load_inferred_parts(run), []
    if not run.manifest.pool or run.manifest.pool.content != "outputs":
        return [], []
    with suppress(InputError):
        outputs = reopen_pool(run, trust)
        if outputs.file_identity != run.manifest.pool.identity:
            return [], []
        columns = from_files(outputs, None)
        if not run.manifest.embeddings:
            return columns.parts, outputs.files
        choices = replace(outputs.choices, data=())
        vectors = Dataset(run.manifest.embeddings, trust, "features", choices, cache=run.folder.cache)
        rows = row_matching.align_rows(vectors, outputs)
        columns = joining.join_columns(
            columns, from_files(vectors, None), [FEATURES], ColumnSelector(), "--embeddings", rows
        )
        return columns.parts, outputs.files + vectors.files
    return [], []
