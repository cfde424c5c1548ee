"""`distgini attack`: attack the rows that the model gets right, and publish the successes."""

from typing import Any, Self

from pydantic import model_validator

from distgini.commands.options import Attacks, Count, Numbers, PoolOptions, Positive, option
from distgini.commands.session import Session
from distgini.core import console
from distgini.core.errors import InputError
from distgini.report import attack_report
from distgini.storage.folder import SUMMARY, Folder
from distgini.storage.location import Location
from distgini.study import attack_job
from distgini.study.adversarial import Attacker


class AttackOptions(PoolOptions):
    attack: Attacks = option(("fgsm", "bim", "jsma", "cw"), "NAME", "fgsm, bim, jsma or cw.")
    epsilon: Positive | None = option(
        None, "E", "A fixed L∞ size for fgsm and bim. Default: the least that fools."
    )
    steps: Count = option(10, "N", "BIM's steps at a fixed --epsilon.")
    bounds: Numbers = option((0.0, 1.0), "LOW,HIGH", "The range of valid values; uint8 pixels count as 0..1.")

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if len(self.bounds) != 2 or self.bounds[0] >= self.bounds[1]:
            raise ValueError("--bounds takes two numbers, the lower first, such as 0,255.")
        if self.epsilon and not {"fgsm", "bim"} & set(self.attack):
            raise ValueError("--epsilon applies to fgsm and bim only: jsma and cw seek the least change.")
        return self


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
