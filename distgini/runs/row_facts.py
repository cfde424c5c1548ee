"""The metadata and true classes of a run's rows, which it stores so that neither file is needed again."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distgini.data.metadata.table import Metadata
from distgini.runs.run import Run

_METADATA, _TRUTH = ".distgini-metadata.parquet", ".distgini-truth.parquet"
_ORIGINS = b"origins"


def write(stage: Path, metadata: Metadata, truth: np.ndarray | None) -> None:
    """Write both into `stage`, the folder of unfinished results, with a line for every row of the run."""
    if metadata:
        table = pa.table(metadata.columns, metadata={_ORIGINS: json.dumps(metadata.origins)})
        texts = [field.name for field in table.schema if pa.types.is_dictionary(field.type)]
        pq.write_table(table, stage / _METADATA, use_dictionary=texts, write_statistics=False)
    if truth is not None:
        pq.write_table(pa.table({"truth": truth}), stage / _TRUTH)


def read_metadata(run: Run) -> Metadata:
    if not (run.location / _METADATA).file():
        return Metadata()
    table = run.read_table(_METADATA).unify_dictionaries()
    columns = {name: table[name].combine_chunks() for name in table.column_names}
    return Metadata(columns, tuple(json.loads(table.schema.metadata[_ORIGINS])))


def read_truth(run: Run) -> np.ndarray | None:
    return run.read_table(_TRUTH)["truth"].to_numpy() if (run.location / _TRUTH).file() else None
