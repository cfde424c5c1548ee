"""`distgini retrain`: measure what training on a ranking's first rows gains."""

from distgini.options.study import RetrainOptions
from distgini.workflows.retrain import retrain


def run(options: RetrainOptions) -> None:
    retrain(options)
