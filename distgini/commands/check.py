"""`distgini check`: the gate for CI. It reads a stored run, and loads neither Ray nor a model."""

from collections.abc import Iterator
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from distgini.core import console
from distgini.core.errors import CheckFailed, InputError
from distgini.core.types import UNKNOWN
from distgini.findings import gate
from distgini.findings.gate import Verdict
from distgini.labels.store import LabelStore
from distgini.options.base import Options, option
from distgini.options.values import FilePath, Number, Whole
from distgini.report import junit, night_wording
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.storage.location import Location


def _share(value: Any) -> Any:
    """Read 95% as 0.95."""
    if isinstance(value, str) and value.strip().endswith("%"):
        return float(value.strip()[:-1]) / 100
    return value


class CheckOptions(Options):
    run: FilePath = option(..., "PATH", "A run folder, or a nightly workspace.")
    min_accuracy: Annotated[Number, BeforeValidator(_share)] | None = option(
        None, "A", "Fail unless the lower end of the accuracy's 95% interval is at least this, such as 0.9."
    )
    max_regressions: Annotated[Whole, Field(ge=0)] | None = option(
        None, "N", "Fail if more labelled rows than this were right in the baseline, and are wrong now."
    )
    no_drift: bool = option(False, "", "Fail if the night's drift alarm is on.")
    baseline: FilePath | None = option(None, "PATH", "The run to compare with. Default: the night before.")
    junit: FilePath | None = option(None, "PATH", "Also write the results to this file, as JUnit XML.")

    @field_validator("min_accuracy")
    @classmethod
    def _is_share(cls, value: float) -> float:
        if not 0 <= value <= 1:
            raise ValueError("must be a share such as 0.95, or have a percent sign, as in 95%")
        return value

    @model_validator(mode="after")
    def _has_a_test(self) -> Self:
        if self.min_accuracy is None and self.max_regressions is None and not self.no_drift:
            raise ValueError("Give at least one test: --min-accuracy, --max-regressions or --no-drift.")
        return self


def _collected_labels(rows: RankedRows) -> np.ndarray:
    return LabelStore(rows.run.home).labels_of_run(rows, None).classes


def _regressions(rows: RankedRows, labels: np.ndarray, options: CheckOptions, most: int) -> Verdict:
    run = rows.run
    baseline = Run.open(Location.parse(options.baseline)) if options.baseline else run.night_before()
    if baseline is None and run.location == run.home:
        raise InputError(f"--max-regressions needs a --baseline, since {run.location} is not a night.")
    if baseline is None:
        return Verdict(False, "the workspace keeps no earlier night to compare with. Pass a --baseline.")
    if baseline.location == run.location:
        raise InputError(f"--baseline is {baseline.location}, which is the run itself. Name an earlier one.")
    baseline_rows = RankedRows(baseline)
    baseline_labels = np.full(len(baseline_rows), UNKNOWN)
    if baseline.home != run.home:
        with console.muted():  # its warnings are about another run
            baseline_labels = _collected_labels(baseline_rows)
    return gate.max_regressions(*gate.compare_runs(rows, labels, baseline_rows, baseline_labels), most)


def _drift(run: Run) -> Verdict:
    changes = run.summary.get("changes")
    if not changes or not (drift := changes.get("drift")):
        return Verdict(
            False,
            "drift was not tested. That takes `distgini nightly`, and an earlier night or a --reference.",
        )
    is_quiet = not (drift["alarm"] or drift["earlier_alarm_stands"])
    could_tell = "signals" in drift or not drift["rows"] or "accepted" in drift
    return Verdict(is_quiet and could_tell, " ".join(night_wording.drift_sentences(drift)))


def _verdicts(options: CheckOptions, run: Run) -> Iterator[tuple[str, Verdict]]:
    if options.min_accuracy is not None or options.max_regressions is not None:
        rows, store = RankedRows(run), LabelStore(run.home)
        labels = store.labels_of_run(rows, None).classes
        if options.min_accuracy is not None:
            sample = store.sample_of_run(rows, labels != UNKNOWN)
            yield "min-accuracy", gate.min_accuracy(rows, labels, sample, options.min_accuracy)
        if options.max_regressions is not None:
            yield "max-regressions", _regressions(rows, labels, options, options.max_regressions)
    if options.no_drift:
        yield "no-drift", _drift(run)


def run(options: CheckOptions) -> None:
    checked = Run.open(Location.parse(options.run))
    report = junit.target(options.junit)
    verdicts = dict(_verdicts(options, checked))
    for name, verdict in verdicts.items():
        console.show(f"{'PASS' if verdict.passed else 'FAIL'} {name}: {verdict.message}".replace("\n", " "))
    if report:
        report.write(junit.render(str(checked.location), verdicts))
    if not all(verdict.passed for verdict in verdicts.values()):
        raise CheckFailed
