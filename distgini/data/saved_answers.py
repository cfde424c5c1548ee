"""A language model's saved answers as saved outputs: an OpenAI batch's output, or JSON with `logprobs`.

Each record is a row, and its outputs are the log-probabilities of the classes. A record without an answer,
such as a failed request, stays a row, so that a truth still lines up, and is listed among the *failures*.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError, format_list, parsing
from distgini.core.logprobs import NoAnswer, NoLogprobs, read_answer
from distgini.data.arrays import Array, LoadedArray
from distgini.data.formats import records
from distgini.data.formats.suffixes import RECORD_SUFFIXES
from distgini.data.schema.file_schema import ColumnChoices, FileSchema, infer_schema
from distgini.data.streams import cached_reader
from distgini.storage.location import File
from distgini.tasks.spellings import ABSENT, ClassScorer, plain_spelling

_OUTPUTS, _BATCH_ID = "logprobs", "custom_id"
_SIGNS = re.compile(rb'logprobs"|"custom_id"|"choices"')  # one of which a file of answers has near its start
_START_BYTES = 1 << 20
_KEYS_OF_ANSWER = {"logprobs", "top_logprobs", "response", "error", "choices", "output", "usage"}
_TOKENS_SHOWN = 8


@dataclass(frozen=True)
class SavedAnswers:
    """One file of answers, as columns by title."""

    columns: dict[str, Array]
    schema: FileSchema
    failures: dict[int, str]  # why a row has no answer, by its index in the file


class _Row(NamedTuple):
    fields: dict[str, Any]  # beside the answer, such as its id, text and label
    outputs: np.ndarray
    failure: NoAnswer | None


def _records(file: File) -> Iterator[Any]:
    """Yield a file's records. JSON Lines are read one at a time, since a batch's output is large."""
    start = file.location.read(4)
    is_list_or_utf_16 = b"[" in start or b"\0" in start
    if file.location.suffix == ".json" or is_list_or_utf_16:
        yield from records.load(file)
        return
    with file.location.open() as lines:
        for number, line in enumerate(lines, 1):
            try:
                if line.strip():
                    yield json.loads(line.decode("utf-8-sig", errors="replace"))
            except json.JSONDecodeError as error:
                raise InputError(f"{file}: line {number} is not JSON ({error.msg}).") from None


def _is_from_api(record: Any) -> bool:
    """Return whether a record is a line of a batch's output, or an API's response."""
    if not isinstance(record, dict):
        return False
    if _BATCH_ID in record and ("response" in record or "error" in record):
        return True
    choices = record.get("choices")
    return isinstance(choices, list) and any(isinstance(one, dict) and "message" in one for one in choices)


def _holds_answers(file: File) -> bool:
    if file.location.suffix not in RECORD_SUFFIXES:
        return False
    if not _SIGNS.search(file.read(_START_BYTES).replace(b"\0", b"")):
        return False
    for record in _records(file):
        try:
            return bool(_is_from_api(record) or read_answer(record))
        except NoAnswer:
            continue
    return False


def _fixed_spellings(file: File) -> list[str]:
    """Return the keys of `logprobs` if all records have the same, as when a script has scored the classes."""
    spellings: list[str] = []
    for record in _records(file):
        logprobs = record.get(_OUTPUTS) if isinstance(record, dict) else None
        if logprobs is None and not _is_from_api(record):  # a failure
            continue
        if not isinstance(logprobs, dict) or any(isinstance(value, list) for value in logprobs.values()):
            return []
        spellings = spellings or list(logprobs)
        if logprobs.keys() != set(spellings):
            return []
    return spellings


def _commonest_answers(file: File) -> str:
    counts: Counter[str] = Counter()
    for record in _records(file):
        try:
            written, others = read_answer(record)[0]
        except NoAnswer:
            continue
        first = written or max(others, key=lambda token: token.logprob)
        counts[repr(first.content.decode(errors="replace"))] += 1
    if not counts:
        return ""
    commonest = [token for token, _ in counts.most_common(_TOKENS_SHOWN)]
    return f" Its answers begin most often with {format_list(commonest, _TOKENS_SHOWN)}."


def _class_names(file: File, given: tuple[str, ...]) -> tuple[str, ...] | None:
    """Return the classes to look for, or None if the file is an ordinary table with a column for each."""
    spellings = _fixed_spellings(file)
    names_by_spelling: dict[str, str] = {}
    for spelling in spellings:
        names_by_spelling.setdefault(plain_spelling(spelling), spelling.strip())
    if given:
        is_any_named = any(plain_spelling(name) in names_by_spelling for name in given)
        renames_columns = len(given) == len(spellings) and not is_any_named
        return None if renames_columns else given
    if len(names_by_spelling) < 2:
        raise InputError(
            f"{file}: holds a language model's answers. Name the classes with --classes."
            f"{_commonest_answers(file)}"
        )
    return tuple(names_by_spelling.values())


def _read_row(record: Any, scorer: ClassScorer, n_classes: int) -> _Row:
    fields = record if isinstance(record, dict) else {}
    left_out = (_KEYS_OF_ANSWER | {"id"}) if _BATCH_ID in fields and _is_from_api(record) else _KEYS_OF_ANSWER
    fields = {key: value for key, value in fields.items() if key not in left_out}
    try:
        return _Row(fields, scorer.logprobs(read_answer(record)), None)
    except NoAnswer as failure:
        return _Row(fields, np.full(n_classes, ABSENT), type(failure)(str(failure)))  # without its traceback


def _natural_order(row: _Row) -> list[Any]:
    """Return a key by which request-2 comes before request-10."""
    pieces = re.split(r"(\d+)", str(row.fields[_BATCH_ID]))
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def _in_order_of_requests(rows: list[_Row]) -> list[_Row]:
    """Sort a batch's lines, which come in any order, and drop the failures that a later try has answered."""
    if not all(_BATCH_ID in row.fields for row in rows):
        return rows
    answered = [row for row in rows if not row.failure]
    answered_ids = {str(row.fields[_BATCH_ID]) for row in answered}
    failed = {str(row.fields[_BATCH_ID]): row for row in rows if row.failure}
    unanswered = [row for row_id, row in failed.items() if row_id not in answered_ids]
    return sorted(answered + unanswered, key=_natural_order)


