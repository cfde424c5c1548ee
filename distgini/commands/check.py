"""`distgini check`: test a stored run, as a gate for CI."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from distgini.options.base import Options, option
from distgini.options.values import Count, FilePath, Number, Whole
from distgini.workflows.check import Tests, check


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
    max_regressions: Annotated[Whole, Field(ge=0)] | None = option(
        None, "N", "Fail if more labelled rows than this were right in the baseline, and are wrong now."
    )
    not_worse: Annotated[Number, Field(ge=0, le=100)] | None = option(
        None,
        "POINTS",
        "Fail unless a loss of this many points of accuracy against the baseline is ruled out.",
    )
    window: Count | None = option(None, "N", "Test --min-accuracy on the last N batches only.")
    no_drift: bool = option(False, "", "Fail if the night's drift alarm is on.")
    baseline: FilePath | None = option(
        None, "PATH", "The run to compare with. Default: the workspace's accepted model."
    )
    junit: FilePath | None = option(None, "PATH", "Also write the results to this file, as JUnit XML.")

    @field_validator("min_accuracy")
    @classmethod
    def _is_share(cls, value: float) -> float:
        if not 0 <= value <= 1:
            raise ValueError("must be a share such as 0.95, or have a percent sign, as in 95%")
        return value

    @property
    def tests(self) -> Tests:
        return Tests(self.min_accuracy, self.max_regressions, self.not_worse, self.no_drift, self.window)

    @model_validator(mode="after")
    def _has_a_test(self) -> Self:
        if not self.tests.names:
            raise ValueError(
                "Give at least one test: --min-accuracy, --not-worse, --max-regressions or --no-drift."
            )
        return self


def run(options: CheckOptions) -> None:
    check(options.run, options.tests, baseline_path=options.baseline, junit_path=options.junit)
