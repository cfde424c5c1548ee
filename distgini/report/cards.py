"""Rows and groups of mistakes as the templates take them, for report.html and the labelling server alike.

A group's *lookalikes* are the unlabelled rows that resemble its mistakes.
"""

from base64 import b64encode
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import jinja2
import numpy as np

from distgini.algorithms.groups import MAX_LOOKALIKES, Group
from distgini.core.console import pluralize
from distgini.data.previews import Mark, Preview
from distgini.report import region_groups
from distgini.report.region_drawing import pieces
from distgini.report.scripts import inline_script
from distgini.tasks.base import Task
from distgini.tasks.regions import RegionTask

_EXAMPLES = 7
_MAX_GROUPS = 8
_SHARE_TO_NAME = 0.6  # of a group's mistakes, for a class to stand in its title
_MAX_CHARACTERS = 4000

# Returns for some rows the keys of their predictions, and their labels.
KeysAndLabels = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def data_url(picture: tuple[str, bytes]) -> str:
    return f"data:image/{picture[0]};base64,{b64encode(picture[1]).decode()}"


def _shortened(text: str) -> str:
    return text if len(text) <= _MAX_CHARACTERS else f"{text[:_MAX_CHARACTERS]}…"


def _excerpt(text: str) -> str:
    """Shorten a row's content, and say where the rest is."""
    if len(text) <= _MAX_CHARACTERS:
        return text
    n_left_out = pluralize(len(text) - _MAX_CHARACTERS, "more character")
    return f"{_shortened(text)} ({n_left_out}, which distgini label shows)"


def _marked_excerpt(text: str, marks: Sequence[Mark]) -> list[tuple[str, str | None]]:
    return pieces(_excerpt(text), [mark for mark in marks if mark.end <= _MAX_CHARACTERS])


@cache
def templates(*packages: str) -> jinja2.Environment:
    """Return the templates in the page/ folders of this package and the given ones."""
    loaders = [jinja2.PackageLoader(package, "page") for package in (*packages, "distgini.report")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["data_url"] = data_url
    environment.filters["shortened"] = _shortened
    environment.filters["excerpt"] = _excerpt
    environment.filters["marked_excerpt"] = _marked_excerpt
    environment.globals["inline_script"] = inline_script
    return environment


def example_rows(mistake_groups: Sequence[Group]) -> np.ndarray:
    """Return the rows whose previews the groups' cards show."""
    rows = [
        row
        for group in mistake_groups[:_MAX_GROUPS]
        for row in (*group.mistakes[:_EXAMPLES], *group.lookalikes[:_EXAMPLES])
    ]
    return np.array(rows, np.int64)


def _name_commonest(counts: list[tuple[int, int]], name_of: Callable[[int], str]) -> str:
    """Name the one or two commonest values if they make up most of the (value, count) pairs, or return ""."""
    total = sum(count for _, count in counts)
    for commonest in (counts[:1], counts[:2]):
        if sum(count for _, count in commonest) >= _SHARE_TO_NAME * total:
            return " or ".join(name_of(value) for value, _ in commonest)
    return ""


def _title(group: Group, task: Task, keys_and_labels: KeysAndLabels) -> str:
    if isinstance(task, RegionTask):
        return region_groups.title(task, *keys_and_labels(group.mistakes))
    labels = _name_commonest(group.labels, task.describe_label)
    predictions = _name_commonest(group.predictions, lambda index: task.group_names[index])
    if not (labels or predictions):
        return "Rows of several classes that look alike"
    return f"{labels or 'Several classes'}, taken for {predictions or 'several others'}"


def _kind(group: Group, task: Task) -> str:
    if task.has_regions:
        return "alike in what the model finds" if group.is_cluster else "the same main error"
    return "alike in their features" if group.is_cluster else "the same confusion"


def groups(
    mistake_groups: Sequence[Group],
    task: Task,
    shown: Mapping[int, Preview],
    id_of: Callable[[int], str],
    keys_and_labels: KeysAndLabels,
) -> list[dict[str, Any]]:
    """Describe the first groups for the template. `shown` holds the previews of their `example_rows`."""

    def examples(rows: np.ndarray) -> list[dict[str, Any]]:
        return [{"id": id_of(row), "preview": shown.get(row)} for row in rows.tolist()]

    def mistakes(rows: np.ndarray) -> list[dict[str, Any]]:
        described = examples(rows)
        if isinstance(task, RegionTask):
            for one, key, label in zip(described, *keys_and_labels(rows), strict=True):
                if one["preview"]:
                    one["preview"] = region_groups.with_missed_spans(task, one["preview"], key, label)
        return described

    return [
        {
            "title": _title(group, task, keys_and_labels),
            "kind": _kind(group, task),
            "mistakes": pluralize(len(group.mistakes), "mistake"),
            "lookalikes": pluralize(len(group.lookalikes), "unlabelled lookalike")
            + (" or more" if len(group.lookalikes) == MAX_LOOKALIKES else ""),
            "examples": mistakes(group.mistakes[:_EXAMPLES]),
            "alike": examples(group.lookalikes[:_EXAMPLES]),
        }
        for group in mistake_groups[:_MAX_GROUPS]
    ]
