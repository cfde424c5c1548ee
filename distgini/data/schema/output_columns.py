"""Which of a file's columns are a classifier's outputs, and of which classes."""

import os.path
import re
import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from distgini.algorithms.outputs import sum_slack
from distgini.core.errors import InputError, format_list
from distgini.data.schema import names
from distgini.data.schema.column import Column

_ENOUGH_ROWS = 8  # for a column's being whole, or in 0..1, to be no accident
_MAX_TRIMMED = 6
_NOT_OUTPUTS = ("id", "labels", "attack", "source", "index", "prediction", "other")


def _titles(columns: Sequence[Column]) -> str:
    return format_list((repr(column.name) for column in columns), 6)


def _ambiguity_error(file: object, *choices: Sequence[Column]) -> InputError:
    return InputError(
        f"{file}: the outputs could be {' or '.join(f'({_titles(choice)})' for choice in choices)}. "
        "Name them with --output-columns."
    )


def _families(columns: Sequence[Column]) -> list[list[Column]]:
    """Group columns whose titles differ only in a number (c0, c1), or share a word such as p in p_cat."""
    families: dict[str, list[Column]] = {}
    for column in columns:
        words = names.words(column.name)
        if names.is_untitled(column.name) or column.role == "index":
            continue
        if word := next((word for word in words if names.role(word) == "outputs" and len(words) > 1), None):
            families.setdefault(f"{column.name.lower().partition(word)[0]}{word}", []).append(column)
        elif any(word.isdecimal() for word in words):
            families.setdefault(re.sub(r"\d+(\.0)?", "#", column.name), []).append(column)
    return [family for family in families.values() if len(family) > 1]


def _subsets(columns: Sequence[Column]) -> Iterator[Sequence[Column]]:
    """Yield the sets of columns that might be a probability distribution, the likelier first."""
    yield from _families(columns)
    yield [column for column in columns if column.is_fractional or column.role not in _NOT_OUTPUTS]
    yield columns
    yield [column for column in columns if column.role not in _NOT_OUTPUTS]
    for candidates in (columns, [column for column in columns if column.is_fractional]):
        for start in range(_MAX_TRIMMED + 1):
            yield from (
                candidates[start : len(candidates) - end]
                for end in range(min(_MAX_TRIMMED + 1, len(candidates)))
            )


def _columns_summing_to_one(file: object, columns: Sequence[Column]) -> Sequence[Column]:
    """Return the columns that sum to 1 in most rows, or none. Two rival sets are refused."""
    candidates: list[tuple[float, frozenset[str], Sequence[Column]]] = []
    for subset in _subsets([column for column in columns if column.is_within_unit]):
        if len(subset) > 1:
            errors = np.nan_to_num(np.abs(sum(column.values for column in subset) - 1), nan=1).clip(max=1)
            if np.mean(errors <= sum_slack(len(subset))) > 0.5:
                candidates.append(
                    (
                        errors.mean(),
                        frozenset(member.name for member in subset if member.is_fractional),
                        subset,
                    )
                )
    if any(column.is_fractional and column.role not in _NOT_OUTPUTS for column in columns):
        candidates = [
            candidate for candidate in candidates if candidate[1]
        ]  # columns of 0 and 1 alone are one-hot labels
    if not candidates:
        return []
    least_error, fractional, best = min(candidates, key=lambda candidate: candidate[0])
    if disjoint := [subset for _, other, subset in candidates if len(other) > 1 and not other & fractional]:
        raise _ambiguity_error(file, best, disjoint[0])
    candidates = [candidate for candidate in candidates if candidate[0] <= 2 * least_error + 1e-6]
    widest = [
        candidate for candidate in candidates if not any(candidate[1] < other for _, other, _ in candidates)
    ]
    plain = [
        candidate for candidate in widest if not any(names.role(name) == "other" for name in candidate[1])
    ] or widest
    if rivals := [subset for _, other, subset in plain if other != plain[0][1]]:
        raise _ambiguity_error(file, plain[0][2], rivals[0])
    return plain[0][2]


def _logit_columns(file: object, columns: Sequence[Column], first: Column) -> Sequence[Column]:
    """Return the columns of logits, or the one column of a binary classifier. No sum can confirm these."""
    fractional = [column for column in columns if column.is_fractional and column.role not in ("index", "id")]
    unnamed = [column for column in columns if column.role not in _NOT_OUTPUTS]
    families = [
        family
        for family in _families(unnamed)
        if any(member.is_fractional for member in family) or not fractional
    ]
    named = families or [[column] for column in unnamed if column.role == "outputs"]
    if len(named) > 1:
        raise _ambiguity_error(file, *named[:2])
    if named:
        return named[0]
    if not fractional:
        return unnamed
    fractional = [column for column in fractional if column.role not in ("other", "prediction")] or fractional
    rows = len(first.words)
    top = np.argmax([column.values for column in fractional], axis=0)
    for column in unnamed:
        is_id = column is first and column.distinct_share == 1 and column.values.min() >= 0 and rows > 2
        if not (column.is_fractional or rows >= _ENOUGH_ROWS or is_id or np.array_equal(column.values, top)):
            raise _ambiguity_error(file, unnamed, fractional)
    within = [column for column in fractional if column.is_within_unit]
    if rows >= _ENOUGH_ROWS and 0 < len(within) < len(fractional):
        raise _ambiguity_error(
            file, fractional, within, [column for column in fractional if column not in within]
        )
    return fractional


