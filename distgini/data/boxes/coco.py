"""Reading a COCO data set, such as instances_val2017.json."""

import gc
import json
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from distgini.algorithms.box_formats import XYWH, BoxFormat
from distgini.algorithms.matching import Kind
from distgini.core import limits, text
from distgini.core.cells import cell_to_text
from distgini.core.errors import InputError, format_list, parsing
from distgini.data.boxes.annotations import Annotations, DescribeBox, FileClasses
from distgini.data.boxes.image_names import ImageNames
from distgini.data.boxes.json_files import open_json
from distgini.data.row_digests import DIGEST_COLUMN, parse_digest
from distgini.data.schema.names import OWN_ID
from distgini.storage.location import File

T = TypeVar("T")
Records = list[dict[str, Any]]
_MOST_BYTES = limits.UNPACKED_BYTES // 2


def _load(file: File) -> dict[str, Any]:
    content = bytearray()
    with parsing(file, "JSON"), open_json(file) as stream:
        while block := stream.read(1 << 24):
            content += block
            limits.check(
                file,
                max(len(content), file.size),
                _MOST_BYTES,
                "bytes of JSON",
                "Split it into several files.",
            )
    was_collecting = gc.isenabled()
    gc.disable()  # which would look at the growing lists again and again
    try:
        return dict(json.loads(text.decode(bytes(content), file)))
    except RecursionError:
        raise InputError(f"{file}: is nested too deeply to be a COCO file.") from None
    except json.JSONDecodeError as error:
        raise InputError(
            f"{file}: line {error.lineno}, column {error.colno} is not JSON ({error.msg}). "
            "Check that the file is complete."
        ) from None
    finally:
        if was_collecting:
            gc.enable()


def _records(file: File, document: dict[str, Any], key: str) -> Records:
    records = document.get(key) or []
    if not isinstance(records, list) or not all(isinstance(record, dict) for record in records):
        raise InputError(f"{file}: its `{key}` is not a list of objects, as it is in COCO.")
    return records


def _column(
    records: Records, key: str, convert: Callable[[Any], T], describe: DescribeBox, need: str
) -> list[T]:
    """Convert one value of every record, or say which record fails, and what is needed."""
    values: list[T] = []
    try:
        values.extend(convert(record[key]) for record in records)
    except (KeyError, TypeError, ValueError, OverflowError):
        record = records[len(values)]
        problem = f"has the {key} {record[key]!r:.80}, but {need}" if key in record else f"has no `{key}`"
        raise InputError(f"{describe(len(values))} {problem}.") from None
    return values


def _id_text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, int | str | float):
        raise TypeError
    return str(value) if isinstance(value, int | str) else cell_to_text(value)


def _whole_number(value: Any) -> int:
    number = float(value)
    if not (number.is_integer() and 0 <= number <= limits.REGION_NUMBER):
        raise ValueError
    return int(number)


def _four_numbers(value: Any) -> tuple[float, ...]:
    if not isinstance(value, list):
        raise TypeError
    left, top, width, height = value
    return float(left), float(top), float(width), float(height)


def _refuse_repeats(file: File, values: Sequence[object], what: str) -> None:
    if len(set(values)) < len(values):
        [(value, _)] = Counter(values).most_common(1)
        raise InputError(f"{file}: has two {what} {value!r}. Keep one.")


def _side(value: Any) -> float:
    return value if isinstance(value, int | float) and 0 < value <= limits.REGION_NUMBER else np.nan


def _read_images(file: File, images: Records) -> ImageNames:
    ids = _column(
        images, "id", _id_text, lambda row: f"{file}: row {row} of `images`", "one is a number or text"
    )
    names = [
        str(image.get(OWN_ID) or image.get("file_name") or image_id)
        for image, image_id in zip(images, ids, strict=True)
    ]
    _refuse_repeats(file, ids, "images with the id")
    _refuse_repeats(file, names, "images named")
    with parsing(file, "COCO"):
        return ImageNames(pa.array(names, pa.string()), pa.array(ids, pa.string()), are_only_ids=names == ids)


