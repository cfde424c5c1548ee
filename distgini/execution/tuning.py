"""A sweep on Ray Tune. Trials keep their own results, so a later sweep gets only the missing ones."""

import logging
import os
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, redirect_stdout
from typing import Any

from ray import tune

from distgini.core import console, patching
from distgini.core.errors import RunError, one_line
from distgini.execution.calls import ATTEMPTS, Failure, call_safely, hide_foreign_gpus
from distgini.execution.resources import Resources
from distgini.storage.location import Location

Trainable = Callable[[dict[str, Any]], Iterable[dict[str, Any]]]

_ENVIRONMENT = {
    "TUNE_DISABLE_SIGINT_HANDLER": "1",  # else fit() would return from Ctrl-C as if it had finished
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S": "0",
}


def retraining_trial(config: dict[str, Any], trial: Trainable) -> None:
    """Run one trial in a Tune worker, and report each of its results."""
    hide_foreign_gpus()
    results = iter(trial(config["trial"]))
    while (result := call_safely(next, results, None)) is not None:
        if not isinstance(result, Failure):
            tune.report(result)
        elif isinstance(result.error, Exception):
            tune.report({"refusal": result.error})  # not raised, since trying again would not help
        else:
            raise RuntimeError(result.error)


class _ProgressCallback(tune.Callback):
    def __init__(self, advance: Callable[[int], None]) -> None:
        self._advance = advance

    def on_trial_result(self, *_arguments: Any, **_keywords: Any) -> None:
        self._advance(1)

    def __reduce__(self) -> tuple[Any, ...]:
        """Tune pickles its callbacks, but a progress bar cannot be."""
        return tune.Callback, ()


def sweep(
    trial: Trainable,
    configs: list[dict[str, Any]],
    reports: int,
    resources: Resources,
    workers: int,
    scratch: Location,
) -> None:
    """Run one Tune trial per configuration, and raise if any fails. Together they report `reports` times."""
    filesystem, path = scratch.remote if scratch.scheme else (None, scratch.path)
    reserved = {"gpu": resources.gpus, "cpu": 0} if resources.gpus else {"cpu": 1}
    with ExitStack() as stack:
        scratch.delete_tree()  # a killed sweep leaves it behind
        stack.callback(scratch.delete_tree)
        stack.enter_context(patching.environment(_ENVIRONMENT))
        # Tune logs, warns and prints even with verbose=0. The progress bar stands in for all that.
        logger = logging.getLogger("ray.tune")
        stack.enter_context(patching.attributes(logger, propagate=False, handlers=[logging.NullHandler()]))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        advance = stack.enter_context(console.progress("Retraining", reports, "models"))
        null_device = stack.enter_context(open(os.devnull, "w"))
        stack.enter_context(redirect_stdout(null_device))
        results = tune.Tuner(
            tune.with_resources(tune.with_parameters(retraining_trial, trial=trial), reserved),
            param_space={"trial": tune.grid_search(configs)},
            tune_config=tune.TuneConfig(
                reuse_actors=True,  # saves importing TensorFlow and reading the rows for every trial
                max_concurrent_trials=workers,
                trial_dirname_creator=lambda tune_trial: tune_trial.trial_id,
            ),
            run_config=tune.RunConfig(
                name="sweep",
                storage_path=path,
                storage_filesystem=filesystem,
                failure_config=tune.FailureConfig(max_failures=ATTEMPTS - 1),
                callbacks=[_ProgressCallback(advance)],
                verbose=0,
            ),
        ).fit()
        # fit() returns normally whatever became of the trials.
        for result in results:
            if refusal := (result.metrics or {}).get("refusal"):
                raise refusal
        if failed := [result for result in results if result.error]:
            cause = one_line(getattr(failed[0].error, "cause", failed[0].error))
            which = (failed[0].config or {}).get("trial", "")
            raise RunError(
                f"{len(failed)} of {len(configs)} trials failed {ATTEMPTS} times. One, {which}: {cause}\n"
                "The other trials are kept, so the same command runs only these again."
            )
