"""What a finished run keeps, so that it opens again without the model: its pool and its columns' places."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pyarrow.parquet as pq

from distgini.core.errors import InputError
from distgini.core.types import FEATURES
from distgini.data.dataset import Dataset
from distgini.data.earlier import Earlier
from distgini.data.reading import Choices
from distgini.methods import consensus
from distgini.pipeline import joining
from distgini.pipeline.columns import Columns, Part, Subset, from_files
from distgini.pipeline.joining import Take
from distgini.pipeline.ranking import Ranker
from distgini.storage.folder import Folder
from distgini.storage.shards import ArrowFile, Cache, digest, fingerprint
from distgini.storage.workspace import MANIFEST

LABELLED = ".distgini-labelled.parquet"
_LABELLED_COLUMNS = ["id", "row", "predicted", "confidence"]


def reading_of(pool: Dataset) -> dict[str, Any]:
    """For the manifest."""
    return {
        "paths": pool.uris,
        "content": pool.content,
        "choices": asdict(pool.choices),
        "identity": pool.identity,
    }


def reopened(run: Folder, reading: dict[str, Any], trust: bool) -> Dataset:
    choices = Choices(**reading["choices"] | {"data": tuple(reading["choices"]["data"])})
    return Dataset(reading["paths"], trust, reading["content"], choices, Earlier(run).names)


def inputs_of(run: Folder, moved: Sequence[str], trust: bool) -> Dataset | None:
    """The rows that the model saw. A run of saved outputs has none, unless they are given as `moved`."""
    manifest = run.read(MANIFEST)
    if not (paths := moved or manifest["inputs"]):
        return None
    if manifest["inputs"] and "pool" in manifest:
        return reopened(run, manifest["pool"] | {"paths": paths}, trust)
    choices = Choices(manifest.get("pool", {}).get("choices", {}).get("id"))
    with suppress(InputError):
        return Dataset(paths, trust, "inputs", choices, Earlier(run).names)
    try:
        return Dataset(paths, trust, "text", choices)
    except InputError:
        return Dataset(paths, trust, "inputs", choices)  # to raise the likelier complaint


def write_labels(stage: Path, ranker: Ranker) -> None:
    """The rows that have left the rankings."""
    if ranker.labelled and (labels := ranker.labels.collected) is not None:
        table = ranker.rows_where(lambda batch: ~batch["ranked"].to_numpy(zero_copy_only=False)).select(
            _LABELLED_COLUMNS
        )
        pq.write_table(
            table.append_column("label", [labels[table["row"].to_numpy()].astype(np.int32)]), stage / LABELLED
        )


def save_signals(ranker: Ranker, cache: Cache) -> str | None:
    """If a method has made them. Returns the file's name."""
    inputs = ranker.inputs
    if not inputs.has_shared(consensus.signals_of):
        return None
    rows = np.concatenate([part.rows for part in ranker.pool.parts])[inputs.shared(consensus.tie_order)]
    arrays = inputs.shared(consensus.signals_of).arrays() | {"rows": rows}
    file = cache.file(fingerprint("signals", digest(*map(np.ascontiguousarray, arrays.values()))))
    if not file.is_intact():
        file.save(arrays)
    return file.name


def save_layout(columns: Columns, cache: Cache) -> str | None:
    """Which shard holds which rows. Returns the file's name."""
    if not columns.inferred:
        return None
    entries, arrays = [], {}
    for number, part in enumerate(columns.parts):
        shard = part.shard
        if isinstance(shard, Subset):
            arrays[f"places {number}"], shard = shard.places, shard.shard
        if not isinstance(part.numbers, range):
            arrays[f"rows {number}"] = part.numbers
        entries.append([cast(ArrowFile, shard).name, int(part.numbers[0]), len(part.numbers)])
    file = cache.file(fingerprint("layout", entries, digest(*map(np.ascontiguousarray, arrays.values()))))
    if not file.is_intact():
        file.save(arrays, entries)
    return file.name


def parts_of(run: Folder, trust: bool) -> Sequence[Part]:
    """The shards of a run's own columns. Empty if they are gone, or the run is too old to have noted them."""
    manifest = run.read(MANIFEST)
    file = run.cache.existing(manifest.get("layout") or "")
    if (entries := file.metadata()) is not None:
        arrays, parts = file.load(), []
        for number, (name, first, count) in enumerate(entries):
            part = Part(
                replace(run.cache.existing(name), verified=True),
                arrays.get(f"rows {number}", range(first, first + count)),
                name,
            )
            places = arrays.get(f"places {number}")
            parts.append(part if places is None else part.taking(places, part.rows))
        return (
            parts if {f"{name}.arrow" for name, _, _ in entries} <= set(run.cache.location.children()) else []
        )
    with suppress(InputError):
        if manifest.get("pool", {}).get("content") == "outputs":
            saved = reopened(run, manifest["pool"], trust)
            if saved.identity == manifest["pool"]["identity"]:
                return _with_saved_embeddings(from_files(saved, None), saved, manifest, trust).parts
    return []


def _with_saved_embeddings(
    columns: Columns, saved: Dataset, manifest: dict[str, Any], trust: bool
) -> Columns:
    if not manifest.get("embeddings"):
        return columns
    vectors = Dataset(manifest["embeddings"], trust, "features", replace(saved.choices, data=()))
    return joining.joined(
        columns,
        from_files(vectors, None),
        [FEATURES],
        Take(),
        "--embeddings",
        joining.rows_of(vectors, saved),
    )
