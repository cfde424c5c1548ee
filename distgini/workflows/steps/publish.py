"""The end of a job: write the queue and the report, and put the whole run in place.

To *stage* a file is to write it to the job's temporary folder, so that a failed job replaces no results.
"""

from dataclasses import replace
from functools import partial
from importlib import import_module

from distgini.report import html
from distgini.report.html import NightSections
from distgini.sampling.opening import label_folder_of
from distgini.workflows.steps.inputs import Inputs
from distgini.workflows.steps.job import Job
from distgini.workflows.steps.rank import Ranked


def prepare_while_waiting(job: Job) -> None:
    """Have the slow imports of `publish` done while this process waits for its workers."""
    job.ray.chores += [html.load_template, partial(import_module, "pandas")]  # which Arrow will import


def publish(inputs: Inputs, job: Job, ranked: Ranked, nights: NightSections | None = None) -> None:
    """Stage the queue and the report, and move all staged files into the run's folder."""
    run, label_store = ranked.run, inputs.files.label_store
    html.write_queue_and_report(
        job.stage,
        run,
        ranked.results,
        pool=inputs.pool,
        metadata=ranked.metadata,
        runner=job.runner,
        nights=nights or NightSections(),
        rows=ranked.rows,
        parts=ranked.parts,
    )
    inputs.files.datasets.check_unchanged()
    # Only the run that is about to be replaced can tell what some of the labels were given for.
    label_store.preserve(inputs.pool)
    if ranked.record and ranked.sampled:
        label_folder = label_folder_of(inputs.folder.location)
        ranked.record.save(label_folder)
        ranked.sampled.evidence.comparisons.save(label_folder)
    # List the cached files that the run uses, so that they are kept for as long as it is.
    run.manifest = replace(run.manifest, shards=sorted(run.folder.cache.used))
    run.publish(job.stage)
