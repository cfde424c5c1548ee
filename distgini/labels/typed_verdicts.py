"""The words "right" and "wrong" in the `label` column of a table that distgini wrote.

For boxes and spans, such a table lists each row's predicted regions under `predicted`. The word is a verdict
on those. So it keeps its meaning wherever the table is copied, and lapses when the prediction changes.
"""

import json
import re
from collections.abc import Sequence

import numpy as np

from distgini.tasks.region_text import RIGHT, WRONG

_LIST_OF_REGIONS = re.compile(r'\[(\{"class": .*\})?\]')


def verdict_in(cell: object) -> str | None:
    """Return the verdict that a cell or a caller's value says, if it is one."""
    word = str(cell).strip().lower() if isinstance(cell, str | bool | np.bool_) else ""
    return {RIGHT: RIGHT, WRONG: WRONG, "true": RIGHT, "false": WRONG}.get(word)


def with_predictions(labels: np.ndarray, predicted: Sequence[str | None]) -> np.ndarray:
    """Return (n,) cells of labels, in which each verdict quotes the regions that are predicted beside it."""
    if labels.ndim != 1:
        return labels
    verdicts = {
        row: f'{{"verdict": {json.dumps(verdict)}, "predicted": {regions}}}'
        for row, (cell, regions) in enumerate(zip(labels.tolist(), predicted, strict=True))
        if (verdict := verdict_in(cell)) and _LIST_OF_REGIONS.fullmatch(regions or "")
    }
    if not verdicts:
        return labels
    labels = labels.astype(object)
    labels[list(verdicts)] = list(verdicts.values())
    return labels
