"""What the script of report.html is told: the queue's rows, and where the browser is to keep their labels.

A *digest* is a hash of a row's content. Saved outputs have none, so the script tells by a sample of their
predictions whether an earlier report was of the same rows; see page/earlier_reports.js.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from distgini.data.dataset import Dataset
from distgini.data.row_digests import DIGEST_COLUMN
from distgini.report.editors import editor_for
from distgini.runs.run import Run
from distgini.storage.shards import fingerprint
from distgini.tasks.single_label import SingleLabel

_SAMPLE_ROWS = 150


def _sample(run: Run, pool: Dataset) -> list[tuple[str, int, float]]:
    """Return the id, the prediction's key and the confidence of the first rows of some saved outputs."""
    task = run.task.with_rule(None)  # another threshold does not make them other rows
    sample = []
    for first, chunk in pool.chunks(_SAMPLE_ROWS):
        outputs = chunk.read().reshape(len(chunk), -1)[: _SAMPLE_ROWS - first]
        predictions = task.predict(outputs, are_logits=run.summary["outputs"] == "logits")
        pairs = zip(predictions.key.tolist(), predictions.confidence.tolist(), strict=True)
        sample += [(pool.id_of(row), key, round(share, 4)) for row, (key, share) in enumerate(pairs, first)]
        if len(sample) == _SAMPLE_ROWS:
            break
    return sample


def script_data(run: Run, pool: Dataset, queue: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """`queue` holds the columns of each row that has a card."""
    task, classes = run.task, run.summary["classes"]
    # One task's labels mean nothing to another. Releases have had only single-label, and did not name it.
    meaning = classes if task.name == SingleLabel.name else [task.name, classes]
    # Boxes and spans cannot be labelled without the rows' content, so they need no sample.
    sample = _sample(run, pool) if pool.content == "outputs" and not task.has_regions else None
    return {
        "store": f"distgini:{fingerprint(pool.uris, meaning)}",  # under which releases have kept labels
        "folder": fingerprint(run.home.uri, meaning),
        "sample": sample,
        "version": fingerprint(sample),
        "task": task.name,
        "classes": classes,
        "ids": [row["id"] for row in queue],
        "digests": [row.get(DIGEST_COLUMN, "") for row in queue],
        **editor_for(task).settings,
    }
