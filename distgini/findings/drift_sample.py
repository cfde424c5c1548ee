"""`DriftSample`: what the drift test knows of some rows. Each night stores those that the next one needs.

A *night* is one run of `distgini nightly`. A sample is the rows with the smallest *keys*, which are hashes,
so two samples merge into a random sample of both. A `Part` is a block of the model's per-row arrays, with
each row's *pool index*, its position among all inputs. *Views* are the model's outputs for slightly altered
copies of an image.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distgini.algorithms.instability import instability
from distgini.algorithms.projection import narrowed
from distgini.algorithms.ties import tie_keys
from distgini.core.types import EMBEDDINGS, FEATURES, VIEWS, Arrays
from distgini.data.metadata.columns import concatenate_column, normalized
from distgini.data.metadata.table import Metadata
from distgini.inference.columns import Columns, Part
from distgini.runs.rows import RunRows
from distgini.runs.run import Run
from distgini.tasks.base import Predictions, Task
from distgini.tasks.regions import RegionTask, in_blocks

MOST_ROWS = 30_000
_METADATA_PREFIX = "metadata "
_KEY_SEED = 7919  # any seed but those that users pass, so that the sample is unrelated to the order of ties


def row_keys(rows: RunRows, indexes: np.ndarray) -> np.ndarray:
    """Hash the id and the content of the rows at some ascending indexes."""
    keys = tie_keys(rows.ids_of(indexes), _KEY_SEED)
    return keys if rows.digests is None else keys ^ rows.digests[indexes]


@dataclass(frozen=True)
class RowArrays:
    """Where the rows' features and views are stored, if they have any."""

    parts: Sequence[Part] = ()
    names: frozenset[str] = frozenset()  # of the arrays that the parts hold beside the outputs
    are_logits: bool = False
    # By run index, if drift is measured on those of a cheap copy, so that like is compared with like.
    predictions: Predictions | None = None

    @classmethod
    def of(cls, columns: Columns, are_logits: bool) -> "RowArrays":
        return cls(columns.parts, columns.names, are_logits)

    @property
    def _features_name(self) -> str | None:
        return next((name for name in (FEATURES, EMBEDDINGS) if name in self.names), None)

    def has_more_than(self, sample: "DriftSample") -> bool:
        """Return whether there are features or views, of which a sample knows nothing."""
        adds_features = self._features_name is not None and sample.features is None
        adds_views = VIEWS in self.names and sample.instability is None
        return adds_features or adds_views

    def _blocks(self, pool_indexes: np.ndarray) -> Iterator[tuple[np.ndarray, Arrays, np.ndarray]]:
        """Load each part that holds some of these rows.

        Yield those rows' places in `pool_indexes`, the part's arrays, and the rows' places in the arrays.
        """
        order = np.argsort(pool_indexes)
        ascending = pool_indexes[order]
        for part in self.parts:
            start, stop = np.searchsorted(ascending, [part.pool_indexes[0], part.pool_indexes[-1] + 1])
            if start == stop:
                continue
            _, in_range, in_part = np.intersect1d(
                ascending[start:stop], part.rows, assume_unique=True, return_indices=True
            )
            if len(in_range):
                yield order[start + in_range], part.shard.load(), in_part

    def read(self, pool_indexes: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return some rows' features, projected to few dimensions, and their instability, where known."""
        features_name, has_views = self._features_name, VIEWS in self.names
        if features_name is None and not has_views:
            return None, None
        places, features, instabilities = [], [], []
        for places_in_list, arrays, in_part in self._blocks(pool_indexes):
            places.append(places_in_list)
            if features_name:
                features.append(narrowed(arrays[features_name][in_part]))
            if has_views:
                outputs, views = arrays["outputs"][in_part], arrays[VIEWS][in_part]
                instabilities.append(instability(outputs, views, self.are_logits))

        def in_given_order(blocks: list[np.ndarray]) -> np.ndarray | None:
            return np.concatenate(blocks)[np.argsort(np.concatenate(places))] if blocks else None

        return in_given_order(features), in_given_order(instabilities)


def _class_lists(task: Task, predictions: Predictions) -> pa.Array:
    """Return the list of the names of each row's predicted classes."""
    keys, of_row = np.unique(predictions.key, return_inverse=True)
    titles = np.array(task.classes.titles, object)
    lists = [titles[has_class].tolist() for has_class in task.decode(keys)]
    return pa.array(lists, pa.list_(pa.string())).take(of_row)


def _region_class_lists(task: RegionTask, predictions: Predictions) -> pa.Array:
    """Return for each row the name of the class of each of its boxes or spans."""
    titles, lists = pa.array(task.classes.titles, pa.string()), [pa.array([], pa.list_(pa.string()))]
    for block in in_blocks(len(predictions)):
        regions = task.regions_of(predictions.key[block])
        offsets = np.r_[0, np.cumsum(regions.counts)].astype(np.int32)
        lists.append(pa.ListArray.from_arrays(offsets, titles.take(regions.items["class_index"].copy())))
    return pa.concat_arrays(lists)


@dataclass(frozen=True)
class DriftSample:
    """Rows in the order of their keys, which is a random one."""

    keys: np.ndarray
    confidence: np.ndarray
    group_names: np.ndarray  # of the predictions, such as the predicted class
    features: np.ndarray | None
    metadata: Metadata
    instability: np.ndarray | None = None  # NaN for the rows of nights that stored no views
    class_lists: pa.Array | None = None  # the names of each row's predicted classes, if it may have several
    has_regions: bool = False  # those lists then have an entry for each box or span

    def __len__(self) -> int:
        return len(self.keys)

    @classmethod
    def draw(cls, rows: RunRows, mask: np.ndarray, arrays: RowArrays) -> "DriftSample":
        """Sample the rows that a mask keeps."""
        indexes = np.flatnonzero(mask)
        keys = row_keys(rows, indexes)
        smallest = np.argsort(keys)[:MOST_ROWS]
        indexes = indexes[smallest]
        predictions = (rows.predictions if arrays.predictions is None else arrays.predictions)[indexes]
        features, instabilities = arrays.read(rows.pool_indexes[indexes])
        task, confidence, class_lists = rows.task, predictions.confidence, None
        if isinstance(task, RegionTask):
            class_lists = _region_class_lists(task, predictions)
            # That of a whole row mostly tells how crowded it is, so this is the confidence in one region.
            confidence = confidence ** (1 / (1 + class_lists.value_lengths().to_numpy()))
        elif not task.has_one_class_a_row:
            class_lists = _class_lists(task, predictions)
        return cls(
            keys[smallest],
            confidence.astype(np.float32),
            np.array(rows.task.group_names, object)[predictions.group],
            features,
            rows.metadata.take(indexes),
            instabilities,
            class_lists,
            task.has_regions,
        )

    def take(self, indexes: np.ndarray) -> "DriftSample":
        return DriftSample(
            self.keys[indexes],
            self.confidence[indexes],
            self.group_names[indexes],
            None if self.features is None else self.features[indexes],
            self.metadata.take(indexes),
            None if self.instability is None else self.instability[indexes],
            None if self.class_lists is None else self.class_lists.take(indexes),
            self.has_regions,
        )

    def encoded_groups(self) -> tuple[list[str], np.ndarray]:
        """Return the names of the groups that occur, and each row's index into them."""
        encoded = pa.array(self.group_names, pa.string()).dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def classes_by_row(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """Return the names in `class_lists`, and for each of its entries the name's index and the row."""
        assert self.class_lists is not None
        encoded = self.class_lists.flatten().dictionary_encode()
        rows = np.repeat(np.arange(len(self)), self.class_lists.value_lengths().to_numpy())
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy(), rows

    def is_predicted_as(self, name: str) -> np.ndarray:
        """Return the mask of the rows whose group, or one of whose classes, has a name."""
        mask = np.asarray(self.group_names == name)
        if self.class_lists is not None:
            names, codes, rows = self.classes_by_row()
            if name in names:
                mask[rows[codes == names.index(name)]] = True
        return mask

    def _instability_or_nan(self) -> np.ndarray:
        return np.full(len(self), np.nan, np.float32) if self.instability is None else self.instability

    def followed_by(self, other: "DriftSample") -> "DriftSample":
        """Put two samples end to end. The features stay only if both have the same kind."""
        if not (len(self) and len(other)):
            return self if len(self) else other
        features = None
        if self.features is not None and other.features is not None:
            has_same_width = self.features.shape[1] == other.features.shape[1]
            features = np.r_[self.features, other.features] if has_same_width else None
        instabilities = None
        if self.instability is not None or other.instability is not None:
            instabilities = np.r_[self._instability_or_nan(), other._instability_or_nan()]
        class_lists = None
        if self.class_lists is not None and other.class_lists is not None:
            class_lists = pa.concat_arrays([self.class_lists, other.class_lists])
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
            instabilities,
            class_lists,
            self.has_regions and other.has_regions,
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
        if self.instability is not None:
            columns["instability"] = self.instability
        if self.class_lists is not None:
            columns["regions" if self.has_regions else "classes"] = self.class_lists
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
        instabilities = table["instability"].to_numpy() if "instability" in table.column_names else None
        class_lists = None
        has_regions = "regions" in table.column_names
        if has_regions or "classes" in table.column_names:
            class_lists = table["regions" if has_regions else "classes"].combine_chunks()
            class_lists = class_lists.cast(pa.list_(pa.string()))
        return cls(
            keys, confidence, predicted, features, Metadata(metadata), instabilities, class_lists, has_regions
        )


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
