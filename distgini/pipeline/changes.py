"""What changed between two nights."""

from typing import Any

import numpy as np
import pyarrow.compute as pc

from distgini.data.dataset import Dataset
from distgini.pipeline.publishing import Results
from distgini.report import queue_file
from distgini.storage.folder import SUMMARY, Folder
from distgini.storage.shards import ArrowFile, Cache, digest, fingerprint
from distgini.storage.workspace import MANIFEST


def store_ids(pool: Dataset, cache: Cache) -> ArrowFile:
    """The pool's ids as sorted hashes, from which the next night learns what came and went."""
    keys = pool.sorted_keys()
    file = cache.file(fingerprint("roster", digest(keys)))
    if not file.is_intact():
        file.save({"keys": keys})
    return file


def _in_both(old: np.ndarray, new: np.ndarray) -> int:
    blocks = np.array_split(new, len(new) // 2**17 + 1)
    return sum(
        int(np.sum(old[np.searchsorted(old, block).clip(max=len(old) - 1)] == block)) for block in blocks
    )


def since(last: Folder, run: Results, ids: ArrowFile) -> dict[str, Any]:
    before, now = last.read(SUMMARY), run.summary
    added = removed = None
    earlier = last.cache.existing((last.read(MANIFEST) or {}).get("roster", ""))
    if earlier.is_intact():
        old, new = earlier.load()["keys"], ids.load()["keys"]
        stayed = _in_both(old, new)
        added, removed = len(new) - stayed, len(old) - stayed
    queued = queue_file.read(last)["id"].combine_chunks()
    method, figures = next(iter(now["methods"].items()))

    def shift(name: str) -> float | None:
        pair = figures[name], before["methods"].get(method, {}).get(name)
        return None if None in pair else float(pair[0] - pair[1])

    shares = None
    if len(before["classes"]) == len(now["classes"]):
        shares = np.array(now["predicted"]) / now["rows"] - np.array(before["predicted"]) / before["rows"]
    return {
        "since": f"runs/{last.location.name}",
        "rows_added": added,
        "rows_removed": removed,
        "rows_newly_labelled": max(now["rows_labelled"] - before["rows_labelled"], 0),
        "queue_newcomers": len(run.queue.filter(pc.invert(pc.is_in(run.queue["id"], queued)))),
        "score_mean_shift": shift("score_mean"),
        "score_median_shift": shift("score_median"),
        "class_shift": None if shares is None else float(np.abs(shares).sum() / 2),
        "class_share_shifts": None if shares is None else shares.tolist(),
    }
