"""What changed between two *nights*, runs of `distgini nightly`: their rows, queues, scores and classes."""

from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.data.dataset import Dataset
from distgini.runs.run import Run
from distgini.runs.summary import Changes, Summary
from distgini.storage.shards import Cache, cache_key, digest


def save_id_hashes(pool: Dataset, cache: Cache) -> str:
    """Save the hashes of the pool's ids for the next night to compare with. Return the file's name."""
    hashes = pool.all_tie_keys(0)
    file = cache.file(cache_key("id hashes", digest(hashes)))
    if not file.is_intact():
        file.save({"keys": hashes})
    return file.name


def _load_id_hashes(run: Run) -> np.ndarray | None:
    file = run.folder.cache.existing(run.manifest.id_hashes or "")
    return file.load()["keys"] if file.is_intact() else None


def _count_common(old: np.ndarray, new: np.ndarray) -> int:
    """Count the values that two arrays of distinct values share."""
    # A pool mostly grows at its end, and then only what follows the equal start needs to be sorted.
    n_compared = min(len(old), len(new))
    differs = old[:n_compared] != new[:n_compared]
    if not differs.any():
        return n_compared
    n_common = int(differs.argmax())
    old, new = np.sort(old[n_common:]), np.sort(new[n_common:])
    for block in np.array_split(new, len(new) // 2**17 + 1):  # in blocks, so that memory stays small
        positions = np.searchsorted(old, block).clip(max=len(old) - 1)
        n_common += int(np.sum(old[positions] == block))
    return n_common


def class_shares(summary: Summary) -> dict[str, float]:
    """Return each class's share of the rows or, for boxes and spans, of those."""
    total = max(sum(summary["predicted"]), 1) if summary.get("regions") else summary["rows"]
    return {name: count / total for name, count in zip(summary["classes"], summary["predicted"], strict=True)}


def _class_share_shifts(before: Summary, now: Summary) -> np.ndarray | None:
    """Return the change in the share of each of tonight's classes, or None if the classes differ."""
    if sorted(before["classes"]) != sorted(now["classes"]):
        return None
    shares_before, shares = class_shares(before), class_shares(now)
    return np.array([shares[name] - shares_before[name] for name in now["classes"]])


def _score_shift(last: Run, tonight: Run, figure: Literal["score_mean", "score_median"]) -> float | None:
    """Return the change in a figure of the method that made tonight's queue, if both nights have it."""
    method = tonight.first_method
    if method not in last.summary["methods"]:
        return None
    now, before = tonight.summary["methods"][method][figure], last.summary["methods"][method][figure]
    return None if now is None or before is None else now - before


def changes_since(last: Run | None, tonight: Run, queue: pa.Table, n_newly_labelled: int) -> Changes:
    """Compare tonight's run and its queue with the night before."""
    if last is None:
        return {
            "since": None,
            "rows_added": tonight.summary["rows"],
            "rows_removed": 0,
            "rows_newly_labelled": n_newly_labelled,
            "queue_newcomers": len(queue),
            "score_mean_shift": None,
            "score_median_shift": None,
            "class_shift": None,
            "class_share_shifts": None,
        }
    added = removed = None
    old_ids, new_ids = _load_id_hashes(last), _load_id_hashes(tonight)
    if old_ids is not None and new_ids is not None:
        stayed = _count_common(old_ids, new_ids)
        added, removed = len(new_ids) - stayed, len(old_ids) - stayed
    queued_before = last.read_queue()["id"].combine_chunks()
    shifts = _class_share_shifts(last.summary, tonight.summary)
    return {
        "since": f"runs/{last.location.name}",
        "rows_added": added,
        "rows_removed": removed,
        "rows_newly_labelled": n_newly_labelled,
        "queue_newcomers": len(queue.filter(pc.invert(pc.is_in(queue["id"], queued_before)))),
        "score_mean_shift": _score_shift(last, tonight, "score_mean"),
        "score_median_shift": _score_shift(last, tonight, "score_median"),
        # The total variation distance between the two nights' shares of the predicted classes.
        "class_shift": None if shifts is None else float(np.abs(shifts).sum() / 2),
        "class_share_shifts": None if shifts is None else shifts.tolist(),
    }
