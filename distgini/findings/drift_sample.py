"""`DriftSample`: what the drift test knows of some rows. Each night stores those that the next one needs.

A *night* is one run of `distgini nightly`. A sample is the rows with the smallest *keys*, which are hashes,
so two samples merge into a random sample of both. A `Part` is a block of the model's per-row arrays, with
each row's *pool index*, its position among all inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distgini.algorithms.projection import narrowed
from distgini.algorithms.ties import tie_keys
from distgini.core.types import EMBEDDINGS, FEATURES
from distgini.data.metadata.columns import concatenate_column, normalized
from distgini.data.metadata.table import Metadata
from distgini.inference.columns import Columns, Part
from distgini.runs.rows import RunRows
from distgini.runs.run import Run

MOST_ROWS = 30_000
_METADATA_PREFIX = "metadata "
_KEY_SEED = 7919  # any seed but those that users pass, so that the sample is unrelated to the order of ties


def row_keys(rows: RunRows) -> np.ndarray:
    """Hash each row's id and content."""
    keys = tie_keys(rows.ids, _KEY_SEED)
    return keys if rows.digests is None else keys ^ rows.digests


@dataclass(frozen=True)
class RowArrays:
    """Where the rows' features and views are stored. `parts` is empty if there are none."""

    parts: Sequence[Part] = ()
    are_logits: bool = False

    @classmethod
    def of(cls, columns: Columns, are_logits: bool) -> "RowArrays":
        return cls(columns.parts if columns.names & {FEATURES, EMBEDDINGS} else (), are_logits)


def _gather_features(parts: Sequence[Part], pool_indexes: np.ndarray) -> np.ndarray | None:
    """Return some rows' features in the order given, projected to few dimensions, or None without any."""
    order = np.argsort(pool_indexes)
    ascending = pool_indexes[order]
    features = None
    for part in parts:
        start, stop = np.searchsorted(ascending, [part.pool_indexes[0], part.pool_indexes[-1] + 1])
        _, in_range, in_part = np.intersect1d(
            ascending[start:stop], part.rows, assume_unique=True, return_indices=True
        )
        if not len(in_range):
            continue
        arrays = part.shard.load()
        vectors = arrays.get(FEATURES, arrays.get(EMBEDDINGS))
        if vectors is None:
            return None
        vectors = narrowed(vectors[in_part])
        if features is None:
            features = np.empty((len(pool_indexes), vectors.shape[1]), np.float32)
        features[order[start + in_range]] = vectors
    return features


@dataclass(frozen=True)
class DriftSample:
    """Rows in the order of their keys, which is a random one."""

    keys: np.ndarray
    confidence: np.ndarray
    group_names: np.ndarray  # of the predictions, such as the predicted class
    features: np.ndarray | None
    metadata: Metadata

    def __len__(self) -> int:
        return len(self.keys)

    @classmethod
    def draw(cls, rows: RunRows, keys: np.ndarray, mask: np.ndarray, parts: Sequence[Part]) -> "DriftSample":
        """Sample the rows that a mask keeps. `parts` may hold features."""
        indexes = np.flatnonzero(mask)
        indexes = indexes[np.argsort(keys[indexes])[:MOST_ROWS]]
        predictions = rows.predictions[indexes]
        return cls(
            keys[indexes],
            predictions.confidence.astype(np.float32),
            np.array(rows.task.group_names, object)[predictions.group],
            _gather_features(parts, rows.pool_indexes[indexes]),
            rows.metadata.take(indexes),
        )

    def take(self, indexes: np.ndarray) -> "DriftSample":
        return DriftSample(
            self.keys[indexes],
            self.confidence[indexes],
            self.group_names[indexes],
            None if self.features is None else self.features[indexes],
            self.metadata.take(indexes),
        )

    def followed_by(self, other: "DriftSample") -> "DriftSample":
        """Put two samples end to end. The features stay only if both have the same kind."""
        if not (len(self) and len(other)):
            return self if len(self) else other
        features = None
        if self.features is not None and other.features is not None:
            has_same_width = self.features.shape[1] == other.features.shape[1]
            features = np.r_[self.features, other.features] if has_same_width else None
        columns = {
            name: concatenate_column([self.metadata.columns.get(name, len(self)), column])
            for name, column in other.metadata.columns.items()
        }
        return DriftSample(
            np.r_[self.keys, other.keys],
            np.r_[self.confidence, other.confidence],
            np.r_[self.group_names, other.group_names],
            features,
            replace(other.metadata, columns=columns),
        )

    def merged_with(self, other: "DriftSample") -> "DriftSample":
        """Return a random sample of the rows of both."""
        both = self.followed_by(other)
        return both.take(np.argsort(both.keys, kind="stable")[:MOST_ROWS])

    def to_table(self) -> pa.Table:
        columns = {
            "key": pa.array(self.keys, pa.uint64()),
            "confidence": self.confidence,
            "predicted": pa.array(self.group_names, pa.string()),
        }
        if self.features is not None:
            columns["features"] = pa.FixedSizeListArray.from_arrays(
                self.features.ravel(), self.features.shape[1]
            )
        for name, column in self.metadata.columns.items():
            is_text = pa.types.is_dictionary(column.type)
            columns[_METADATA_PREFIX + name] = column.cast(pa.string()) if is_text else column
        return pa.table(columns)

    @classmethod
    def from_table(cls, table: pa.Table) -> "DriftSample":
        features = None
        if "features" in table.column_names and len(table):
            features = table["features"].combine_chunks().flatten().to_numpy().reshape(len(table), -1)
        metadata = {
            name.removeprefix(_METADATA_PREFIX): normalized(table[name].combine_chunks())
            for name in table.column_names
            if name.startswith(_METADATA_PREFIX)
        }
        keys, confidence, predicted = (table[name].to_numpy() for name in ("key", "confidence", "predicted"))
        return cls(keys, confidence, predicted, features, Metadata(metadata))


NO_ROWS = DriftSample(np.empty(0, np.uint64), np.empty(0, np.float32), np.empty(0, object), None, Metadata())


def _file_name(role: str) -> str:
    return f".distgini-drift-{role}.parquet"


def write_samples(stage: Path, samples: dict[str, DriftSample]) -> None:
    """Write each sample, by its role such as "healthy", into the folder of a night's unfinished results."""
    for role, sample in samples.items():
        if len(sample):
            pq.write_table(sample.to_table(), stage / _file_name(role))


def read_sample(night: Run, role: str) -> DriftSample:
    if not (night.location / _file_name(role)).file():
        return NO_ROWS
    return DriftSample.from_table(night.read_table(_file_name(role)))
