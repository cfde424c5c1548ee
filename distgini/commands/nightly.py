"""`distgini nightly`: `prioritize` into a workspace of runs that share their shards."""

import time
from typing import Any

from distgini.commands import prioritize
from distgini.commands.options import Count, FilePath, QueueOptions, option
from distgini.commands.session import Session
from distgini.core import console
from distgini.methods import catalogue
from distgini.pipeline import changes
from distgini.report import prometheus, wording
from distgini.storage.location import Location
from distgini.storage.workspace import Workspace


class NightlyOptions(QueueOptions):
    keep: Count = option(7, "N", "How many runs stay in the workspace.")
    prometheus: FilePath | None = option(None, "PATH", "Also write the night's figures to this text file.")


def run(options: NightlyOptions) -> dict[str, Any]:
    began, workspace = time.monotonic(), Workspace(Location.parse(options.out))
    with console.collected_warnings() as warnings:
        session = Session(options, workspace, catalogue.parse_all(options.method))
        metrics = prometheus.target(options.prometheus)
        with session.running(workspace.planned()) as stage:
            last, tonight = workspace.latest(), workspace.new_run()
            session.labels_must_match = last is None  # labelled rows may well have been deleted since
            results = prioritize.rank(session, stage)
            ids = changes.store_ids(session.pool, workspace.cache)
            results.summary |= {"changes": last and changes.since(last, results, ids), "warnings": warnings}
            prioritize.publish(session, results, stage, tonight, roster=ids.name)
            workspace.point_at(tonight)
            workspace.prune(options.keep)
            if metrics:
                metrics.write(
                    prometheus.render(results.summary, workspace.location, time.monotonic() - began).encode()
                )
    console.say(wording.closing(results.summary, results.queue, tonight.location))
    return results.summary
