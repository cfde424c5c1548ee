"""`distgini inspect`: show how a run would read its files."""

from typing import Self

from pydantic import model_validator

from distgini.options.base import option
from distgini.options.ranking import QueueOptions
from distgini.options.values import FilePath
from distgini.workflows.inspect import inspect


class InspectOptions(QueueOptions):
    out: FilePath = option(
        "run", "PATH", "The folder of the run, whose earlier ids are kept. Nothing is written."
    )

    @model_validator(mode="after")
    def _has_rows(self) -> Self:
        if not (self.probabilities or self.inputs):
            raise ValueError("Give --inputs, or saved outputs as --probabilities.")
        return self


def run(options: InspectOptions) -> None:
    inspect(options)
