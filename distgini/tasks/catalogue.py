"""Every task by its name, and the task of a stored run."""

from collections.abc import Mapping
from typing import Any

from distgini.tasks.base import Task
from distgini.tasks.class_sets import LoadTable
from distgini.tasks.classes import Classes
from distgini.tasks.decision_rule import DecisionRule
from distgini.tasks.multi_label import MultiLabel
from distgini.tasks.single_label import SingleLabel

TASKS: dict[str, type[Task]] = {SingleLabel.name: SingleLabel, MultiLabel.name: MultiLabel}


def name_in(summary: Mapping[str, Any]) -> str:
    """Return the name of a run's task. Releases that knew only one did not record it."""
    return str(summary.get("task", SingleLabel.name))


def from_summary(summary: Mapping[str, Any], load_annotations: LoadTable) -> Task:
    """Return the task of a stored run. `load_annotations` reads what `Task.annotations` gave that run."""
    names = tuple(summary["classes"])
    # A label may also be the title of a column of saved outputs, such as p_cat.
    titles = tuple((summary.get("reading") or [{}])[0].get("outputs") or ())
    classes = Classes(len(names), names, titles if len(titles) == len(names) else ())
    task = TASKS[name_in(summary)](classes, DecisionRule.from_summary(summary.get("decision_rule"), names))
    task.restore_annotations(load_annotations)
    return task
