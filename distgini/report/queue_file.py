"""The queue on disk: a CSV file for people, who may edit it, and a Parquet copy for programs."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from distgini.core import text
from distgini.core.errors import reading
from distgini.data.classes import Classes
from distgini.storage.folder import Folder
from distgini.storage.shards import digest

NAMES = ("queue.csv", "queue.parquet")


def write_csv(path: Path, queue: pa.Table, classes: Classes, shown: Mapping[str, Sequence[str]]) -> None:
    """With an empty `label` column, so that the file, once filled in, can be given to --labels."""
    columns: dict[str, Sequence[Any]] = {}
    named = classes.titles != [str(index) for index in range(classes.count)]
    for name, values in queue.to_pydict().items():
        columns[name] = values
        if name in ("predicted", "runner_up") and named:
            columns[f"{name}_name"] = [classes.names[value] for value in values]
    columns |= shown
    columns["label"] = [""] * len(queue)
    text.write_csv(path, list(columns), zip(*columns.values(), strict=True))


def write(folder: Path, queue: pa.Table, classes: Classes, texts: Sequence[str]) -> None:
    queue = queue.drop_columns("truth")
    write_csv(folder / NAMES[0], queue, classes, {"text": texts} if texts else {})
    pq.write_table(queue, folder / NAMES[1])


def read(run: Folder) -> pa.Table:
    with reading(run.location / NAMES[1], "a queue"), (run.location / NAMES[1]).open() as stream:
        return pq.ParquetFile(stream).read()


def image_name(entry: dict[str, Any]) -> str:
    """Sorts by rank, and is safe whatever the id holds. The hash keeps two exports' images apart."""
    hint = re.sub(r"[^A-Za-z0-9]+", "-", entry["id"]).strip("-")[-40:]
    return f"{entry['rank']:06d}-{hint}-{digest(entry['id'].encode())[:6]}"