def _check_usable(file: File, rows: list[_Row], outputs: np.ndarray, class_names: tuple[str, ...]) -> None:
    is_any_answered = any(not row.failure for row in rows)
    if not is_any_answered and any(isinstance(row.failure, NoLogprobs) for row in rows):
        raise InputError(
            f"{file}: its answers have no log-probabilities, so nothing tells how sure the model was. "
            'Send the requests with "logprobs": true and "top_logprobs": 20.'
        )
    if is_any_answered and outputs.max() <= ABSENT:
        raise InputError(
            f"{file}: no answer names any of the classes {format_list(map(repr, class_names))}."
            f"{_commonest_answers(file)} Give --classes as the model writes them."
        )


def _read(file: File, class_names: tuple[str, ...]) -> tuple[dict[str, Any], dict[int, str], ClassScorer]:
    """Return a file's values by column, its failures, and the scorer that has seen its answers."""
    scorer = ClassScorer(class_names)
    rows = _in_order_of_requests([_read_row(record, scorer, len(class_names)) for record in _records(file)])
    outputs = np.array([row.outputs for row in rows])
    _check_usable(file, rows, outputs, class_names)
    columns = records.columns_of(file, [row.fields for row in rows])
    columns = {title: values for title, values in columns.items() if values is not None}
    failures = {index: str(row.failure) for index, row in enumerate(rows) if row.failure}
    return columns | {_OUTPUTS: outputs}, failures, scorer


def _load_column(file: File, class_names: tuple[str, ...], title: str) -> Any:
    columns, _, _ = cached_reader((file, class_names), lambda: _read(file, class_names))
    return columns[title]


def open_answers(file: File, choices: ColumnChoices) -> SavedAnswers | None:
    """Open a file of a language model's answers, or return None if it holds something else."""
    with parsing(file, "JSON"):
        class_names = _class_names(file, choices.classes) if _holds_answers(file) else None
        if class_names is None:
            return None
        values, failures, scorer = cached_reader((file, class_names), lambda: _read(file, class_names))
    if not choices.classes:
        console.say(f"{file}: its answers spell the classes {format_list(class_names)}. See --classes.")
    scorer.warn_about_shared_tokens(file)
    columns: dict[str, Array] = {
        title: LoadedArray(column.shape, column.dtype, _load_column, (file, class_names, title))
        for title, column in values.items()
    }
    if _BATCH_ID in columns and choices.id not in (*columns, "none"):
        choices = replace(choices, id=_BATCH_ID)
    schema = infer_schema(file, columns, "outputs", _OUTPUTS, choices)
    return SavedAnswers(columns, replace(schema, class_names=class_names), failures)
