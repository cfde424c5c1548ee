"""Checking what a detector returns, and converting it to the outputs of tasks/detection.py.

A detector returns one result for each image: a dictionary of `boxes`, `scores` and `labels`, as in
torchvision and Transformers, or an object with `boxes.xyxy`, `boxes.conf` and `boxes.cls`, as in Ultralytics.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distgini.algorithms.box_formats import LARGEST_RELATIVE, BoxFormat
from distgini.core import limits
from distgini.core.errors import InputError, format_list, format_shape
from distgini.models.regions.rows import ImageRow
from distgini.tasks.detection import CORNERS, LEAST_SCORE, OUTPUT_WIDTH, SCORE

KEYS = ("boxes", "scores", "labels")
_LARGEST_CLASS_NUMBER = 1 << 24  # that float32 holds exactly
_EXPECTED = "a list with a dictionary of boxes, scores and labels for each image"


class _Fault(Exception):
    """One image's result is unusable. The message follows "For this image, the model"."""


def _is_of_ultralytics(result: Any) -> bool:
    return hasattr(getattr(result, "boxes", None), "xyxy")


def is_result_of_image(result: Any) -> bool:
    """Return whether it is one image's boxes as torchvision, Transformers or Ultralytics gives them."""
    return _is_of_ultralytics(result) or (isinstance(result, Mapping) and "boxes" in result)


def as_torchvision_gives(result: Any) -> Any:
    """Convert a result of Ultralytics to a dictionary of `KEYS`. Anything else is returned as it is."""
    if not _is_of_ultralytics(result):
        return result
    return dict(zip(KEYS, (result.boxes.xyxy, result.boxes.conf, result.boxes.cls), strict=True))


def _without_losses(results: Any) -> Any:
    """Take the detections from the pair (losses, detections) that a scripted torchvision module returns."""
    is_pair = isinstance(results, tuple) and len(results) == 2
    return (
        results[1]
        if is_pair and isinstance(results[0], Mapping) and isinstance(results[1], list)
        else results
    )


def are_detections(results: Any) -> bool:
    """Return whether what a model returned for a batch is meant to be boxes."""
    results = _without_losses(results)
    first = results[0] if isinstance(results, list | tuple) and results else None
    return is_result_of_image(first)


def refuse_as_classifier(model: object, results: Any) -> None:
    """Refuse a model that was taken for a classifier, if it has returned boxes."""
    if are_detections(results):
        raise InputError(f"{model}: returns boxes, as a detector does. To rank by it, pass --task detection.")


def as_numbers(values: Any) -> np.ndarray:
    """Convert a tensor on any device, an array or a list to floats, or raise TypeError or ValueError."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    return np.asarray(values, np.float64)


def _parts(result: Any) -> list[np.ndarray]:
    """Return one image's (k, 4) boxes, (k,) scores and (k,) class numbers."""
    result = as_torchvision_gives(result)
    if not isinstance(result, Mapping):
        raise _Fault(f"returns a {type(result).__name__}. It must return {_EXPECTED}.")
    parts = []
    for key in KEYS:
        if key not in result:
            raise _Fault(f"returns no {key!r}, but {format_list(map(repr, result)) or 'nothing'}.")
        try:
            parts.append(as_numbers(result[key]))
        except (TypeError, ValueError):
            advice = " Return the classes' numbers, and name them with --classes." if key == "labels" else ""
            raise _Fault(f"returns {key} that are no array of numbers.{advice}") from None
    boxes, scores, numbers = parts
    n_boxes = boxes.size // 4
    are_boxes = boxes.shape == (n_boxes, 4) or boxes.size == 0
    if not (are_boxes and scores.size == numbers.size == n_boxes):
        shapes = ", ".join(
            f"{key} of {format_shape(part.shape)}" for key, part in zip(KEYS, parts, strict=True)
        )
        raise _Fault(f"returns {shapes}, but k boxes need k×4, k and k numbers.")
    return [boxes.reshape(n_boxes, 4), scores.ravel(), numbers.ravel()]


def _check_values(boxes: np.ndarray, scores: np.ndarray, numbers: np.ndarray) -> None:
    is_finite = (np.abs(boxes) <= np.finfo(np.float32).max / limits.IMAGE_PIXELS).all(axis=1)
    if not is_finite.all():
        raise _Fault(f"gives a box that is not finite: {boxes[is_finite.argmin()].tolist()}.")
    is_probability = (scores >= 0) & (scores <= 1)
    if not is_probability.all():
        raise _Fault(f"gives a box the score {scores[is_probability.argmin()]:g}, but scores lie in 0..1.")
    is_class = (numbers >= 0) & (numbers <= _LARGEST_CLASS_NUMBER) & (numbers == numbers.round())
    if not is_class.all():
        raise _Fault(f"gives a box the label {numbers[is_class.argmin()]:g}, which is no class's number.")


def _check_format(boxes: np.ndarray, corners: np.ndarray, box_format: str, size: tuple[int, int]) -> None:
    """Refuse boxes that cannot be in the format in which they were read."""
    is_inverted = (corners[:, 2:] < corners[:, :2]).any(axis=1)
    if is_inverted.any():
        raise _Fault(
            f"gives the box {boxes[is_inverted.argmax()].round(2).tolist()}, which read as {box_format} has "
            "a negative size. Name its format with --box-format: xyxy, xywh, cxcywh or yolo."
        )
    if box_format == "yolo" and boxes.max(initial=0) > max(min(size) / 2, LARGEST_RELATIVE):
        raise _Fault("gives boxes in pixels, but those of --box-format yolo are relative to the image.")


def _outputs_of_image(result: Any, row: ImageRow, box_format: str) -> np.ndarray:
    boxes, scores, numbers = _parts(result)
    _check_values(boxes, scores, numbers)
    is_kept = scores.astype(np.float32) >= np.float32(LEAST_SCORE)
    boxes, scores, numbers = boxes[is_kept], scores[is_kept], numbers[is_kept]
    if len(boxes) > limits.REGIONS:
        raise _Fault(
            f"gives {len(boxes):,} boxes, which is past the limit of {limits.REGIONS:,}. "
            "Apply non-maximum suppression, or keep only the likeliest."
        )
    if _is_of_ultralytics(result):
        box_format = "xyxy"
    corners = BoxFormat.named(box_format).corners(boxes, np.array(row.image.size))
    _check_format(boxes, corners, box_format, row.image.size)
    outputs = np.empty((len(boxes), OUTPUT_WIDTH), np.float32)
    outputs[:, CORNERS], outputs[:, SCORE:] = corners, np.c_[scores, numbers]
    return outputs


def outputs_of(model: object, results: Any, rows: Sequence[ImageRow], box_format: str) -> list[np.ndarray]:
    """Return the (k, 6) outputs of each image, from what a model has returned for these rows."""
    results = _without_losses(results)
    if not isinstance(results, list | tuple) or len(results) != len(rows):
        length = f" of {len(results)}" if isinstance(results, list | tuple) else ""
        raise InputError(
            f"{model}: must return {_EXPECTED}, but for a batch of {len(rows)}, from {rows[0].where}, it "
            f"returns a {type(results).__name__}{length}."
        )
    outputs = []
    for result, row in zip(results, rows, strict=True):
        try:
            outputs.append(_outputs_of_image(result, row, box_format))
        except _Fault as fault:
            raise InputError(f"{row.where}: for this image, {model} {fault}") from None
    return outputs
