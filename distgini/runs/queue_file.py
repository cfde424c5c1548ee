"""The queue of rows to label: a CSV file for people, who may edit it, and a Parquet copy for programs."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from distgini.core import text
from distgini.data.metadata.table import Metadata
from distgini.data.row_digests import DIGEST_COLUMN, format_digest
from distgini.runs import region_entries
from distgini.runs.run import QUEUE_CSV, QUEUE_PARQUET
from distgini.storage.shards import digest
from distgini.tasks.base import Task
from distgini.tasks.regions import RegionTask


def readable_columns(queue: pa.Table, task: Task, texts: Sequence[str]) -> dict[str, list[str]]:
    """Return what people get in place of the numbers that only the task can interpret."""
    if task.has_one_class_a_row:
        return {}
    predictions, group_names = task.predictions_in(queue), task.group_names
    groups = {"predicted_group": [group_names[group] for group in predictions.group.tolist()]}
    if isinstance(task, RegionTask):
        return groups | {"predicted": region_entries.as_cells(task, predictions.key, texts)}
    return groups | {"predicted": task.describe_predictions(predictions)}


def write_csv(path: Path, queue: pa.Table, task: Task, shown: Mapping[str, Sequence[str]]) -> None:
    """Write the queue with the extra columns `shown`, and an empty `label` column for people to fill in."""
    columns: dict[str, Sequence[Any]] = {}
    readable = readable_columns(queue, task, shown.get("text", ()))
    for name, values in queue.to_pydict().items():
        columns[name] = readable.get(name, values)
        words = task.describe_column(name, values)
        if words is not None:
            columns[f"{name}_name"] = words
    digests = columns.pop(DIGEST_COLUMN, None)
    # A column of the metadata gives up its name to one that is shown.
    columns = {f"metadata_{name}" if name in shown else name: values for name, values in columns.items()}
    columns.update(shown)
    if digests is not None:
        columns[DIGEST_COLUMN] = digests
    columns["label"] = [""] * len(queue)
    text.write_csv(path, list(columns), zip(*columns.values(), strict=True))


def with_digests(queue: pa.Table, digests: Iterable[int]) -> pa.Table:
    """Add the hash of each row's content, which stays with its label wherever the table is copied."""
    queue = queue.drop_columns([name for name in queue.column_names if name == DIGEST_COLUMN])
    return queue.append_column(DIGEST_COLUMN, pa.array(map(format_digest, digests), pa.string()))


def write(folder: Path, queue: pa.Table, task: Task, texts: Sequence[str], metadata: Metadata) -> None:
    """Write both files. `texts` may be empty, and `metadata` is that of the queue's rows."""
    queue = queue.drop_columns(["truth", "is_mistake"])  # whoever labels the queue must not see them
    queue = metadata.appended_to(queue)
    write_csv(folder / QUEUE_CSV, queue, task, {"text": texts} if texts else {})
    pq.write_table(queue, folder / QUEUE_PARQUET)


def image_name(entry: dict[str, Any]) -> str:
    """Return a file name that sorts by rank and is safe for any id. Its hash keeps exports apart."""
    hint = re.sub(r"[^A-Za-z0-9]+", "-", entry["id"]).strip("-")[-40:]
    return f"{entry['rank']:06d}-{hint}-{digest(entry['id'].encode())[:6]}"
