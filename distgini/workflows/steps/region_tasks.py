"""Finding out whether a job is about boxes or spans, and refusing the options that do not go with that."""

from distgini.core.errors import InputError
from distgini.options.base import flag
from distgini.options.ranking import INPUTS_BESIDE_OUTPUTS, NO_CLASS, QueueOptions
from distgini.tasks.detection import Detection
from distgini.tasks.entities import Entities
from distgini.workflows.steps.detection import DetectionFiles
from distgini.workflows.steps.entities import EntityFiles
from distgini.workflows.steps.regions import RegionFiles

_ALL: tuple[type[RegionFiles], ...] = (DetectionFiles, EntityFiles)
FILES_BY_TASK = {files.kind.name: files for files in _ALL}

_OWN_OPTIONS = {Detection.name: ("iou", "box_format", "first_class"), Entities.name: ("types", "offsets")}
_ONLY_FOR_CLASSIFIERS = ("output_columns", "train", "train_labels", "train_embeddings", "layer", "features")
_LIST_SUFFIXES = (".txt", ".names", ".json", ".yaml", ".yml", ".csv")  # of files that list classes


def task_shown_by_files(options: QueueOptions) -> str | None:
    """Return the name of the task with regions that the predictions, the inputs or the truth are of."""
    return next((name for name, files in FILES_BY_TASK.items() if files.recognises(options)), None)


def _given(options: QueueOptions, names: tuple[str, ...]) -> list[str]:
    return [flag(name) for name in names if getattr(options, name) != QueueOptions.model_fields[name].default]


def check_options(options: QueueOptions, task_name: str) -> None:
    """Refuse the options that mean nothing to a task."""
    for owner, names in _OWN_OPTIONS.items():
        if owner != task_name and (flags := _given(options, names)):
            raise InputError(
                f"{flags[0]} is for {owner}, but the task is {task_name}. Leave it out, or see --task."
            )
    if task_name != Detection.name and options.classes.count(NO_CLASS) > 1:
        raise InputError(f"--classes has {NO_CLASS!r} more than once, but must name each class once.")
    if task_name not in FILES_BY_TASK:
        if options.probabilities and options.inputs:
            raise InputError(INPUTS_BESIDE_OUTPUTS)
        return
    if flags := _given(options, _ONLY_FOR_CLASSIFIERS):
        raise InputError(f"{flags[0]} is for classifiers, but the task is {task_name}. Leave it out.")
    if len(options.classes) == 1 and options.classes[0].lower().endswith(_LIST_SUFFIXES):
        raise InputError(
            f"--classes takes the names themselves, and not a file such as {options.classes[0]}. For a file "
            'with a name on each line, pass --classes "$(paste -sd, classes.txt)".'
        )
    if options.thin and not options.embeddings:
        raise InputError(
            f"--thin compares the rows' features, which a model for {task_name} does not give. "
            "Pass --predictions with --embeddings, or leave out --thin."
        )
    if task_name == Detection.name and options.outputs == "logits":
        raise InputError("--outputs logits is for classifiers. The score of a box must lie between 0 and 1.")
    if task_name == Entities.name and options.threshold is not None:
        raise InputError(
            f"--threshold does not apply to {task_name}, where a word gets its likeliest tag. Leave it out."
        )
