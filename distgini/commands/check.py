"""`distgini check`: test a stored run, as a gate for CI."""

import argparse
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from distgini.core.errors import InputError
from distgini.options import settings_file
from distgini.options.base import Options, option
from distgini.options.values import Count, FilePath, Number, Whole
from distgini.workflows.check import Tests, check, report_unfinished


def _share(value: Any) -> Any:
    """Read 95% as 0.95."""
    if isinstance(value, str) and value.strip().endswith("%"):
        return float(value.strip()[:-1]) / 100
    return value


class CheckOptions(Options):
    run: FilePath = option(..., "PATH", "A run folder, or a nightly workspace.")
    min_accuracy: Annotated[Number, BeforeValidator(_share)] | None = option(
        None, "A", "Fail unless the lower end of the accuracy's interval is at least this, such as 0.9."
    )
    min_precision: Annotated[Number, BeforeValidator(_share)] | None = option(
        None, "P", "The same for the precision of a detector's boxes or a tagger's spans."
    )
    min_recall: Annotated[Number, BeforeValidator(_share)] | None = option(
        None, "R", "The same for the recall."
    )
    max_regressions: Annotated[Whole, Field(ge=0)] | None = option(
        None, "N", "Fail if more labelled rows than this were right in the baseline, and are wrong now."
    )
    not_worse: Annotated[Number, Field(ge=0, le=100)] | None = option(
        None,
        "POINTS",
        "Fail unless a loss of this many points of accuracy against the baseline is ruled out. For boxes "
        "or spans, also of precision and of recall.",
    )
    window: Count | None = option(
        None, "N", "Test --min-accuracy, --min-precision and --min-recall on the last N batches only."
    )
    no_drift: bool = option(False, "", "Fail if the night's drift alarm is on.")
    baseline: FilePath | None = option(
        None, "PATH", "The run to compare with. Default: the workspace's accepted model."
    )
    junit: FilePath | None = option(None, "PATH", "Also write the results to this file, as JUnit XML.")

    @field_validator("min_accuracy", "min_precision", "min_recall")
    @classmethod
    def _is_share(cls, value: float) -> float:
        if not 0 <= value <= 1:
            raise ValueError("must be a share such as 0.95, or have a percent sign, as in 95%")
        return value

    @property
    def tests(self) -> Tests:
        return Tests(
            self.min_accuracy,
            self.max_regressions,
            self.not_worse,
            self.no_drift,
            self.window,
            self.min_precision,
            self.min_recall,
        )

    @model_validator(mode="after")
    def _has_a_test(self) -> Self:
        if not self.tests.names:
            raise ValueError(
                "Give at least one test: --min-accuracy, --not-worse, --max-regressions or --no-drift. "
                "For boxes or spans there are also --min-precision and --min-recall."
            )
        return self


def run(options: CheckOptions) -> None:
    check(options.run, options.tests, baseline_path=options.baseline, junit_path=options.junit)


def void_earlier_report(arguments: Sequence[str], every_option: Callable[[], Collection[str]]) -> None:
    """Replace the JUnit report that a command line names, before anything can refuse that or end the program.

    `every_option` returns the names that a settings file may have.
    """
    if {"-h", "--help"} & set(arguments):
        return
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for flag in ("--junit", "--config"):
        parser.add_argument(flag, nargs="?")
    given, _ = parser.parse_known_args(arguments)
    with suppress(InputError):  # which the command itself will raise again
        path = given.junit or settings_file.read(given.config, every_option).get("junit")
        if isinstance(path, str):
            report_unfinished(path)
