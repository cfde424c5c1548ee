"""Parsing COCO results as a stream, so that a file of many gigabytes takes little memory.

The file is a list, or JSON Lines, with a *record* for each box. Arrow parses a block of whole records at a
time. A block that it does not take is read by Python, which allows more and can name the faulty record.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from distgini.core.cells import cell_to_text
from distgini.core.errors import InputError, format_list, parsing
from distgini.data.boxes.json_files import open_json
from distgini.storage.location import File

_BLOCK_BYTES = 1 << 22
_MOST_RECORD_BYTES = 1 << 24
_CUTS_TRIED = 16
_BETWEEN_RECORDS = re.compile(rb"\}\s*,\s*\{")
_SEPARATORS = re.compile(r"[\s,\[\]]*")
# The keys that a record may have for each of its parts. Ultralytics gives both of the first two.
_IMAGE_KEYS = ("file_name", "image_id", "image", "filename")
_BOX_KEYS = ("bbox", "box")
_SCORE_KEYS = ("score", "confidence", "conf")
_CLASS_KEYS = ("category_id", "class_id", "class", "label", "category", "category_name")


class Batch(NamedTuple):
    """Consecutive boxes of a file."""

    images: pa.Array  # (k,) texts or integers
    values: np.ndarray  # (k, 5) the four numbers of the box, and its score
    classes: pa.Array  # (k,) numbers, or texts


@dataclass(frozen=True)
class _Keys:
    """The keys of the file's first record, which all others must have too."""

    image: str
    box: str
    score: str
    category: str
    record_type: pa.StructType


def describe_record(file: File, index: int) -> str:
    """Name the place of the record at an index, for an error message."""
    with open_json(file) as stream:
        if stream.read(1 << 12).lstrip().startswith(b"{"):
            stream.seek(0)
            numbers = (number for number, line in enumerate(stream, 1) if line.lstrip().startswith(b"{"))
            if line_number := next(islice(numbers, index, None), None):
                return f"{file}: line {line_number}"
    return f"{file}: row {index}"


def _as_number(value: Any) -> float | None:
    """Text counts too, since that is what `json.dump(…, default=str)` makes of NumPy's numbers."""
    try:
        return None if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def _end_of_last_record(content: bytes, is_list: bool) -> int:
    """Guess where the last whole record ends. After a wrong guess, Arrow does not take the block."""
    if not is_list:
        return content.rfind(b"\n") + 1
    end = len(content)
    for _ in range(_CUTS_TRIED):
        end = content.rfind(b"}", 0, max(end, 0))
        if end >= 0 and _BETWEEN_RECORDS.match(content, end):
            return end + 1
    return 0


