"""The rows that report.html shows outside its queue: of groups of mistakes, of a drift, and of a new model.

All rows go by *pool index*, their position among all inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from distgini.algorithms.groups import Group
from distgini.core.types import Runner
from distgini.data.dataset import Dataset
from distgini.data.previews import Preview, read_previews
from distgini.findings.rows import FreshRows
from distgini.labels.known import labels_or_truth
from distgini.report import cards, drift_examples, model_examples
from distgini.report.editors import editor_for
from distgini.report.region_drawing import side_by_side


@dataclass(frozen=True)
class ExampleRows:
    groups: list[dict[str, Any]]  # as the template takes them
    drifted: list[drift_examples.Example]
    changed: list[model_examples.ChangedRow]
    previews_of_changed: dict[int, Preview]


def _keys_and_labels(rows: FreshRows, pool_indexes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    run_indexes, labels = rows.run_indexes(pool_indexes), labels_or_truth(rows.collected, rows.truth)
    assert labels is not None  # or there would be no mistakes
    return rows.predictions.key[run_indexes], labels[run_indexes]


def gather(
    stage: Path,
    rows: FreshRows,
    pool: Dataset,
    runner: Runner,
    groups: Sequence[Group],
    drifted_rows: np.ndarray,
) -> ExampleRows:
    """Read the rows, and store those of a drift in `stage`, the folder of a run's unfinished results."""
    task, editor = rows.task, editor_for(rows.task)
    drifted_rows = drifted_rows[: drift_examples.MOST_EXAMPLES]
    changed = model_examples.read(stage, pool)
    plain: dict[int, Preview] = {}
    if pool.content != "outputs":  # saved outputs have nothing to show
        changed_rows = np.array([one.row for one in changed if one.row >= 0], int)
        wanted = np.r_[cards.example_rows(groups), drifted_rows, changed_rows]
        plain |= read_previews(pool, wanted, editor.sides.example, runner)
    keys = rows.predictions.key[rows.run_indexes(np.array(list(plain), int))].tolist()
    previews = {row: editor.illustrated(plain[row], key) for row, key in zip(plain, keys, strict=True)}

    if drifted := drifted_rows.tolist():
        drift_examples.write(stage, list(map(pool.id_of, drifted)), list(map(previews.get, drifted)))
    previews_of_changed = {one.row: previews[one.row] for one in changed if one.row in previews}
    for one in changed:
        key_before = task.parse_label(one.regions_before) if one.regions_before else None
        if key_before is not None and one.row in plain:
            before = editor.illustrated(plain[one.row], key_before)
            previews_of_changed[one.row] = side_by_side(before, previews[one.row])
    described = cards.groups(groups, task, previews, pool.id_of, partial(_keys_and_labels, rows))
    return ExampleRows(described, drift_examples.read(stage), changed, previews_of_changed)
