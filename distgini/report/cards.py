"""Rows and groups of mistakes as the templates take them, for report.html and the labelling server alike."""

from base64 import b64encode
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import jinja2
import numpy as np

from distgini.algorithms.groups import MOST_LOOKALIKES, Group
from distgini.core.console import counted
from distgini.data.previews import Preview

_EXAMPLES = 7
_MOST_GROUPS = 8
_MOST_CHARACTERS = 4000


def _data_url(picture: tuple[str, bytes]) -> str:
    return f"data:image/{picture[0]};base64,{b64encode(picture[1]).decode()}"


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("distgini.report", "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["data_url"] = _data_url
    environment.filters["shortened"] = lambda text: (
        text if len(text) <= _MOST_CHARACTERS else f"{text[:_MOST_CHARACTERS]}…"
    )
    return environment


def example_rows(found: Sequence[Group]) -> np.ndarray:
    rows = [
        row
        for one in found[:_MOST_GROUPS]
        for row in (*one.mistakes[:_EXAMPLES], *one.lookalikes[:_EXAMPLES])
    ]
    return np.array(rows, np.int64)


def _title(group: Group, classes: Sequence[str]) -> str:
    def named(counts: list[tuple[int, int]]) -> str:
        """The one or two classes that make up most of the group."""
        for most in (counts[:1], counts[:2]):
            if sum(count for _, count in most) >= 0.6 * len(group.mistakes):
                return " or ".join(classes[label] for label, _ in most)
        return ""

    labels, predictions = named(group.labels), named(group.predictions)
    if not (labels or predictions):
        return "Rows of several classes that look alike"
    return f"{labels or 'Several classes'}, taken for {predictions or 'several others'}"


def groups(
    found: Sequence[Group], classes: Sequence[str], shown: Mapping[int, Preview], id_of: Callable[[int], str]
) -> list[dict[str, Any]]:
    def examples(rows: np.ndarray) -> list[dict[str, Any]]:
        return [{"id": id_of(row), "preview": shown.get(row)} for row in rows.tolist()]

    return [
        {
            "title": _title(one, classes),
            "kind": "alike in their features" if one.is_cluster else "the same confusion",
            "mistakes": counted(len(one.mistakes), "mistake"),
            "lookalikes": counted(len(one.lookalikes), "unlabelled lookalike")
            + (" or more" if len(one.lookalikes) == MOST_LOOKALIKES else ""),
            "examples": examples(one.mistakes[:_EXAMPLES]),
            "alike": examples(one.lookalikes[:_EXAMPLES]),
        }
        for one in found[:_MOST_GROUPS]
    ]
