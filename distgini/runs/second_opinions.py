"""What other classifiers predict where any differs from the model, which a run keeps for the labelling page.

On every other row, each of these *second opinions* predicts what the model does. A row's *pool index* is its
position among all inputs.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distgini.runs.run import Run
from distgini.tasks.base import Predictions

_FILE = ".distgini-opinions.parquet"
_FIELDS = ("confidence", "group", "key")


def write(stage: Path, pool_indexes: np.ndarray, opinions: Iterable[Predictions]) -> None:
    """Write each opinion's predictions of these rows into `stage`, the folder of unfinished results."""
    columns = {"row": pool_indexes}
    for number, predictions in enumerate(opinions):
        columns |= {f"{name} {number}": getattr(predictions, name) for name in _FIELDS}
    pq.write_table(pa.table(columns), stage / _FILE)


def read(run: Run) -> tuple[np.ndarray, list[Predictions]]:
    """Return the pool indexes, and each opinion's predictions of them. A run may have no opinion."""
    if not (run.location / _FILE).file():
        return np.empty(0, int), []
    table = run.read_table(_FILE)
    opinions = [
        Predictions(**{name: table[f"{name} {number}"].to_numpy() for name in _FIELDS})
        for number in range(table.num_columns // len(_FIELDS))
    ]
    return table["row"].to_numpy(), opinions
