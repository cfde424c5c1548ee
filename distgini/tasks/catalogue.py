"""Every task by its name, and the task of a stored run."""

from collections.abc import Mapping
from typing import Any

from distgini.tasks.base import OpenFile, Task
from distgini.tasks.classes import Classes
from distgini.tasks.decision_rule import DecisionRule
from distgini.tasks.detection import Detection
from distgini.tasks.entities import Entities
from distgini.tasks.multi_label import MultiLabel
from distgini.tasks.single_label import SingleLabel

TASKS: dict[str, type[Task]] = {task.name: task for task in (SingleLabel, MultiLabel, Detection, Entities)}


def name_in(summary: Mapping[str, Any]) -> str:
    """Return the name of a run's task. Releases that knew only one did not record it."""
    return str(summary.get("task", SingleLabel.name))


def from_summary(summary: Mapping[str, Any], open_annotations: OpenFile) -> Task:
    """Return the task of a stored run. `open_annotations` opens what `Task.write_annotations` left there."""
    names = tuple(summary["classes"])
    # A label may also be the title of a column of saved outputs, such as p_cat.
    titles = tuple((summary.get("reading") or [{}])[0].get("outputs") or ())
    classes = Classes(len(names), names, titles if len(titles) == len(names) else ())
    rule = DecisionRule.from_summary(summary.get("decision_rule"), names)
    task = TASKS[name_in(summary)](classes, rule, **summary.get("task_settings", {}))
    task.restore_annotations(open_annotations)
    return task