class ResultsParser:
    def __init__(self, file: File) -> None:
        self._file = file
        self._keys: _Keys | None = None
        self._n_records = 0

    @property
    def has_coco_ids(self) -> bool:
        """Whether the records that have been read name their images by `image_id`."""
        return self._keys is None or self._keys.image == "image_id"

    def _error(self, problem: str) -> InputError:
        return InputError(f"{describe_record(self._file, self._n_records)} {problem}")

    def _find_keys(self, record: dict[str, Any]) -> _Keys:
        found = []
        for keys in (_IMAGE_KEYS, _BOX_KEYS, _SCORE_KEYS, _CLASS_KEYS):
            key = next((key for key in keys if key in record), None)
            if key is None:
                raise self._error(
                    f"has the keys {format_list(record)}, but a predicted box needs image_id, category_id, "
                    "bbox and score."
                )
            found.append(key)
        image, box, score, category = found
        types = {
            image: pa.string() if isinstance(record[image], str) else pa.int64(),
            box: pa.list_(pa.float64()),
            score: pa.float64(),
            category: pa.string() if isinstance(record[category], str) else pa.float64(),
        }
        return _Keys(image, box, score, category, pa.struct(types))

    def _read_record(self, record: Any) -> tuple[str, list[float], str]:
        if not isinstance(record, dict):
            raise self._error(f"is {record!r:.60}, but each box is an object with `bbox` and `score`.")
        keys = self._keys = self._keys or self._find_keys(record)
        for key in (keys.image, keys.box, keys.score, keys.category):
            if record.get(key) in (None, ""):
                raise self._error(f"has no `{key}`. Fix or remove it.")
        box, score = record[keys.box], _as_number(record[keys.score])
        place = (
            [number for number in map(_as_number, box) if number is not None] if isinstance(box, list) else []
        )
        if len(place) != 4 or len(box) != 4:
            raise self._error(f"has the box {box!r:.80}, which is not four finite numbers. Fix or remove it.")
        if score is None:
            raise self._error(
                f"has the score {record[keys.score]!r:.40}, which is no number. Fix or remove it."
            )
        for key in (keys.image, keys.category):
            if not isinstance(record[key], str | int | float):
                raise self._error(f"has the {key} {record[key]!r:.40}, which is neither a number nor text.")
        return cell_to_text(record[keys.image]), [*place, score], cell_to_text(record[keys.category])

    def _parse_slowly(self, content: bytes, is_last: bool, most: int | None = None) -> tuple[Batch, bytes]:
        """Return the whole records at the start of `content`, or the first `most`, and what follows them."""
        source, decoder = content.decode(errors="surrogateescape"), json.JSONDecoder()
        images: list[str] = []
        values, classes = [], []
        position = 0
        while len(images) != most:
            separators = _SEPARATORS.match(source, position)
            start = separators.end() if separators else position
            if start == len(source):
                break
            try:
                record, position = decoder.raw_decode(source, start)
            except json.JSONDecodeError as error:
                if is_last or len(source) - start > _MOST_RECORD_BYTES:
                    raise self._error(
                        f"is not JSON ({error.msg}). Check that the file is complete."
                    ) from None
                break  # the block ends within this record
            image, numbers, category = self._read_record(record)
            images.append(image)
            values.append(numbers)
            classes.append(category)
            self._n_records += 1
        table = np.array(values, np.float64).reshape(-1, 5)
        batch = Batch(pa.array(images, pa.string()), table, pa.array(classes, pa.string()))
        return batch, source[position:].encode(errors="surrogateescape")

    def _parse_quickly(self, records: bytes, is_list: bool) -> Batch | None:
        """Return None unless these are whole records, each of which is like the first one of the file."""
        keys = self._keys
        records = records.lstrip(b", \t\r\n")
        if keys is None or not records:
            return None
        # Arrow reads only one object after another, so the records of a list are put into one.
        document = b'{"boxes":[%b]}' % records if is_list else records
        schema = pa.schema({"boxes": pa.list_(keys.record_type)} if is_list else keys.record_type)
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(document),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(document) + 1),
                pyarrow.json.ParseOptions(
                    schema, newlines_in_values=False, unexpected_field_behavior="ignore"
                ),
            )
        except pa.ArrowException:
            return None
        columns = pc.list_flatten(table["boxes"]).flatten() if is_list else table.columns
        images, boxes, scores, classes = (column.combine_chunks() for column in columns)
        places = boxes.flatten()
        if any(column.null_count for column in (images, boxes, places, scores, classes)):
            return None
        if (boxes.value_lengths().to_numpy() != 4).any():
            return None
        self._n_records += len(images)
        return Batch(images, np.column_stack([places.to_numpy().reshape(-1, 4), scores.to_numpy()]), classes)

    def batches(self) -> Iterator[Batch]:
        with parsing(self._file, "COCO results"), open_json(self._file) as stream:
            content = stream.read(_BLOCK_BYTES).lstrip()
            if not content and ".json" in Path(self._file.location.name).suffixes:
                raise InputError(f"{self._file}: is empty. A model that has found nothing gives [].")
            is_list = content.startswith(b"[")
            is_last = False
            while not is_last:
                following = stream.read(_BLOCK_BYTES)
                is_last = not following
                if self._keys is None:
                    first, content = self._parse_slowly(content, is_last, most=1)
                    yield first
                end = len(content) if is_last else _end_of_last_record(content, is_list)
                records, rest = content[:end], content[end:]
                if is_last and is_list:
                    records = self._without_closing_bracket(records)
                batch = self._parse_quickly(records, is_list)
                if batch is None:
                    batch, rest = self._parse_slowly(content, is_last)
                yield batch
                content = rest + following

    def _without_closing_bracket(self, end_of_list: bytes) -> bytes:
        end_of_list = end_of_list.rstrip()
        if not end_of_list.endswith(b"]"):
            raise InputError(
                f"{self._file}: ends in the middle of its list. Check that the file is complete."
            )
        return end_of_list[:-1]
