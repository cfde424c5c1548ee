"""`distgini train`: train one of the paper's models."""

from distgini.options.base import option
from distgini.options.study import SubjectOptions
from distgini.options.values import FilePath
from distgini.workflows.train import train


class TrainOptions(SubjectOptions):
    out: FilePath = option(..., "PATH", "The .keras file to write.")


def run(options: TrainOptions) -> None:
    train(options, options.out)
