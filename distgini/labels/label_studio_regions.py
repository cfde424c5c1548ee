"""Boxes and spans from Label Studio's exports, JSON and JSON-MIN.

In its terms, a *task* is one row to label, and an *annotation* is one person's answer to it. That holds
*regions*, each made with a *control* of the form, such as RectangleLabels. An annotation without regions says
that the row has nothing. Skipped tasks, drafts and predictions are no labels.
"""

import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from distgini.algorithms import matching
from distgini.core import console
from distgini.core.errors import InputError, format_list
from distgini.data.row_digests import DIGEST_COLUMN
from distgini.labels import label_studio_names
from distgini.labels.label_studio import ID_FIELD
from distgini.labels.span_offsets import CHARACTERS, characters_by_unit, trimmed
from distgini.tasks.detection import USUAL_IOU
from distgini.tasks.region_text import BOXES, SPANS, NoLabel, RegionForm

Entry = dict[str, Any]  # a box or a span, as a label lists it
_PLACE_KEYS = {BOXES: ("x", "y", "width", "height"), SPANS: ("start", "end")}
_OTHER_SHAPES = ("polygonlabels", "ellipselabels", "keypointlabels", "brushlabels")
_DECIMALS = 4  # of a pixel, which drops the noise that percentages leave


@dataclass(frozen=True)
class AnnotatedRow:
    """A row with the regions on which its annotations agree."""

    id: str  # ours, or else the task's own `id` field, the path in its image's address, or its text
    digest: str | None
    is_from_distgini: bool  # `distgini export` wrote the task, and so its id
    entries: list[Entry]
    text: str | None  # that the spans lie in

    @property
    def label(self) -> str:
        """The text that `parse_labels` of the row's task reads."""
        return json.dumps(self.entries, ensure_ascii=False)


@dataclass(frozen=True)
class _Annotation:
    entries: list[Entry]
    is_ground_truth: bool  # somebody has starred it, so it overrules the others


def _submitted(task: dict[str, Any]) -> Iterator[tuple[list[dict[str, Any]], bool]]:
    """Yield each annotation's results, in the flat form of JSON-MIN, and whether it is starred."""
    if isinstance(task.get("data"), dict):
        for annotation in task.get("annotations") or ():
            if not annotation.get("was_cancelled"):
                results = [result | result.get("value", {}) for result in annotation.get("result") or ()]
                yield results, bool(annotation.get("ground_truth"))
        return
    # JSON-MIN has a record for each annotation, and one for each task that has none.
    results = [
        result | {"from_name": control}
        for control, value in task.items()
        for result in (value if isinstance(value, list) else ())
        if isinstance(result, dict)
    ]
    if not task.get("was_cancelled") and (results or task.get("annotation_id") not in (None, "")):
        yield results, False


def _all_results(tasks: Sequence[Any]) -> Iterator[dict[str, Any]]:
    for task in tasks:
        for results, _ in _submitted(task) if isinstance(task, dict) else ():
            yield from results


def _has_place(result: dict[str, Any], form: RegionForm) -> bool:
    is_other_shape = any(shape in result for shape in _OTHER_SHAPES)
    return all(key in result for key in _PLACE_KEYS[form]) and not is_other_shape


def _class_of(result: dict[str, Any]) -> str | None:
    names = result.get("rectanglelabels") or result.get("labels") or ()
    if len(names) > 1:
        raise NoLabel(f"has a region of the classes {format_list(names)}, but each must have one.")
    return str(names[0]) if names else None


def _numbers(result: dict[str, Any], keys: Sequence[str]) -> list[float]:
    for key in keys:
        number = result.get(key)
        if isinstance(number, bool) or not isinstance(number, int | float) or not math.isfinite(number):
            raise NoLabel(f"has a region whose {key} is {number!r:.80}, which is not a finite number.")
    return [result[key] for key in keys]


def _size(result: dict[str, Any]) -> tuple[float, float]:
    width, height = _numbers(result, ("original_width", "original_height"))
    return width, height


def _corners(result: dict[str, Any]) -> list[float]:
    """Return the upright box, in pixels, that encloses a rectangle.

    The rectangle is in percent of the image, and is turned clockwise about its corner (x, y).
    """
    scale = np.array(_size(result)) / 100
    x, y, width, height = _numbers(result, _PLACE_KEYS[BOXES])
    angle = math.radians(_numbers(result, ["rotation"])[0]) if result.get("rotation") else 0.0
    turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    points = scale * [x, y] + (scale * [[0, 0], [width, 0], [0, height], [width, height]]) @ turn
    return [round(edge, _DECIMALS) for edge in [*points.min(axis=0).tolist(), *points.max(axis=0).tolist()]]


def _letters(words: str) -> str:
    """Drop the white space, of which Label Studio writes a line break as a backslash and an n."""
    return re.sub(r"\s|\\n", "", words)


def _ranges_by_other_counts(text: str, start: int, end: int) -> Iterator[tuple[int, int]]:
    """Yield the characters that two offsets stand for, in each way that Label Studio may have counted."""
    for unit, joins_crlf in product(("utf-16", CHARACTERS), (False, True)):
        characters = characters_by_unit(text, unit, joins_crlf)
        if end < len(characters) and min(characters[start], characters[end]) >= 0:
            yield characters[start], characters[end]


