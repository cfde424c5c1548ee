"""`distgini prioritize`: rank a pool, to tell which rows to label first."""

from distgini.options.ranking import QueueOptions
from distgini.workflows.prioritize import prioritize


def run(options: QueueOptions) -> None:
    prioritize(options)
