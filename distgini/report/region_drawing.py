"""Boxes drawn into a picture and spans marked in a text, for places that show a row without an editor."""

import io
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from distgini.data.previews import Mark, Preview

# By the index of a class, in turn. All are light enough for black text. regions.css has the same ones.
COLOURS = ("#ffd43b", "#4dd4ff", "#ff8fd8", "#8ce99a", "#ffa94d", "#b9a0ff", "#63e6be", "#ff9a9a")
_LEAST_SIDE_FOR_NAMES = 300  # pixels; on a smaller picture they would hide the objects
_FONT_SIZE = 12
_GAP = 6  # pixels between two pictures


def _as_image(picture: tuple[str, bytes]) -> Image.Image:
    return Image.open(io.BytesIO(picture[1])).convert("RGB")


def _as_picture(image: Image.Image) -> tuple[str, bytes]:
    content = io.BytesIO()
    image.save(content, "jpeg", subsampling=0)  # which keeps the colour of thin lines
    return "jpeg", content.getvalue()


def _with_boxes(preview: Preview, boxes: np.ndarray, titles: Sequence[str]) -> Preview:
    assert preview.picture and preview.size
    image = _as_image(preview.picture)
    scale = np.tile(np.divide(image.size, preview.size), 2)
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(_FONT_SIZE)
    for corners, class_index, _ in boxes[::-1].tolist():  # so that the surest lies on top
        left, top, right, bottom = (corners * scale).tolist()
        colour = COLOURS[class_index % len(COLOURS)]
        pen.rectangle((left, top, right, bottom), outline=colour, width=2)
        if max(image.size) >= _LEAST_SIDE_FOR_NAMES:
            name, corner = " ".join(titles[class_index].split()), (max(left, 0), max(top - _FONT_SIZE - 2, 0))
            pen.rectangle(pen.textbbox(corner, name, font), fill=colour)
            pen.text(corner, name, "black", font)
    return replace(preview, picture=_as_picture(image), has_boxes=True)


def with_regions(preview: Preview, regions: np.ndarray, titles: Sequence[str]) -> Preview:
    """Return a row's preview with its regions, which are of `RegionForm.dtype`. `titles` name the classes.

    Boxes are drawn into the picture. Spans become the preview's `marks`, which `pieces` lays on the text.
    """
    are_spans = regions["place"].shape[1] == 2
    if are_spans:
        marks = [Mark(int(start), int(end), titles[index]) for (start, end), index, _ in regions.tolist()]
        return replace(preview, marks=(tuple(sorted(marks)),))
    return _with_boxes(preview, regions, titles) if preview.picture else preview


def side_by_side(before: Preview, now: Preview) -> Preview:
    """Join two previews of one row, which show the regions of two models."""
    if not (before.picture and now.picture):
        return replace(now, texts=before.texts[:1] + now.texts[:1], marks=before.marks + now.marks)
    left, right = _as_image(before.picture), _as_image(now.picture)
    both = Image.new("RGB", (left.width + _GAP + right.width, left.height), "white")
    pen, font = ImageDraw.Draw(both), ImageFont.load_default(_FONT_SIZE + 2)
    for caption, image, start in (("before", left, 0), ("now", right, left.width + _GAP)):
        both.paste(image, (start, 0))
        pen.text((start + 3, 0), caption, "white", font, stroke_width=2, stroke_fill="black")
    return replace(now, picture=_as_picture(both))


def pieces(text: str, marks: Sequence[Mark]) -> list[tuple[str, str | None]]:
    """Cut a text at its marks, and give each piece its type or None. Of overlapping marks, the first wins."""
    result: list[tuple[str, str | None]] = []
    position = 0
    for start, end, name in marks:
        if start >= position:
            result += [(text[position:start], None), (text[start:end], name)]
            position = end
    result.append((text[position:], None))
    return [(piece, name) for piece, name in result if piece]
