"""Opening the file of a job's own model, and finding out whether it classifies, detects or tags."""

from contextlib import suppress

from distgini.algorithms.box_formats import XYXY
from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.shapes import is_image
from distgini.data.dataset import Dataset
from distgini.inference import region_trial
from distgini.models import backends, wrappers
from distgini.models.base import ModelFile
from distgini.models.regions.classes import as_detector, as_tagger
from distgini.models.transformers.file import refuse_other_task_on_hub
from distgini.options.ranking import QueueOptions
from distgini.runs.run import Run
from distgini.storage.location import Location
from distgini.tasks.catalogue import name_in
from distgini.tasks.detection import Detection
from distgini.tasks.entities import Entities
from distgini.workflows.steps import content, model_rows

_TASKS_OF_TRANSFORMERS = {wrappers.DETECTION: Detection.name, wrappers.TOKEN_CLASSIFICATION: Entities.name}


def _declared_task(model: ModelFile) -> str | None:
    """Return "detection" or "entities" for a Transformers model that says that it is made for one."""
    return _TASKS_OF_TRANSFORMERS.get(model.other_task) if model.framework == "transformers" else None


def _may_detect(model: ModelFile) -> bool:
    """Return whether it is a function or a PyTorch module, which only their results tell from classifiers."""
    is_module = model.framework == "torch" and model.kind != "pt2" and not model.preprocesses
    return is_module or model.kind == "function"


def _last_task(model: ModelFile, options: QueueOptions) -> str | None:
    """Return the task of the last run in the folder, if that had this model."""
    with suppress(InputError), console.muted():
        last_run = Run.newest_in(Location.parse(options.out))
        if last_run and last_run.model_digest == model.digest:
            return name_in(last_run)
    return None


def _images_to_try(model: ModelFile, options: QueueOptions) -> Dataset | None:
    """Return the start of the pool, if it holds images on which the model can be tried."""
    rows = content.start_of_images(model, options.inputs, options.trust)
    if rows is None or rows.sources[0].is_encoded:
        return rows
    # A module from a file would take this process's time and device, which would slow a classifier of arrays.
    is_at_hand = model.is_called or model.is_callers_object
    return rows if is_at_hand and is_image(rows.sources[0].data.shape[1:]) else None


def _returns_boxes(model: ModelFile, options: QueueOptions) -> bool:
    """Return whether a model that declares no task turns out to be a detector."""
    if not _may_detect(model) or options.has_preprocessing:
        return False
    if last_task := _last_task(model, options):
        return last_task == Detection.name
    rows = _images_to_try(model, options)
    if rows is None:
        return False
    return region_trial.returns_boxes(model_rows.model_spec(options, as_detector(model, XYXY), [rows]), rows)


def _check_can_do(model: ModelFile, task: str) -> None:
    """Refuse a model that cannot be run for detection or for entities."""
    is_possible = _may_detect(model) if task == Detection.name else model.kind == "function"
    if is_possible or _declared_task(model) == task:
        return
    if _declared_task(model) or (model.framework == "transformers" and not model.other_task):
        made_for = model.other_task or "classification"
        raise InputError(
            f"{model}: is made for {made_for}, but the task is {task}. Check --task and --truth."
        )
    raise wrappers.refusal_for_regions(model, task, model.other_task, model_rows.source_of(model))


def _check_options(model: ModelFile, options: QueueOptions, task: str) -> None:
    if options.has_preprocessing and task == Detection.name:
        raise InputError(
            f"{model}: is a detector, which gets each image as it is, so that its boxes are in that image's "
            "pixels. Leave out --scale, --mean, --std, --resize and --input-shape."
        )
    if model.framework == "transformers" and options.box_format not in ("auto", XYXY):
        raise InputError(f"{model}: its own processor gives the boxes' corners. Leave out --box-format.")
    if options.model_output:
        raise InputError(f"--model-output is for classifiers, but the task is {task}. Leave it out.")


def _for_regions(model: ModelFile, options: QueueOptions, task: str) -> ModelFile:
    _check_can_do(model, task)
    _check_options(model, options, task)
    if task == Entities.name:
        return as_tagger(model, options.classes)
    return as_detector(model, XYXY if options.box_format == "auto" else options.box_format)


def open_model(options: QueueOptions, task: str | None) -> ModelFile:
    """Open --model. `task` is the one that --task or the other files name, if any does."""
    assert options.model
    with backends.advising_a_function(options.model):
        refuse_other_task_on_hub(options.model, but_for=_TASKS_OF_TRANSFORMERS)
    model = options.model_file()
    if task is None:
        task = Detection.name if _returns_boxes(model, options) else _declared_task(model)
    if task and task in _TASKS_OF_TRANSFORMERS.values():
        return _for_regions(model, options, task)
    if declared := _declared_task(model):
        raise InputError(
            f"{model}: is made for {model.other_task}, but the task is {task}. Pass --task {declared}."
        )
    with backends.advising_a_function(options.model):
        model = model_rows.with_own_preprocessing(model, options, options.inputs)
        model_rows.check_is_classifier(model, options.classes)
    return model
