"""`distgini nightly`: `prioritize` into a workspace of runs that share their shards."""

from distgini.options.base import option
from distgini.options.ranking import QueueOptions
from distgini.options.values import Count, FilePath, Paths
from distgini.workflows.nightly import nightly


class NightlyOptions(QueueOptions):
    keep: Count = option(7, "N", "How many runs stay in the workspace.")
    prometheus: FilePath | None = option(None, "PATH", "Also write the night's figures to this .prom file.")
    reference: Paths = option(
        (),
        "PATH",
        "Healthy rows like the pool's, or a run, to test drift against. Default: the healthy nights.",
    )
    accept_drift: bool = option(False, "", "Take the last alarm's rows and tonight's as the new reference.")
    accept_model: bool = option(
        False, "", "Make tonight's model the one that later models are compared with."
    )


def run(options: NightlyOptions) -> None:
    nightly(
        options,
        keep=options.keep,
        prometheus_path=options.prometheus,
        reference_paths=options.reference,
        accept_drift=options.accept_drift,
        accept_model=options.accept_model,
    )
