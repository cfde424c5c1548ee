"""`distgini nightly`: `prioritize` into a workspace of runs that share their shards."""

import time
from dataclasses import replace

from distgini.commands import prioritize
from distgini.commands.options import Count, FilePath, QueueOptions, option
from distgini.commands.session import Session
from distgini.core import console
from distgini.methods import catalogue
from distgini.report import prometheus, wording
from distgini.runs import changes
from distgini.runs.run import Run
from distgini.runs.workspace import Workspace
from distgini.storage.location import Location


class NightlyOptions(QueueOptions):
    keep: Count = option(7, "N", "How many runs stay in the workspace.")
    prometheus: FilePath | None = option(None, "PATH", "Also write the night's figures to this .prom file.")


def run(options: NightlyOptions) -> Run:
    start_time = time.monotonic()
    workspace = Workspace(Location.parse(options.out))
    with console.collected_warnings() as warnings:
        session = Session(options, workspace, catalogue.parse_all(options.methods))
        metrics = prometheus.target(options.prometheus)
        with session.running(workspace.planned()) as stage:
            last = Run.latest_in(workspace.location)
            tonight, results = prioritize.rank(session, stage, workspace.new_night(), warnings)
            tonight.manifest = replace(
                tonight.manifest, roster=changes.save_id_hashes(session.pool, workspace.cache)
            )
            tonight.summary["changes"] = changes.changes_since(last, tonight, results.queue) if last else None
            prioritize.publish(session, tonight, results, stage)
            workspace.point_at(tonight)
            workspace.prune(tonight, options.keep)
            if metrics:
                seconds = time.monotonic() - start_time
                metrics.write(prometheus.render(tonight.summary, workspace.location, seconds).encode())
    console.say(wording.closing(tonight.summary, results.queue, tonight.location))
    return tonight
