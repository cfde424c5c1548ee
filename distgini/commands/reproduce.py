"""`distgini reproduce`: produce the paper's tables and curves for one subject."""

from distgini.options.study import ReproduceOptions
from distgini.workflows.reproduce import reproduce


def run(options: ReproduceOptions) -> None:
    reproduce(options)
