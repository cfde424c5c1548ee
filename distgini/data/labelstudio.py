"""Labels from Label Studio's JSON export."""

import json
from typing import Any

from distgini.core import console, limits, text
from distgini.core.errors import InputError, listing, reading
from distgini.storage.location import File

ID_FIELD = "distgini_id"  # in a task's `data`, which Label Studio copies to its export
CHOICE_FIELD = "label"


def _choices(task: dict[str, Any]) -> set[str]:
    """What people chose for a task. Predictions and drafts are not labels."""
    if "data" not in task:  # JSON-MIN: one flat record for each annotation
        return {task[CHOICE_FIELD]} if task.get(CHOICE_FIELD) else set()
    return {
        str(choice)
        for annotation in task.get("annotations") or ()
        if not annotation.get("was_cancelled")
        for result in annotation.get("result") or ()
        if result.get("type") == "choices" and result.get("from_name", CHOICE_FIELD) == CHOICE_FIELD
        for choice in result["value"]["choices"]
    }


def read_export(file: File) -> tuple[list[str], list[str]]:
    """Ids and class names. A row on which annotations disagree is reported and stays unlabelled."""
    limits.check(file, file.size, limits.UNPACKED_BYTES // 4, "bytes of JSON")
    chosen: dict[str, set[str]] = {}
    with reading(file, "a Label Studio export"):
        tasks = json.loads(text.decode(file.location.read(), file))
        if not isinstance(tasks, list):
            raise InputError(f"{file}: is not a list of Label Studio tasks. Export the project as JSON.")
        for number, task in enumerate(tasks):
            name = task.get("data", task).get(ID_FIELD, task.get("data", {}).get("id"))
            if name is None:
                raise InputError(
                    f"{file}: task {number} has no {ID_FIELD}. Import tasks made by `distgini export`."
                )
            chosen.setdefault(str(name), set()).update(_choices(task))
    if disputed := [
        f"{name!r} ({' or '.join(sorted(labels))})" for name, labels in chosen.items() if len(labels) > 1
    ]:
        console.warn(
            f"{file}: annotations disagree on {len(disputed):,} rows, which stay unlabelled: "
            f"{listing(disputed, 5)}."
        )
    agreed = {name: labels.pop() for name, labels in chosen.items() if len(labels) == 1}
    return list(agreed), list(agreed.values())
