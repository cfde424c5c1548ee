"""Prioritising: run the model over a pool of rows, rank them, and write the queue to label and the report."""

from collections.abc import Sequence

from distgini.core import console
from distgini.methods import catalogue
from distgini.methods.catalogue import Method
from distgini.options.ranking import QueueOptions
from distgini.report import html, wording
from distgini.runs.run import MANIFEST, QUEUE_CSV, QUEUE_PARQUET, ranking_name
from distgini.storage.folder import SUMMARY, Folder
from distgini.storage.location import Location
from distgini.workflows.steps import screening, screening_advice
from distgini.workflows.steps.columns import compute_columns
from distgini.workflows.steps.inputs import open_inputs
from distgini.workflows.steps.job import running
from distgini.workflows.steps.publish import prepare_while_waiting, publish
from distgini.workflows.steps.rank import Ranked, rank


def _planned_files(methods: Sequence[Method]) -> list[str]:
    rankings = [ranking_name(method.name) for method in methods]
    return [SUMMARY, MANIFEST, html.NAME, QUEUE_CSV, QUEUE_PARQUET, *rankings]


def prioritize(options: QueueOptions) -> Ranked:
    """Rank a pool, and publish the run in the folder `options.out`."""
    folder = Folder(Location.parse(options.out), "prioritize")
    methods = catalogue.parse_all(options.methods)
    with console.collected_warnings() as warnings:
        screening_advice.check_options(options)
        inputs = open_inputs(options, folder, methods)
        with running(inputs, _planned_files(inputs.methods)) as job:
            prepare_while_waiting(job)
            computed = screening.screen(inputs, job, compute_columns(inputs, job))
            ranked = rank(inputs, job, computed, folder, warnings)
            publish(inputs, job, ranked)
            # Delete the cached model outputs that only earlier runs in this folder used.
            folder.cache.keep_only(folder.cache.used)
    console.say(wording.closing(ranked.run.summary, ranked.results.queue, folder.location))
    return ranked
