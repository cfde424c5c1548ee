"""Writing the images and the predicted boxes that a caller holds to files. The boxes become a COCO file."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from distgini.api import frames, region_labels, tables
from distgini.api.input_files import InputFiles
from distgini.api.region_labels import is_list, plain
from distgini.core.errors import InputError, format_list, format_shape
from distgini.data import images
from distgini.data.dataset import Dataset
from distgini.data.schema.file_schema import NONE, ColumnChoices
from distgini.data.schema.names import OWN_ID
from distgini.models.regions.boxes import KEYS, as_torchvision_gives, is_result_of_image
from distgini.ranking.array_arguments import as_array
from distgini.tasks.detection import CLASS_NUMBER, CORNERS, OUTPUT_WIDTH, SCORE, Detection

_RESULT_COLUMNS = {"image_id", "category_id", "bbox", "score"}
_ROWS_LOOKED_AT = 100


def is_coco(value: Any) -> bool:
    """Return whether it is the content of a COCO file."""
    return isinstance(value, Mapping) and isinstance(value.get("annotations"), list | tuple)


def _first_of(predictions: Any) -> Any:
    rows = predictions.values() if isinstance(predictions, Mapping) else predictions
    return next(iter(rows), None) if isinstance(predictions, Mapping | list | tuple | pd.Series) else None


def _are_coco_results(predictions: Any) -> bool:
    if isinstance(predictions, pd.DataFrame):
        return _RESULT_COLUMNS.issubset(predictions.columns)
    first = _first_of(predictions)
    return is_list(predictions) and isinstance(first, Mapping) and {"image_id", "bbox"} <= first.keys()


def _are_arrays_of_boxes(predictions: Any) -> bool:
    """Return whether the rows are (k, 6) arrays of corners, a score and a class's number, as in YOLOv5."""
    first_rows = predictions[:_ROWS_LOOKED_AT] if isinstance(predictions, list | tuple) else ()
    if not first_rows or not all(
        tuple(getattr(row, "shape", ()))[1:] == (OUTPUT_WIDTH,) for row in first_rows
    ):
        return False
    boxes = np.concatenate(list(map(as_array, first_rows)))
    return bool((boxes[:, CLASS_NUMBER] % 1 == 0).all() and boxes[:, CORNERS].max(initial=0) > 1)


def are_predictions(value: Any) -> bool:
    is_by_image = is_result_of_image(_first_of(value)) or _are_arrays_of_boxes(value)
    return is_by_image or is_coco(value) or _are_coco_results(value)


def names_in_order(name_by_number: Mapping[Any, Any]) -> list[str]:
    """Convert a dict such as `id2label` to a list, in which a number that names no class has a gap."""
    try:
        names = {int(number): str(name) for number, name in name_by_number.items()}
    except (TypeError, ValueError):
        raise InputError(
            "classes: must be a list of names, or a dict from the classes' numbers to them."
        ) from None
    return [names.get(number, "N/A") for number in range(max(names, default=-1) + 1)]


# Images.