def _read_classes(file: File, categories: Records, numbers_of_boxes: list[int]) -> FileClasses:
    """Return the classes in the order of their ids. Without `categories`, the boxes' numbers name them."""
    categories = categories or [{"id": number} for number in set(numbers_of_boxes)]
    ids = _column(
        categories, "id", _whole_number, lambda row: f"{file}: row {row} of `categories`", "one counts from 0"
    )
    _refuse_repeats(file, ids, "categories with the id")
    name_by_id = {
        number: str(one.get("name") or number).strip() for number, one in zip(ids, categories, strict=True)
    }
    # Roboflow lists a parent of all classes that no box has, often under the name of one of them.
    counts, used = Counter(name_by_id.values()), set(numbers_of_boxes)
    for number, name in sorted(name_by_id.items()):
        if counts[name] > 1 and number not in used:
            counts[name] -= 1
            del name_by_id[number]
    _refuse_repeats(file, list(name_by_id.values()), "categories named")
    ids = sorted(name_by_id)
    return FileClasses(len(ids), tuple(name_by_id[number] for number in ids), tuple(ids))


def _indexes(
    values: Sequence[object], known: Sequence[object], key: str, describe: DescribeBox
) -> np.ndarray:
    index_of = {value: index for index, value in enumerate(known)}
    indexes = np.array([index_of.get(value, -1) for value in values], np.int64)
    if (indexes < 0).any():
        row = int(indexes.argmin())
        raise InputError(
            f"{describe(row)} has the {key} {values[row]}, which the file does not list. It has "
            f"{format_list(known, 6) or 'none'}. Add it there, or remove the box."
        )
    return indexes


def _is_set(flag: Any) -> bool:
    return bool(flag) and flag not in ("0", "false", "False")


def _kind(box: dict[str, Any]) -> Kind:
    if _is_set(box.get("iscrowd")):
        return Kind.CROWD
    return Kind.DIFFICULT if _is_set(box.get("difficult") or box.get("ignore")) else Kind.ORDINARY


def _read_digests(file: File, images: Records) -> np.ndarray | None:
    if not any(DIGEST_COLUMN in image for image in images):
        return None
    with parsing(file, "COCO"):
        return np.array([parse_digest(image.get(DIGEST_COLUMN)) for image in images], np.uint64)


def read_coco(file: File, with_scores: bool = False) -> Annotations:
    """Read the true boxes in a file or, `with_scores`, predicted ones that were saved in the same form."""
    document = _load(file)
    images, boxes = _records(file, document, "images"), _records(file, document, "annotations")

    def describe(row: int) -> str:
        return f"{file}: row {row} of `annotations`"

    image_ids = _column(boxes, "image_id", _id_text, describe, "one is a number or text")
    omits_images = with_scores and not images
    if omits_images:
        images = [{"id": image_id} for image_id in dict.fromkeys(image_ids)]
    names = _read_images(file, images)
    numbers = _column(boxes, "category_id", _whole_number, describe, "one is a whole number from 0")
    places = _column(boxes, "bbox", _four_numbers, describe, "one is [left, top, width, height]")
    categories = _records(file, document, "categories")
    classes = _read_classes(file, categories, numbers)
    assert names.coco_ids is not None
    sizes = [(_side(image.get("width")), _side(image.get("height"))) for image in images]
    scores = _column(boxes, "score", float, describe, "one is a number") if with_scores else None
    return Annotations(
        name=str(file),
        description="COCO",
        images=names,
        classes=classes,
        box_format=BoxFormat(XYWH),
        image_indexes=_indexes(image_ids, names.coco_ids.to_pylist(), "image_id", describe),
        places=np.array(places).reshape(-1, 4),
        class_indexes=_indexes(numbers, classes.ids, "category_id", describe),
        kinds=np.array([_kind(box) for box in boxes], np.uint8),
        describe_box=describe,
        sizes=np.array(sizes, np.float64).reshape(-1, 2),
        omits_empty_images=omits_images,
        digests=_read_digests(file, images),
        scores=None if scores is None else np.array(scores),
    )
