"""`prioritize` into a workspace of runs that share their shards, and what changed since the run before."""

import time
from typing import Any

import numpy as np
import pyarrow.compute as pc

from distgini import console
from distgini.inputs.pool import Pool
from distgini.methods import table
from distgini.review import prometheus, queue_file, verdict
from distgini.settings import Nightly
from distgini.store.folder import SUMMARY, Folder
from distgini.store.location import Location
from distgini.store.shards import ArrowFile, Cache, digest, fingerprint
from distgini.store.workspace import MANIFEST, Workspace
from distgini.workflows import prioritize
from distgini.workflows.given import GivenToRank


def _roster(pool: Pool, cache: Cache) -> ArrowFile:
    """The pool's ids as sorted hashes, from which the next night learns what came and went."""
    keys = pool.sorted_keys()
    file = cache.file(fingerprint("roster", digest(keys)))
    if not file.is_whole():
        file.save({"keys": keys})
    return file


def _in_both(old: np.ndarray, new: np.ndarray) -> int:
    blocks = np.array_split(new, len(new) // 2**17 + 1)
    return sum(
        int(np.sum(old[np.searchsorted(old, block).clip(max=len(old) - 1)] == block)) for block in blocks
    )


def _changes(last: Folder, run: prioritize.Run, roster: ArrowFile) -> dict[str, Any]:
    before, now = last.read(SUMMARY), run.summary
    added = removed = None
    earlier = last.cache.existing((last.read(MANIFEST) or {}).get("roster", ""))
    if earlier.is_whole():
        old, new = earlier.load()["keys"], roster.load()["keys"]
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


def run(settings: Nightly) -> dict[str, Any]:
    began = time.monotonic()
    with console.collected_warnings() as warnings:
        given = GivenToRank(settings, table.parse_all(settings.method))
        workspace = Workspace(Location.parse(settings.out))
        metrics = prometheus.target(settings.prometheus)
        with given.running(workspace, workspace.planned()) as runner:
            last, tonight = workspace.latest(), workspace.new_run()
            with workspace.staging() as stage:
                # Labelled rows may well have been deleted since, so labels that match none are no error.
                ranked = prioritize.rank(given, settings, runner, workspace, stage, strict=last is None)
                roster = _roster(given.pool, workspace.cache)
                ranked.summary |= {"changes": last and _changes(last, ranked, roster), "warnings": warnings}
                summary = prioritize.publish(ranked, given, tonight, stage, roster=roster.name)
            workspace.point_at(tonight)
            workspace.prune(settings.keep)
            if metrics:
                metrics.write(
                    prometheus.render(summary, workspace.location, time.monotonic() - began).encode()
                )
    console.say(verdict.closing(summary, ranked.queue, tonight.location))
    return summary
