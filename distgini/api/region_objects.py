"""Replacing a caller's objects for detection and entities by files that those tasks read.

Their predictions and labels have *regions*, which are boxes or spans, in any number for each row. So they are
no arrays, and do not take the way of a classifier's.
"""

from collections.abc import Mapping
from itertools import islice
from typing import Any

from distgini.api import box_objects, region_labels, word_objects
from distgini.api.input_files import InputFiles
from distgini.core.errors import InputError
from distgini.tasks.detection import Detection
from distgini.tasks.entities import Entities
from distgini.tasks.region_text import RIGHT, WRONG

_LABELS_LOOKED_AT = 1000


def task_of_predictions(predictions: Any, has_inputs: bool = False) -> str | None:
    """Return the task that saved predictions show by their form, if it is one of the two."""
    if box_objects.are_predictions(predictions):
        return Detection.name
    return Entities.name if word_objects.are_predictions(predictions, has_inputs) else None


def _task_of_labels(labels: Any, column: str | None) -> str | None:
    if box_objects.is_coco(labels):
        return Detection.name
    for label in islice(region_labels.cells_of(labels, column), _LABELS_LOOKED_AT):
        if region_labels.is_boxes(label):
            return Detection.name
        if region_labels.is_spans(label) or (region_labels.is_tags(label) and {"O"} < set(label)):
            return Entities.name
    return None


def find_task(values: Mapping[str, Any]) -> str | None:
    """Return the task that the caller has named, or else one of the two that the objects show."""
    of_labels = (
        _task_of_labels(values.get(name), values.get("label_column")) for name in ("truth", "labels")
    )
    task = values.get("task") or task_of_predictions(values.get("probabilities"), "inputs" in values)
    return str(task).strip().lower() if task else next(filter(None, of_labels), None)


def _refuse_bare_verdicts(option: str, labels: Any, column: str | None) -> None:
    if any(cell in (RIGHT, WRONG) for cell in region_labels.cells_of(labels, column)):
        raise InputError(
            f"{option}: calls a prediction right or wrong, but does not say which prediction. Pass the data "
            "frame from `run.next()` with its `predicted`, or give the verdicts to `run.add_labels`."
        )


def _labels_as_text(option: str, labels: Any, column: str | None, files: InputFiles) -> Any:
    if box_objects.is_coco(labels):
        return files.write_json(option, region_labels.plain(labels))
    is_paths = region_labels.is_list(labels) and not any(map(region_labels.is_label_object, labels))
    if is_paths:
        return labels
    labels = region_labels.with_text(option, labels, column)
    _refuse_bare_verdicts(option, labels, column)
    return labels


def with_files(values: Mapping[str, Any], task: str, files: InputFiles) -> dict[str, Any]:
    """Return the options with a path or with text in place of each object that only these tasks have."""
    options = {**values, "task": task}
    if task == Detection.name:
        if isinstance(options.get("classes"), Mapping):
            options["classes"] = box_objects.names_in_order(options["classes"])
            options.setdefault("first_class", 0)
        options |= box_objects.images_and_targets(options, files)
    else:
        options |= word_objects.texts_and_probabilities(options, files)
    for option in ("truth", "labels"):
        if option in options:
            options[option] = _labels_as_text(option, options[option], options.get("label_column"), files)
    return options
