"""`distgini attack`: attack the rows that the model gets right, and publish the successes."""

from typing import Any

from distgini.core import console
from distgini.core.errors import InputError
from distgini.options.study import AttackOptions
from distgini.report import attack_report
from distgini.storage.folder import SUMMARY, Folder
from distgini.storage.location import Location
from distgini.study import attack_job
from distgini.study.adversarial import Attacker
from distgini.workflows.steps.session import Session


def _attacker(session: Session, options: AttackOptions) -> Attacker:
    return Attacker(
        spec=session.model.spec,
        input_shape=session.model.info.input_shape,
        class_names=session.labels.classes.names,
        gives_logits=session.are_logits,
        epsilon=options.epsilon,
        steps=options.steps,
        bounds=options.bounds,
        out=session.folder.location,
        cache=session.folder.cache.location,
    )


def run(options: AttackOptions) -> dict[str, Any]:
    folder = Folder(Location.parse(options.out), "attack")
    with console.collected_warnings() as warnings:
        session = Session(options, folder)
        session.require_keras("attack")
        pool = session.pool
        if any(file.location.parent == folder.location for file in pool.files):
            raise InputError(
                f"{folder.location} holds the inputs, which would mix with their variants. "
                "Choose another --out."
            )
        with session.running([SUMMARY]) as stage:
            attacker = _attacker(session, options)
            labels = attack_job.labels_where_right(
                session.columns, len(pool), session.are_logits, session.labels.truth
            )
            tasks = attack_job.tasks(pool, labels, options.attack, attacker.input_shape, options.shard_rows)
            done = attack_job.run(attacker, tasks, session.ray)
            summary = session.provenance() | attack_job.summary(done, options.attack)
            summary |= {"rows": len(session.columns), "warnings": warnings}
            session.check_unchanged()
            summary = folder.publish(
                stage, summary, {result.name: result.file for _, result in done if result.file}
            )
            folder.cache.keep_only(folder.cache.used | {result.record.name for _, result in done})
    console.say(attack_report.closing(summary, folder.location))
    return summary