def _is_pair_with_target(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and isinstance(item[1], Mapping | list)


def _as_pillow_images(items: Iterable[Any], targets: list[Any]) -> Iterator[Any]:
    """Yield each item's image, and append to `targets` the second of each pair."""
    for number, item in enumerate(items):
        if _is_pair_with_target(item):
            item, target = item
            targets.append(plain(target) if region_labels.is_boxes(target) or target == [] else None)
        image = item if hasattr(item, "getpixel") else images.image_from_array(as_array(item))
        if image is None:
            raise InputError(
                f"inputs: row {number} is {format_shape(as_array(item).shape)}, and so no image."
            )
        yield image


def images_and_targets(values: Mapping[str, Any], files: InputFiles) -> dict[str, Any]:
    """Write arrays of several sizes, or a data set of (image, target) pairs, and return their options."""
    inputs = values.get("inputs")
    if tables.is_of_torch(inputs) and not tables.is_tensor(inputs):
        items = tables.items_of("inputs", inputs)
    elif isinstance(inputs, list | tuple) and inputs:
        shapes = {tuple(getattr(item, "shape", ())) for item in inputs}
        if len(shapes) == 1 and not _is_pair_with_target(inputs[0]):
            return {}
        items = inputs
    else:
        return {}
    targets: list[Any] = []
    batches = tables.row_tables("inputs", _as_pillow_images(items, targets))
    options: dict[str, Any] = {"inputs": files.write("inputs", tables.with_ids(batches))}
    if any(map(region_labels.is_boxes, targets)) and "truth" not in values:
        options |= {} if values.get("label_column") == NONE else {"truth": targets}
    return options


# Predictions.


def _ids_of_pool(inputs: Any, values: Mapping[str, Any]) -> list[str]:
    """Return the id of each row of the pool, whose `inputs` are paths by now."""
    paths = [os.fspath(path) for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    choices = ColumnChoices(values.get("id_column"), NONE, task=Detection.name)
    pool = Dataset(paths, bool(values.get("trust")), "inputs", choices)
    return list(pool.ids(np.arange(len(pool))).to_pylist())


def _ids_by_position(option: str, n_rows: int, values: Mapping[str, Any], inputs: Any) -> list[str]:
    """Return the ids for a list that has an entry for each image. `inputs` are the pool's paths, if any."""
    predictions = values.get("probabilities")
    if inputs is not None:
        ids = _ids_of_pool(inputs, values)
    elif isinstance(predictions, list | tuple) and not _are_coco_results(predictions):
        ids = [str(number) for number in range(len(predictions))]
    else:
        raise InputError(
            f"{option}: is a list, but nothing gives the images' order. Pass a dict by their ids."
        )
    if len(ids) != n_rows:
        raise InputError(
            f"{option}: has {n_rows:,} entries, but there are {len(ids):,} images. "
            "Give one for each image in the same order, or a dict by the images' ids."
        )
    return ids


def truth_by_id(values: Mapping[str, Any], inputs: Any) -> Any:
    """Return the truth, but as a dict by the images' ids if it is a list with a label for each."""
    truth = values["truth"]
    if not is_list(truth):
        return truth
    return dict(zip(_ids_by_position("truth", len(truth), values, inputs), truth, strict=True))


def _annotations(where: str, result: Any, image_id: int) -> Iterator[dict[str, Any]]:
    if tuple(getattr(result, "shape", ()))[1:] == (OUTPUT_WIDTH,):
        result = dict(zip(KEYS, (result[:, CORNERS], result[:, SCORE], result[:, CLASS_NUMBER]), strict=True))
    if not is_result_of_image(result):
        raise InputError(f"{where} is {result!r:.80}, but must be a dict of {format_list(KEYS)}.")
    result = as_torchvision_gives(result)
    boxes, scores, classes = parts = [plain(result.get(key)) for key in KEYS]
    if not all(isinstance(part, list) and len(part) == len(boxes) for part in parts):
        raise InputError(f"{where} must have `boxes`, and one of `scores` and of `labels` for each.")
    for box, score, number in zip(boxes, scores, classes, strict=True):
        is_box = isinstance(box, list) and len(box) == 4
        if not (is_box and all(isinstance(part, int | float) for part in (*box, score, number))):
            raise InputError(
                f"{where} has the box {box!r:.80} with the score {score!r:.20} and the label {number!r:.40}. "
                "A box is four numbers, and a label is a class's number, which `classes` names."
            )
        if not all(map(math.isfinite, (*box, score, number))):
            raise InputError(f"{where} has the box {box} with the score {score}, which is not finite.")
        category_id = int(number) if number % 1 == 0 else number
        yield {"image_id": image_id, "category_id": category_id, "bbox": box, "score": score}


def _ids_and_results(
    predictions: Any, inputs: Any, values: Mapping[str, Any]
) -> tuple[list[str], Sequence[Any]]:
    if isinstance(predictions, Mapping | pd.Series):
        ids = frames.ids_as_text(predictions.keys()).to_pylist()
        return ids, [result for _, result in predictions.items()]
    if not hasattr(predictions, "__len__"):
        raise InputError(f"predictions: expected a list of results, but got {type(predictions).__name__}.")
    return _ids_by_position("predictions", len(predictions), values, inputs), predictions


def predictions_file(values: Mapping[str, Any], inputs: Any, files: InputFiles) -> dict[str, Any]:
    """Write the predicted boxes, and return their options. `inputs` are the pool's paths, if it has any."""
    predictions = values["probabilities"]
    if isinstance(predictions, pd.DataFrame):
        return {"probabilities": files.write_json("probabilities", plain(predictions.to_dict("records")))}
    if is_coco(predictions) or _are_coco_results(predictions):
        return {"probabilities": files.write_json("probabilities", plain(predictions))}
    ids, results = _ids_and_results(predictions, inputs, values)
    if not ids:
        raise InputError("predictions: is empty; it has no rows.")
    content: dict[str, Any] = {
        "images": [{"id": number, "file_name": row_id, OWN_ID: row_id} for number, row_id in enumerate(ids)],
        "annotations": [
            annotation
            for number, (row_id, result) in enumerate(zip(ids, results, strict=True))
            for annotation in _annotations(f"predictions: the row {row_id!r}", result, number)
        ],
    }
    if isinstance(names := getattr(results[0], "names", None), Mapping):  # of Ultralytics
        content["categories"] = [{"id": number, "name": name} for number, name in names.items()]
    box_format = "xyxy" if values.get("box_format", "auto") == "auto" else values["box_format"]
    return {"probabilities": files.write_json("probabilities", content), "box_format": box_format}
