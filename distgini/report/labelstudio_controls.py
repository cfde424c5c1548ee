"""How each task is labelled in Label Studio: its *control* in the form, and a prediction's *results*.

A result is what Label Studio stores for a choice, a box or a span. Those of a prediction fill in the form.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import pyarrow as pa

from distgini.labels.label_studio import CHOICE_FIELD
from distgini.report.region_drawing import COLOURS
from distgini.runs.region_entries import entries_of
from distgini.tasks.base import Task
from distgini.tasks.multi_label import MultiLabel
from distgini.tasks.regions import RegionTask

Result = dict[str, Any]
_MAX_INLINE_CLASSES = 30


@dataclass(frozen=True)
class Shown:
    """What a task of Label Studio shows."""

    content: str  # the text, or the path of the image below the export's folder
    size: tuple[int, int] | None = None  # the image's width and height


def _class_attributes(title: str) -> dict[str, str]:
    """Return what Label Studio needs to show a class, and to store exactly its name.

    It takes a $ anywhere in a `value` for the start of a variable. Such a name is therefore shown with a
    look-alike, and the real one is the `alias`, which Label Studio stores in place of the value.
    """
    if "$" not in title:
        return {"value": title}
    return {"value": title.replace("$", "\N{FULLWIDTH DOLLAR SIGN}"), "alias": title}


def _add_choices(view: ElementTree.Element, kind: str, task: Task) -> None:
    titles = task.classes.titles
    if kind == "image":
        ElementTree.SubElement(view, "Image", name=kind, value="$image", maxWidth="384px", zoom="true")
    else:
        ElementTree.SubElement(view, "Text", name=kind, value="$text")
    # A long list is a menu that can be searched.
    layout = {"layout": "select"} if len(titles) > _MAX_INLINE_CLASSES else {"showInline": "true"}
    how_many = "single" if task.has_one_class_a_row else "multiple"
    if not task.has_one_class_a_row:
        ElementTree.SubElement(view, "Header", value="Choose every class that applies, or none.", size="5")
    choices = ElementTree.SubElement(view, "Choices", layout, name=CHOICE_FIELD, toName=kind, choice=how_many)
    for title in titles:
        ElementTree.SubElement(choices, "Choice", _class_attributes(title))


def _add_regions(view: ElementTree.Element, kind: str, task: RegionTask) -> None:
    titles = task.classes.titles
    advice = f"Correct the {task.form.plural}. If there is nothing to mark, delete them all and submit."
    ElementTree.SubElement(view, "Header", value=advice, size="5")
    if len(titles) > _MAX_INLINE_CLASSES:
        ElementTree.SubElement(view, "Filter", name="filter", toName=CHOICE_FIELD, minlength="1")
    control, settings = ("RectangleLabels", {"canRotate": "false"}) if kind == "image" else ("Labels", {})
    labels = ElementTree.SubElement(view, control, settings, name=CHOICE_FIELD, toName=kind)
    for index, title in enumerate(titles):
        ElementTree.SubElement(
            labels, "Label", _class_attributes(title), background=COLOURS[index % len(COLOURS)]
        )
    if kind == "image":
        ElementTree.SubElement(view, "Image", name=kind, value="$image", zoom="true", zoomControl="true")
    else:
        ElementTree.SubElement(view, "Text", name=kind, value="$text")


def configuration(kind: str, task: Task) -> bytes:
    """Return the XML of Label Studio's labelling interface. `kind` is "image" or "text"."""
    view = ElementTree.Element("View")
    if isinstance(task, RegionTask):
        _add_regions(view, kind, task)
    else:
        _add_choices(view, kind, task)
    ElementTree.indent(view)
    return bytes(ElementTree.tostring(view, "utf-8") + b"\n")


def _rectangle(entry: dict[str, Any], size: tuple[int, int]) -> Result:
    """Convert a box to percent of the image. Label Studio cannot show the part of one that lies outside."""
    width, height = size
    left, top, right, bottom = (
        min(max(100 * edge / side, 0), 100) for edge, side in zip(entry["box"], size * 2, strict=True)
    )
    value = {"x": left, "y": top, "width": right - left, "height": bottom - top, "rotation": 0}
    return {
        "type": "rectanglelabels",
        "original_width": width,
        "original_height": height,
        "image_rotation": 0,
        "value": value | {"rectanglelabels": [entry["class"]]},
    }


def _text_range(entry: dict[str, Any]) -> Result:
    """Convert a span. Label Studio counts code points too."""
    start, end = entry["span"]
    value = {"start": start, "end": end, "text": entry.get("text", ""), "labels": [entry["class"]]}
    return {"type": "labels", "value": value}


def _region_results(entries: list[dict[str, Any]], size: tuple[int, int] | None) -> list[Result]:
    results = [_rectangle(entry, size) if size else _text_range(entry) for entry in entries]
    # Results without an id of their own are taken for parts of one region.
    return [{"id": f"region{number}"} | result for number, result in enumerate(results, 1)]


def predicted_results(queue: pa.Table, task: Task, shown: Sequence[Shown]) -> list[list[Result]]:
    """Return the results of each row's prediction, without the names of the control and what it labels."""
    predictions = task.predictions_in(queue)
    if isinstance(task, RegionTask):
        by_row = entries_of(task, predictions.key, [row.content for row in shown])
        return [_region_results(entries, row.size) for entries, row in zip(by_row, shown, strict=True)]
    if isinstance(task, MultiLabel):
        titles = task.classes.titles
        classes = [[titles[index] for index in task.classes_in(key)] for key in predictions.key.tolist()]
    else:
        classes = [[name] for name in task.describe_predictions(predictions)]
    return [[{"type": "choices", "value": {"choices": names}}] if names else [] for names in classes]
