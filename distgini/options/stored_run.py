"""The options of the commands that open a finished run."""

from typing import Annotated

from pydantic import Field

from distgini.options.base import Options, option
from distgini.options.values import FilePath, Margin, Names, Number, Paths, Whole


class StoredRunOptions(Options):
    run: FilePath = option(..., "PATH", "A run folder, or a nightly workspace.")
    inputs: Paths = option((), "PATH", "The pool, if it has moved or the run ranked saved outputs.")
    text_column: Annotated[Names, Field(max_length=2)] = option(
        (), "NAME", "The column of --inputs to show beside saved outputs; twice for pairs."
    )
    trust: bool = option(False, "", "Let pickles run code.")


class LabelOptions(StoredRunOptions):
    port: Annotated[Whole, Field(ge=0, le=65535)] = option(
        0, "N", "The port on loopback. Default: any free one."
    )
    blind: bool = option(False, "", "Never show the prediction, so that it cannot sway the labeller.")
    random_share: Annotated[Number, Field(ge=0, le=1)] | None = option(
        None, "F", "The share of the rows that are drawn at random, for the estimate. Default: the run's."
    )
    margin: Margin | None = option(
        None, "POINTS", "Draw random rows until the accuracy is known to ± this. Default: the run's."
    )
    browser: bool = option(True, "", "Open the page in a browser, where there is one.")
