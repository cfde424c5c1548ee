"""Attacking the rows that a model gets right, and publishing the successes.

A success is an adversarial variant of a row: a slightly changed copy that the model gets wrong.
"""

from typing import Any

from distgini.core import console
from distgini.core.errors import InputError
from distgini.options.study import AttackOptions
from distgini.report import attack_report
from distgini.storage.folder import SUMMARY, Folder
from distgini.storage.location import Location
from distgini.study import attack_job
from distgini.study.adversarial import Attacker
from distgini.workflows.steps.columns import Computed, compute_columns, provenance
from distgini.workflows.steps.inputs import open_inputs
from distgini.workflows.steps.job import running


def _attacker(options: AttackOptions, computed: Computed, folder: Folder) -> Attacker:
    assert computed.model, "the options of an attack always name a model"
    return Attacker(
        spec=computed.model.spec,
        input_shape=computed.model.info.input_shape,
        class_names=computed.task.classes.names,
        gives_logits=computed.are_logits,
        epsilon=options.epsilon,
        steps=options.steps,
        bounds=options.bounds,
        out=folder.location,
        cache=folder.cache.location,
    )


def attack(options: AttackOptions) -> dict[str, Any]:
    """Publish the adversarial rows in the folder `options.out`, and return its summary."""
    folder = Folder(Location.parse(options.out), "attack")
    with console.collected_warnings() as warnings:
        inputs = open_inputs(options, folder, needs_gradients=True)
        pool = inputs.pool
        if any(file.location.parent == folder.location for file in pool.files):
            raise InputError(
                f"{folder.location} holds the inputs, which would mix with their variants. "
                "Choose another --out."
            )
        with running(inputs, [SUMMARY]) as job:
            computed = compute_columns(inputs, job)
            attacker = _attacker(options, computed, folder)
            labels = attack_job.labels_where_right(
                computed.pool, len(pool), computed.are_logits, computed.labels.known
            )
            tasks = attack_job.tasks(pool, labels, options.attack, attacker.input_shape, options.shard_rows)
            done = attack_job.run(attacker, tasks, job.ray)

            summary = provenance(inputs, job, computed) | attack_job.summary(done, options.attack)
            summary |= {"rows": len(computed.pool), "warnings": warnings}
            results = [result for _, result in done]
            inputs.files.datasets.check_unchanged()
            stored = {result.name: result.file for result in results if result.file}
            summary = folder.publish(job.stage, summary, stored)
            # Clear the cache of all but this run's model outputs and its records of finished attacks.
            folder.cache.keep_only(folder.cache.used | {result.record.name for result in results})
    console.say(attack_report.closing(summary, folder.location))
    return summary