def _range_of_characters(result: dict[str, Any], text: str | None) -> list[float]:
    """Return a span's start and end in code points, without any white space at its edges.

    Label Studio counts code points. But its older versions count UTF-16 units, and some take a Windows line
    break for one character. The words that it stores with each span tell which is meant.
    """
    start, end = _numbers(result, _PLACE_KEYS[SPANS])
    if text is None or start % 1 or end % 1 or not 0 <= start < end:
        return [start, end]  # `parse_labels` refuses what is no range
    start, end, words = int(start), int(end), result.get("text")
    if isinstance(words, str) and _letters(text[start:end]) != _letters(words):
        ranges = _ranges_by_other_counts(text, start, end)
        fitting = [(first, last) for first, last in ranges if _letters(text[first:last]) == _letters(words)]
        if not fitting:
            raise NoLabel(
                f"has the span {words!r:.80} at {start} to {end}, where its text has {text[start:end]!r:.80}."
            )
        start, end = fitting[0]
    elif end > len(text) and words is None:
        raise NoLabel(f"has a span that ends at {end}, but its text has {len(text):,} characters.")
    return list(trimmed(text, start, end))


def _entries(results: list[dict[str, Any]], form: RegionForm, text: str | None) -> list[Entry]:
    """Convert an annotation's regions. One may have several results, of which one gives its class."""
    class_by_place: dict[tuple[float, ...], list[str]] = {}
    for result in results:
        place = _corners(result) if form is BOXES else _range_of_characters(result, text)
        names = class_by_place.setdefault(tuple(place), [])
        name = _class_of(result)
        if name is not None and name not in names:
            names.append(name)
    if not all(class_by_place.values()):
        raise NoLabel(f"has a {form.noun} without a class. Give it one, or delete it.")
    places = class_by_place if form is BOXES else sorted(class_by_place)
    return [{"class": name, form.noun: list(place)} for place in places for name in class_by_place[place]]


def _annotations(
    task: dict[str, Any], form: RegionForm, control: str | None, text: str | None
) -> Iterator[_Annotation]:
    for results, is_ground_truth in _submitted(task):
        regions = [
            result
            for result in results
            if _has_place(result, form) and control in (None, result.get("from_name"))
        ]
        yield _Annotation(_entries(regions, form, text), is_ground_truth)


def _agree(one: list[Entry], other: list[Entry], form: RegionForm) -> bool:
    """Return whether two annotations have the same spans, or boxes that match one to one."""
    if form is SPANS or len(one) != len(other) or not one:
        return sorted(map(str, one)) == sorted(map(str, other))
    names = [entry["class"] for entry in one + other]

    def as_boxes(entries: list[Entry]) -> matching.Boxes:
        zeros = np.zeros(len(entries), int)
        classes = np.array([names.index(entry["class"]) for entry in entries])
        return matching.Boxes(zeros, np.array([entry["box"] for entry in entries]), classes, zeros)

    fates, _ = matching.match(as_boxes(one), as_boxes(other), USUAL_IOU, USUAL_IOU)
    return one == other or not matching.is_error(fates).any()


def _check_shapes(file: object, tasks: Sequence[Any], form: RegionForm, control: str | None) -> str | None:
    """Refuse an export of other annotations, which would all read as empty. Return the control to read."""
    results = list(_all_results(tasks))
    regions = [result for result in results if _has_place(result, form)]
    if results and not regions:
        wanted = "RectangleLabels" if form is BOXES else "Labels"
        raise InputError(f"{file}: its annotations hold no {form.plural}. Label with a {wanted} control.")
    if others := [shape for shape in _OTHER_SHAPES if any(shape in result for result in results)]:
        console.warn(f"{file}: only its {form.plural} are read, and not its {format_list(others)}.")
    if n_turned := sum(bool(result.get("rotation")) for result in regions):
        turned = console.pluralize(n_turned, "rotated rectangle")
        console.warn(f"{file}: has {turned}. Each is read as the upright box around it.")
    return control if any(result.get("from_name") == control for result in regions) else None


def annotated_rows(
    file: object, tasks: Sequence[Any], form: RegionForm, control: str | None = None
) -> list[AnnotatedRow]:
    """Return the rows of an export that have a label. One whose annotations disagree is reported instead.

    The regions of all controls count, unless `control` names one. Two people never draw the same box, so
    annotations agree if their boxes match at the usual IoU. The last of them is then the label.
    """
    control = _check_shapes(file, tasks, form, control)
    by_row: dict[tuple[str, str | None, bool, str | None], list[_Annotation]] = {}
    for number, task in enumerate(tasks):
        if not isinstance(task, dict):
            raise InputError(f"{file}: entry {number} is {task!r:.80}, which is no task of Label Studio.")
        data = task["data"] if isinstance(task.get("data"), dict) else task
        text = label_studio_names.text_of(data) if form is SPANS else None
        row_id = label_studio_names.id_of(data, data is task, text)
        if row_id is None:
            content = "image" if form is BOXES else "text"
            raise InputError(f"{file}: task {number} has no `{content}` in its data, and no {ID_FIELD}.")
        annotations = by_row.setdefault((row_id, data.get(DIGEST_COLUMN), ID_FIELD in data, text), [])
        try:
            annotations += _annotations(task, form, control, text)
        except NoLabel as reason:
            raise InputError(f"{file}: task {number} ({row_id!r:.80}) {reason}") from None

    rows, disputed = [], []
    for (row_id, digest, is_from_distgini, text), annotations in by_row.items():
        annotations = [one for one in annotations if one.is_ground_truth] or annotations
        if not annotations:
            continue
        *earlier, last = annotations
        if all(_agree(one.entries, last.entries, form) for one in earlier):
            rows.append(AnnotatedRow(row_id, digest, is_from_distgini, last.entries, text))
        else:
            disputed.append(f"{row_id!r:.80}")
    if disputed:
        console.warn(
            f"{file}: annotations disagree on {console.pluralize(len(disputed), 'row')}, left unlabelled: "
            f"{format_list(disputed, 5)}. Delete the wrong annotations, or star the right ones."
        )
    return rows