def _refuse_top_one(file: object, only: Column, others: Sequence[Column]) -> None:
    """Refuse a single column that is the top class's confidence, not the second class's probability."""
    rows, is_top_confidence = len(only.values), only.name.lower() == "confidence"
    for other in others:
        is_prediction = names.hints_at(other.name, "prediction") or names.words(other.name)[:1] == ["top"]
        if other.is_fractional or not (is_prediction or other.role == "labels"):
            continue
        words = np.array(other.words)
        groups = sorted((only.values[words == word] for word in set(words) - {"", "-1"}), key=np.min)
        overlap = len(groups) == 2 and groups[0].max() > groups[1].min()
        never_below_half = only.is_within_unit and only.values.min() >= 0.5 and rows >= _ENOUGH_ROWS
        is_top_confidence |= len(groups) > 2 or (overlap and (is_prediction or never_below_half))
    if is_top_confidence:
        raise InputError(
            f"{file}: {only.name!r} looks like the confidence of a top-1 result, but every class's "
            "probability is needed. Save them all. If it is the probability of the second of two classes, "
            f"pass --output-columns {shlex.quote(only.name)}."
        )


def _output_tensor(file: object, tensors: Sequence[Column], has_rival: bool) -> Column | None:
    """Return the array that holds a whole row of outputs in each entry, if the file has one."""

    def sums_to_one(column: Column) -> bool:
        if not column.is_numeric or len(column.array.shape) != 2 or not column.is_fractional:
            return False
        return bool(np.median(np.abs(column.values.sum(axis=1) - 1)) < 0.02)

    candidates = [column for column in tensors if column.role not in _NOT_OUTPUTS]
    likely = [column for column in tensors if column.role == "outputs"]
    if not likely and not has_rival:
        likely = candidates or [column for column in tensors if column.role == "prediction"]
    likely = likely or list(filter(sums_to_one, candidates))
    if len(likely) > 1:
        raise InputError(
            f"{file}: several arrays could be the outputs: {_titles(likely)}. Name one, as in "
            f"{file}::{likely[0].name}"
        )
    return next(iter(likely), None)


def find(file: object, columns: Sequence[Column]) -> Sequence[Column]:
    """Return a file's outputs, as one tensor or as several plain columns. It is empty without numbers."""
    plain = [column for column in columns if column.is_plain]
    numeric = [column for column in plain if column.is_numeric and column.array.shape == plain[0].array.shape]
    chosen = _columns_summing_to_one(file, numeric)
    named = [column for column in plain if column.role == "outputs"]
    has_rival = bool(named) or any(column.is_fractional for column in chosen)
    if tensor := _output_tensor(file, [column for column in columns if column.is_tensor], has_rival):
        return [tensor]
    if chosen:
        return chosen
    if words := [column for column in named if not column.is_numeric]:
        raise InputError(
            f"{file}: {words[0].name!r} holds {words[0].words[0][:40]!r}, which is neither a number nor a "
            "list of numbers. Give each class a column, or name the outputs with --output-columns."
        )
    chosen = _logit_columns(file, numeric, plain[0]) if numeric else []
    if len(chosen) == 1:
        _refuse_top_one(file, chosen[0], [column for column in plain if column is not chosen[0]])
    return chosen


def _distinctive_parts(titles: Sequence[str]) -> list[str]:
    """Return the titles without the words that all of them begin or end with."""
    start = os.path.commonprefix(list(titles))  # noqa: RUF071 (these are no paths)
    end = os.path.commonprefix([title[::-1] for title in titles])  # noqa: RUF071
    numbers = [
        title[len(start.rstrip("0123456789")) : len(title) - len(end.rstrip("0123456789"))]
        for title in titles
    ]
    if all(re.fullmatch(r"\d+(\.0)?", number, re.ASCII) for number in numbers):
        return [str(int(float(number))) for number in numbers]
    suffix = re.search(r"([_ :.-](\w+)|[])]+)$", end[::-1])
    cut = len(suffix[0]) if suffix and (not suffix[2] or names.role(suffix[2]) == "outputs") else 0
    return [title[max(map(start.rfind, "_ :.([")) + 1 : len(title) - cut] for title in titles]


def with_classes(columns: Sequence[Column]) -> tuple[Sequence[Column], tuple[str, ...]]:
    """Return the columns in the order of their classes, and the class names that their titles give."""
    titles = [column.name for column in columns]
    if len(titles) < 2 or all(names.is_untitled(title) or re.fullmatch(r"V\d+", title) for title in titles):
        return columns, ()
    if all(title.isdecimal() for title in titles):
        return columns, tuple(titles)
    words = _distinctive_parts(titles)
    if len(set(words)) < len(words) or not all(words):
        return columns, tuple(titles)
    if all(word.isdecimal() for word in words):
        order = np.argsort([int(word) for word in words])
        words = [words[index] for index in order]
        columns = [columns[index] for index in order]
    return columns, () if list(words) == [str(number) for number in range(len(words))] else tuple(words)
