"""Labels from Label Studio's JSON export."""

from collections.abc import Iterator
from typing import Any

from distgini.core import console
from distgini.core.errors import InputError, listing
from distgini.storage.location import File

ID_FIELD = "distgini_id"  # in a task's `data`, which Label Studio copies to its export
CHOICE_FIELD = "label"
# Of a flat (JSON-MIN) record, the fields that are not a control's.
_NO_CONTROLS = {
    ID_FIELD,
    "id",
    "image",
    "text",
    "rank",
    "annotator",
    "annotation_id",
    "created_at",
    "updated_at",
    "lead_time",
}


def is_export(tasks: list[Any]) -> bool:
    marks = (ID_FIELD, "annotations", "annotation_id")
    return not tasks or any(
        isinstance(task, dict) and (isinstance(task.get("data"), dict) or any(mark in task for mark in marks))
        for task in tasks
    )


def _choices(task: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """What people chose for a task, each with its control. Predictions and drafts are not labels."""
    if "data" not in task:  # JSON-MIN: one flat record for each annotation
        for control, value in task.items():
            if control not in _NO_CONTROLS and value not in (None, ""):
                chosen = value.get("choices", ()) if isinstance(value, dict) else [value]
                yield from ((control, str(choice)) for choice in chosen)
    for annotation in task.get("annotations") or ():
        for result in () if annotation.get("was_cancelled") else annotation.get("result") or ():
            value = result.get("value", {})
            for choice in [*value.get("choices", ()), *(path[-1] for path in value.get("taxonomy", ()))]:
                yield result.get("from_name", CHOICE_FIELD), str(choice)


def _control(file: File, tasks: list[Any], chosen: str | None) -> str:
    controls = sorted({control for task in tasks for control, _ in _choices(task)})
    if not controls and any(
        one.get("result")
        for task in tasks
        for one in task.get("annotations") or ()
        if not one.get("was_cancelled")
    ):
        raise InputError(f"{file}: its annotations hold no choices. Label with a Choices control.")
    for name in (chosen, CHOICE_FIELD):
        if name in controls:
            return str(name)
    if len(controls) > 1:
        raise InputError(
            f"{file}: has the controls {listing(controls)}. Name that of the class with --label-column."
        )
    return next(iter(controls), CHOICE_FIELD)


def labels(file: File, tasks: list[Any], control: str | None) -> dict[str, str]:
    """Class names by id. A row on which annotations disagree is reported and stays unlabelled."""
    control, chosen = _control(file, tasks, control), dict[str, set[str]]()
    for number, task in enumerate(tasks):
        name = task.get("data", task).get(ID_FIELD, task.get("data", {}).get("id"))
        if name is None:
            raise InputError(
                f"{file}: task {number} has no {ID_FIELD}. Import tasks made by `distgini export`."
            )
        chosen.setdefault(str(name), set()).update(choice for own, choice in _choices(task) if own == control)
    if disputed := [f"{name!r} ({' or '.join(sorted(own))})" for name, own in chosen.items() if len(own) > 1]:
        console.warn(
            f"{file}: annotations disagree on {len(disputed):,} rows, which stay unlabelled: "
            f"{listing(disputed, 5)}."
        )
    return {name: own.pop() for name, own in chosen.items() if len(own) == 1}
