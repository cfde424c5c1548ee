"""Opening a language model with its prompt, and saying how well its answers keep to the classes.

Such a model's outputs are the log-probabilities of the classes. What they leave of 1 is *off label*.
"""

from collections.abc import Sequence

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError, format_list
from distgini.data.dataset import Dataset
from distgini.inference.columns import Columns
from distgini.models.base import ModelFile
from distgini.models.language import file as language_file
from distgini.models.language.file import SERVED
from distgini.options.ranking import ModelOptions, QueueOptions
from distgini.tasks.spellings import ABSENT, off_label

_MUCH_OFF_LABEL = 0.2


def is_asked_for(path: str, job: QueueOptions) -> bool:
    """Return whether a model's path, or the options beside it, ask for a language model."""
    return bool(job.prompt or job.base_url or path.startswith(SERVED))


def open_model(options: ModelOptions, job: QueueOptions) -> ModelFile:
    """Describe `options.model` as a classifier that answers the job's prompt with one of its classes."""
    path = str(options.model)
    is_served = path.startswith(SERVED)
    if job.base_url and not is_served:
        raise InputError(f"--base-url is for a model on a server. Name that as --model {SERVED}NAME.")
    if not job.prompt:
        raise InputError(f"{path}: needs --prompt, a file with {{text}} where a row's text goes.")
    prompt = language_file.read_prompt(job.prompt, job.classes)
    if not is_served:
        return language_file.with_prompt(options.model_file(), prompt)
    if job.precision != "full":
        raise InputError(f"{path}: its server decides the precision. Leave out --precision.")
    return language_file.served(path, prompt, job.base_url, job.concurrency, job.check_answers)


def are_answers(model: ModelFile | None, pool: Dataset) -> bool:
    """Return whether a job's outputs are those of a language model, which it runs or which were saved."""
    if model:
        return model.prompt is not None
    return all(source.failures is not None for source in pool.sources)


def warn_about_failures(outputs: Dataset) -> None:
    """Warn of those rows of saved answers whose requests have failed."""
    if outputs.failures:
        row, reason = min(outputs.failures.items())
        console.warn(
            f"Rows without an answer, left out of the pool: {len(outputs.failures):,}, such as "
            f"{outputs.id_of(row)!r} ({reason})."
        )


def report_off_label(columns: Columns, class_names: Sequence[str]) -> float:
    """Return the mean probability on no class, and warn of answers that do not keep to the classes."""
    total, n_without_class = 0.0, 0
    is_ever_listed = np.zeros(columns.width, bool)
    for shard in columns.shards:
        outputs = shard.load()["outputs"]
        total += float(off_label(outputs).sum())
        is_listed = outputs != ABSENT
        n_without_class += int(np.count_nonzero(~is_listed.any(axis=1)))
        is_ever_listed |= is_listed.any(axis=0)
    share = total / len(columns)

    if share > _MUCH_OFF_LABEL:
        console.warn(
            f"{share:.0%} of the model's probability is on answers that are no class (off_label), and the "
            "scores rest on the remainder. Name the classes in the prompt, ask for nothing but one of them, "
            "and give --classes as the model writes them."
        )
    if n_without_class:
        console.warn(
            f"Answers with no class among their likeliest tokens: {n_without_class:,}. Their classes count "
            f"as equally likely, so they rank as the least sure, with {class_names[0]!r} as their prediction."
        )
    never_listed = [repr(name) for name, is_in in zip(class_names, is_ever_listed, strict=True) if not is_in]
    if never_listed:
        console.warn(
            f"No answer has {format_list(never_listed, 6)} among its likeliest tokens. Check that --classes "
            "spells each class as the prompt does."
        )
    return share
