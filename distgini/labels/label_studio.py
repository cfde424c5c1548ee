"""Labels from Label Studio's JSON export.

In its terms, a *task* is one row to label, and a *control* is a field of the form, such as a list of choices.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from distgini.core import console
from distgini.core.errors import InputError, format_list
from distgini.data.row_digests import DIGEST_COLUMN
from distgini.storage.location import File

ID_FIELD = "distgini_id"  # in a task's `data`, which Label Studio copies to its export
CHOICE_FIELD = "label"
# Of a flat (JSON-MIN) record, the fields that are not a control's.
_NO_CONTROLS = {
    ID_FIELD,
    DIGEST_COLUMN,
    "id",
    "image",
    "text",
    "rank",
    "annotator",
    "annotation_id",
    "was_cancelled",
    "created_at",
    "updated_at",
    "lead_time",
}


def _is_task(entry: Any) -> bool:
    if not isinstance(entry, dict):
        return False
    has_mark = any(mark in entry for mark in (ID_FIELD, "annotations", "annotation_id"))
    return has_mark or isinstance(entry.get("data"), dict)


def is_export(tasks: list[Any]) -> bool:
    """Return whether a JSON list is Label Studio's. An empty one is a project without annotations."""
    return not tasks or any(map(_is_task, tasks))


def _results(task: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the results of a task's annotations, but not of those that were skipped."""
    for annotation in task.get("annotations") or ():
        if not annotation.get("was_cancelled"):
            yield from annotation.get("result") or ()


def _choices(task: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield what people chose for a task, each with its control. Predictions and drafts are not labels."""
    if "data" not in task:  # JSON-MIN: one flat record for each annotation
        for control, value in task.items():
            if control not in _NO_CONTROLS and value not in (None, ""):
                chosen = value.get("choices", ()) if isinstance(value, dict) else [value]
                yield from ((control, str(choice)) for choice in chosen)
    for result in _results(task):
        value = result.get("value", {})
        taxonomy_leaves = [path[-1] for path in value.get("taxonomy", ())]
        for choice in [*value.get("choices", ()), *taxonomy_leaves]:
            yield result.get("from_name", CHOICE_FIELD), str(choice)


def _control(file: File, tasks: list[Any], chosen: str | None) -> str:
    """Return the control that holds the class: the chosen one, else `label`, else the only one."""
    controls = sorted({control for task in tasks for control, _ in _choices(task)})
    if not controls and any(list(_results(task)) for task in tasks):
        raise InputError(f"{file}: its annotations hold no choices. Label with a Choices control.")
    for name in (chosen, CHOICE_FIELD):
        if name in controls:
            return str(name)
    if len(controls) > 1:
        raise InputError(
            f"{file}: has the controls {format_list(controls)}. Name that of the class with --label-column."
        )
    return next(iter(controls), CHOICE_FIELD)


@dataclass(frozen=True)
class LabelledTask:
    id: str
    digest: str | None
    label: str
    is_from_distgini: bool  # `distgini export` wrote the task, and so its id


def _single_classes(task: dict[str, Any], control: str) -> Iterator[str]:
    """Yield every class that anybody chose for a task."""
    return (choice for choice_control, choice in _choices(task) if choice_control == control)


def _class_lists(task: dict[str, Any], control: str) -> Iterator[str]:
    """Yield the classes of each annotation as a list in JSON. One without a choice says that none applies."""
    if "data" in task:
        submitted = [one for one in task.get("annotations") or () if not one.get("was_cancelled")]
        annotations = [{"data": {}, "annotations": [one]} for one in submitted]
    else:  # JSON-MIN, in which a task that nobody has annotated has a record too
        is_annotated = task.get("annotation_id") not in (None, "") or task.get(control) not in (None, "")
        annotations = [task] if is_annotated and not task.get("was_cancelled") else []
    for annotation in annotations:
        yield json.dumps(sorted(set(_single_classes(annotation, control))), ensure_ascii=False)


def labelled_tasks(
    file: File, tasks: list[Any], control: str | None, has_one_class_a_row: bool = True
) -> list[LabelledTask]:
    """Return the label of each task. A row on which annotations disagree is reported and stays unlabelled."""
    labels_in = _single_classes if has_one_class_a_row else _class_lists
    control = _control(file, tasks, control)
    chosen: dict[tuple[str, str | None, bool], set[str]] = {}  # by id, digest, and whether the id is ours
    for task_index, task in enumerate(tasks):
        data = task.get("data", task)
        row_id = data.get(ID_FIELD, task.get("data", {}).get("id"))
        if row_id is None:
            raise InputError(
                f"{file}: task {task_index} has no {ID_FIELD}. Import tasks made by `distgini export`."
            )
        choices = chosen.setdefault((str(row_id), data.get(DIGEST_COLUMN), ID_FIELD in data), set())
        choices.update(labels_in(task, control))
    disputed = [
        f"{row_id!r} ({' or '.join(sorted(choices))})"
        for (row_id, _, _), choices in chosen.items()
        if len(choices) > 1
    ]
    if disputed:
        console.warn(
            f"{file}: annotations disagree on {len(disputed):,} rows, which stay unlabelled: "
            f"{format_list(disputed, 5)}."
        )
    return [
        LabelledTask(row_id, digest, choices.pop(), is_from_distgini)
        for (row_id, digest, is_from_distgini), choices in chosen.items()
        if len(choices) == 1
    ]
