"""Telling the user when --screen cannot serve a run, and when it would shorten one a lot.

That option runs a cheap copy of the model over the pool, and the model itself only over the rows that matter.
"""

from distgini.core import console, processor
from distgini.core.errors import InputError, format_list
from distgini.methods import catalogue
from distgini.options.ranking import QueueOptions
from distgini.workflows.steps.columns import Computed
from distgini.workflows.steps.inputs import Inputs
from distgini.workflows.steps.job import Job

# A run is told of --screen if the model took this long, and on one core this long for a row.
_SLOW_RUN_SECONDS, _SLOW_ROW_SECONDS = 60, 0.002
_FEWEST_ROWS_PER_QUEUED = 40


def _why_not_screenable(options: QueueOptions) -> str | None:
    """Return why --screen does not go with the other options, or None if it does."""
    if not options.model:
        return "runs a cheap copy of the model, so it needs --model and --inputs"
    if options.precision != "full":
        return "chooses a cheap precision itself. Leave out --precision"
    if options.margin:
        return "cannot serve --margin, which ranks by adaptive. Draw rows with --random-share instead"
    for method in catalogue.parse_all(options.methods):
        if not method.entry.can_be_screened:
            names = [entry.pattern for entry in catalogue.ENTRIES if entry.can_be_screened]
            return (
                f"cannot serve {method.name}, whose score for a row depends on more than that row's outputs. "
                f"It serves {format_list(names, len(names))}"
            )
    for name in ("thin", "second_opinion"):
        if getattr(options, name):
            return f"cannot serve --{name.replace('_', '-')}, which needs the model itself on every row"
    return None


def check_options(options: QueueOptions) -> None:
    if options.screen and (reason := _why_not_screenable(options)):
        raise InputError(f"--screen {reason}.")


def suggest(inputs: Inputs, job: Job, computed: Computed) -> None:
    """Mention --screen after a run that it would have shortened a lot."""
    stats, options = computed.outputs.stats, inputs.options
    model = inputs.model.file if inputs.model else None
    has_no_copy = model is None or model.is_called or model.prompt or model.has_regions
    if has_no_copy or _why_not_screenable(options):
        return
    is_slow = stats.seconds > _SLOW_RUN_SECONDS
    is_slow = is_slow and stats.seconds * job.ray.workers / stats.rows_inferred > _SLOW_ROW_SECONDS
    is_large = stats.rows_inferred >= _FEWEST_ROWS_PER_QUEUED * options.queue_length(len(inputs.pool))
    has_gpu = any(worker["device"] not in (None, "CPU") for worker in job.ray.devices)
    if is_slow and is_large and (has_gpu or processor.has_int8_products() or processor.has_bfloat16()):
        console.say(f"The model took {stats.seconds:.0f} s. With --screen, this queue may take half of that.")
