"""`Metadata`: a table with a line for each row of a pool."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.data.metadata import grouping
from distgini.data.metadata.grouping import Grouping
from distgini.methods.signals import MetadataFeatures

# distgini's own columns in the queue and in exports. Metadata of the same name gets a prefix there.
_RESERVED = {
    "rank", "id", "row", "score", "predicted", "predicted_name", "confidence", "runner_up", "runner_up_name",
    "runner_up_confidence", "truth", "random", "label", "correct", "distgini_id", "distgini_digest",
    "predicted_group", "doubtful", "doubtful_name", "doubtful_probability",
}  # fmt: skip


def is_reserved(name: str) -> bool:
    return name.lower() in _RESERVED


@dataclass(frozen=True)
class Metadata:
    """Each column holds numbers, times, durations or dictionary-encoded text. A missing value is null."""

    columns: dict[str, pa.Array] = field(default_factory=dict)
    # Columns that tell where a row came from. They may give its class away, so no method learns from them.
    origins: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.columns)

    def take(self, rows: np.ndarray) -> "Metadata":
        """Return the metadata of these rows, in their order."""
        indexes = pa.array(rows, pa.int64())
        return replace(self, columns={name: column.take(indexes) for name, column in self.columns.items()})

    def texts(self, row: int) -> list[tuple[str, str]]:
        """Return the name and the value of each column that is not missing in a row."""
        values = ((name, column[row].as_py()) for name, column in self.columns.items())
        return [
            (name, f"{value:.6g}" if isinstance(value, float) else str(value))
            for name, value in values
            if value is not None
        ]

    def appended_to(self, table: pa.Table) -> pa.Table:
        """Add the columns to a table of the same rows, under names that the table does not use."""
        for name, column in self.columns.items():
            while is_reserved(name) or name in table.column_names:
                name = f"metadata_{name}"
            is_text = pa.types.is_dictionary(column.type)
            table = table.append_column(name, pc.cast(column, pa.string()) if is_text else column)
        return table

    @cached_property
    def groupings(self) -> dict[str, Grouping]:
        """The slices of each column. Columns that are like ids have none."""
        grouped = ((name, grouping.group_rows(name, column)) for name, column in self.columns.items())
        return {name: slices for name, slices in grouped if slices}

    def features(self) -> MetadataFeatures | None:
        """Return what the method `adaptive` may learn from, or None if there is nothing."""
        names = [
            name
            for name, slices in sorted(self.groupings.items())
            if name not in self.origins and len(slices.titles) > 1
        ]
        if not names:
            return None
        features = [grouping.feature_codes(self.columns[name], self.groupings[name]) for name in names]
        codes, are_ordered = zip(*features, strict=True)
        return MetadataFeatures(np.stack(codes, axis=1), np.array(are_ordered))
