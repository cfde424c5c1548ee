"""The cells in which a notebook shows a data frame's boxes on their image, and its spans in their text."""

import io
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image

from distgini.data.previews import Preview
from distgini.report import region_drawing
from distgini.report.cards import data_url
from distgini.report.region_drawing import COLOURS, with_regions
from distgini.tasks.classes import Classes
from distgini.tasks.region_text import BOXES, SPANS, NoLabel

CLASSES = "classes"  # in the `attrs` of a data frame with boxes or spans
_SIDE = 400  # pixels
Draw = Callable[[], str]  # returns a cell's HTML, which is made only for the rows that are shown


def _image_with_boxes(views: Any, image: Image.Image, boxes: np.ndarray, titles: Sequence[str]) -> str:
    scale = _SIDE / max(image.size)
    width, height = (max(round(side * scale), 1) for side in image.size)
    content = io.BytesIO()
    image.convert("RGB").resize((width, height)).save(content, "BMP")
    drawn = with_regions(Preview(("bmp", content.getvalue()), size=image.size), boxes, titles)
    assert drawn.picture
    return str(views.picture_with_boxes(data_url(drawn.picture)))


def _text_with_spans(views: Any, text: str, spans: np.ndarray, titles: Sequence[str]) -> str:
    [marks] = with_regions(Preview(texts=(text,)), spans, titles).marks
    colours = {title: COLOURS[index % len(COLOURS)] for index, title in enumerate(titles)}
    pieces = [(piece, name, colours.get(name or "")) for piece, name in region_drawing.pieces(text, marks)]
    return str(views.marked_text(pieces))


def _drawing(views: Any, classes: Classes, content: Any, entries: Any) -> Draw | None:
    """Return what draws a cell's regions on a row's content, or None if they are no regions of it."""
    if not isinstance(entries, list) or not isinstance(content, Image.Image | str):
        return None
    form, draw = (SPANS, _text_with_spans) if isinstance(content, str) else (BOXES, _image_with_boxes)
    try:
        regions, _ = form.read(entries, classes.index_of_name, classes.titles)
    except NoLabel:  # `add_labels` will say why
        return None
    return partial(draw, views, content, regions, classes.titles)  # type: ignore[arg-type]


def _listing(views: Any, entries: Any) -> Draw | None:
    """Return what lists regions one below the other, each with its index in the list."""
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        return None

    def line(index: int, entry: dict[str, Any]) -> str:
        place = np.ravel(entry.get("box", entry.get("span", []))).tolist()
        numbers = [f"{number:z.0f}" if isinstance(number, float) else str(number) for number in place]
        return f"{index}  {entry.get('class')} [{', '.join(numbers)}]"

    return lambda: str(views.region_list([line(*numbered) for numbered in enumerate(entries)]))


def columns(frame: pd.DataFrame, titles: Sequence[str], views: Any) -> dict[str, list[Draw | None]]:
    """Return by column what draws each cell: the content with the prediction, and with any corrected label.

    `titles` name the classes, and `views` are the macros of notebook.html.
    """
    if not titles or "predicted" not in frame:
        return {}
    has_images = any(isinstance(cell, Image.Image) for cell in frame.get("image", ()))
    content_title = "image" if has_images else "text"
    drawn = {"predicted": [_listing(views, entries) for entries in frame["predicted"]]}
    if content_title in frame:
        draw = partial(_drawing, views, Classes(len(titles), tuple(titles)))
        drawn[content_title] = list(map(draw, frame[content_title], frame["predicted"]))
        if "label" in frame:
            drawn["label"] = list(map(draw, frame[content_title], frame["label"]))
    return drawn
