"""`distgini attack`: make adversarial rows that fool a model."""

from distgini.options.study import AttackOptions
from distgini.workflows.attack import attack


def run(options: AttackOptions) -> None:
    attack(options)
