"""Which of a file's columns are a classifier's outputs, and of which classes.

Start at `find`. It judges each column by its title and by its first rows, in these terms:

- Its `role` is what its title suggests, such as "id", "labels" or "outputs". The role "other" is that of
  titles such as `rank` and `confidence`. A column with one of the `NOT_DATA_ROLES` only describes its row.
- It is *plain* if each entry is one number or text, and a *tensor* if each entry is a whole array.
- It is *fractional* if any value is not a whole number, and *within unit* if nearly all lie in 0..1.

`file` is passed around only to be named in error messages.
"""

import os.path
import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from distgini.algorithms.outputs import sum_slack
from distgini.core.errors import InputError, format_list
from distgini.data.schema import names
from distgini.data.schema.column import Column
from distgini.data.schema.names import NOT_DATA_ROLES

_ENOUGH_ROWS = 8  # with fewer, a column may hold only whole numbers, or only values in 0..1, by accident
_MAX_TRIMMED = 6  # the most columns before, and after, a run of probabilities


def _titles(columns: Sequence[Column]) -> str:
    return format_list((repr(column.name) for column in columns), 6)


def _ambiguity_error(file: object, *choices: Sequence[Column]) -> InputError:
    alternatives = " or ".join(f"({_titles(choice)})" for choice in choices)
    return InputError(f"{file}: the outputs could be {alternatives}. Name them with --output-columns.")


def _family_name(title: str) -> str | None:
    """Return what a title would share with those of other classes: `p` for p_cat, and `c#` for c0."""
    words = names.words(title)
    output_words = [word for word in words if names.role(word) == "outputs"]
    if output_words and len(words) > 1:
        before, _, _ = title.lower().partition(output_words[0])
        return before + output_words[0]
    if any(word.isdecimal() for word in words):
        return re.sub(r"\d+(\.0)?", "#", title)
    return None


def _families(columns: Sequence[Column]) -> list[list[Column]]:
    """Group columns whose titles differ only in a number (c0, c1), or share a word such as p in p_cat."""
    families: dict[str, list[Column]] = {}
    for column in columns:
        if names.is_untitled(column.name) or column.role == "index":
            continue
        name = _family_name(column.name)
        if name is not None:
            families.setdefault(name, []).append(column)
    return [family for family in families.values() if len(family) > 1]


def _subsets(columns: Sequence[Column]) -> Iterator[Sequence[Column]]:
    """Yield the sets of columns that might be a probability distribution, the likelier first."""
    yield from _families(columns)
    yield [column for column in columns if column.is_fractional or column.role not in NOT_DATA_ROLES]
    yield columns
    yield [column for column in columns if column.role not in NOT_DATA_ROLES]
    # Last come runs of neighbouring columns, with a few left out at either end.
    fractional = [column for column in columns if column.is_fractional]
    for candidates in (columns, fractional):
        for n_before in range(_MAX_TRIMMED + 1):
            for n_after in range(min(_MAX_TRIMMED + 1, len(candidates))):
                yield candidates[n_before : len(candidates) - n_after]


@dataclass(frozen=True)
class _Distribution:
    """Columns that sum to 1 in most rows."""

    columns: Sequence[Column]
    error: float  # the mean distance of a row's sum from 1
    # The names of those that hold fractions. Sets are compared by these, as zeros fit into any of them.
    fractional: frozenset[str]


def _distributions(columns: Sequence[Column]) -> Iterator[_Distribution]:
    """Yield each likely set of columns whose sum is 1, up to rounding, in more than half of the rows."""
    for subset in _subsets([column for column in columns if column.is_within_unit]):
        if len(subset) < 2:
            continue
        row_sums = sum(column.values for column in subset)
        # No row counts for more than 1, so that a few broken rows cannot outweigh the rest.
        errors = np.nan_to_num(np.abs(row_sums - 1), nan=1).clip(max=1)
        if np.mean(errors <= sum_slack(len(subset))) > 0.5:
            fractional = frozenset(column.name for column in subset if column.is_fractional)
            yield _Distribution(subset, errors.mean(), fractional)


def _columns_summing_to_one(file: object, columns: Sequence[Column]) -> Sequence[Column]:
    """Return the columns that sum to 1 in most rows, or none. Two rival sets are refused."""
    candidates = list(_distributions(columns))
    if any(column.is_fractional and column.role not in NOT_DATA_ROLES for column in columns):
        # Beside fractions, columns of 0 and 1 alone are one-hot labels.
        candidates = [candidate for candidate in candidates if candidate.fractional]
    if not candidates:
        return []

    # A set that shares no column with the best one may be the outputs of a second model.
    best = min(candidates, key=lambda candidate: candidate.error)
    for candidate in candidates:
        if len(candidate.fractional) > 1 and candidate.fractional.isdisjoint(best.fractional):
            raise _ambiguity_error(file, best.columns, candidate.columns)

    # A set still sums to about 1 without a rare class. So of the sets that are nearly as good as the best,
    # keep those that are part of no other, and prefer those without a column such as `confidence`.
    close = [candidate for candidate in candidates if candidate.error <= 2 * best.error + 1e-6]
    widest = [
        candidate
        for candidate in close
        if not any(candidate.fractional < other.fractional for other in close)
    ]
    only_classes = [candidate for candidate in widest if "other" not in map(names.role, candidate.fractional)]
    chosen, *others = only_classes or widest
    for other in others:
        if other.fractional != chosen.fractional:
            raise _ambiguity_error(file, chosen.columns, other.columns)
    return chosen.columns


def _logit_columns(file: object, columns: Sequence[Column], first: Column) -> Sequence[Column]:
    """Return the columns of logits, or the one column of a binary classifier. No sum can confirm these.

    `columns` are the numeric ones, and `first` is the file's first plain column, which may hold ids.
    """
    fractional = [column for column in columns if column.is_fractional and column.role not in ("index", "id")]
    candidates = [column for column in columns if column.role not in NOT_DATA_ROLES]

    # The titles decide if they can.
    families = _families(candidates)
    if fractional:
        families = [family for family in families if any(column.is_fractional for column in family)]
    named = families or [[column] for column in candidates if column.role == "outputs"]
    if len(named) > 1:
        raise _ambiguity_error(file, named[0], named[1])
    if named:
        return named[0]

    # Otherwise the outputs are the columns of fractions.
    if not fractional:
        return candidates
    fractional = [column for column in fractional if column.role not in ("other", "prediction")] or fractional
    n_rows = len(first.words)
    top_class = np.argmax([column.values for column in fractional], axis=0)
    if n_rows < _ENOUGH_ROWS:
        # Whole numbers may be logits too, unless they plainly are the ids or the predicted classes.
        for column in candidates:
            # Ids stand in the first column, are all different, and are not negative.
            is_id = column is first and column.distinct_share == 1 and column.values.min() >= 0 and n_rows > 2
            if not (column.is_fractional or is_id or np.array_equal(column.values, top_class)):
                raise _ambiguity_error(file, candidates, fractional)
    else:
        # Columns in 0..1 beside others are probably not logits of the same model.
        within = [column for column in fractional if column.is_within_unit]
        outside = [column for column in fractional if not column.is_within_unit]
        if within and outside:
            raise _ambiguity_error(file, fractional, within, outside)
    return fractional


def _shows_top_confidence(only: Column, other: Column) -> bool:
    """Return whether a column of predictions or labels shows `only` to be the top class's confidence.

    If `only` were the probability of the second of two classes, there would be two classes, and a
    threshold on it would separate the predictions.
    """
    is_prediction = names.hints_at(other.name, "prediction") or names.words(other.name)[:1] == ["top"]
    if other.is_fractional or not (is_prediction or other.role == "labels"):
        return False
    classes = np.array(other.words)
    # Group the values of `only` by the class that `other` gives the row. "" and "-1" are blanks.
    values_by_class = [only.values[classes == name] for name in set(classes) - {"", "-1"}]
    if len(values_by_class) != 2:
        return len(values_by_class) > 2
    lower, upper = sorted(values_by_class, key=np.min)
    overlap = lower.max() > upper.min()
    # True labels overlap wherever the model errs, so they need a second sign.
    never_below_half = only.is_within_unit and only.values.min() >= 0.5 and len(only.values) >= _ENOUGH_ROWS
    return bool(overlap and (is_prediction or never_below_half))


def _refuse_top_one(file: object, only: Column, others: Sequence[Column]) -> None:
    """Refuse a single column that is the top class's confidence, not the second class's probability."""
    if only.name.lower() == "confidence" or any(_shows_top_confidence(only, other) for other in others):
        raise InputError(
            f"{file}: {only.name!r} looks like the confidence of a top-1 result, but every class's "
            "probability is needed. Save them all. If it is the probability of the second of two classes, "
            f"pass --output-columns {shlex.quote(only.name)}."
        )


def _rows_sum_to_one(tensor: Column) -> bool:
    if not tensor.is_numeric or len(tensor.array.shape) != 2 or not tensor.is_fractional:
        return False
    return bool(np.median(np.abs(tensor.values.sum(axis=1) - 1)) < 0.02)


def _output_tensor(file: object, tensors: Sequence[Column], has_rival: bool) -> Column | None:
    """Return the array that holds a whole row of outputs in each entry, if the file has one.

    With `has_rival`, plain columns look like outputs too, so a tensor wins only by its name or its sums.
    """
    candidates = [column for column in tensors if column.role not in NOT_DATA_ROLES]
    likely = [column for column in tensors if column.role == "outputs"]
    if not likely and not has_rival:
        likely = candidates or [column for column in tensors if column.role == "prediction"]
    if not likely:
        likely = [column for column in candidates if _rows_sum_to_one(column)]
    if len(likely) > 1:
        raise InputError(
            f"{file}: several arrays could be the outputs: {_titles(likely)}. "
            f"Name one, as in {file}::{likely[0].name}"
        )
    return likely[0] if likely else None


def find(file: object, columns: Sequence[Column]) -> Sequence[Column]:
    """Return a file's outputs: one tensor, else columns of probabilities, else columns of logits.

    The result is empty if the file has no numbers.
    """
    plain = [column for column in columns if column.is_plain]
    numeric = [column for column in plain if column.is_numeric and column.array.shape == plain[0].array.shape]
    probabilities = _columns_summing_to_one(file, numeric)
    named = [column for column in plain if column.role == "outputs"]
    has_rival = bool(named) or any(column.is_fractional for column in probabilities)
    tensor = _output_tensor(file, [column for column in columns if column.is_tensor], has_rival)
    if tensor:
        return [tensor]
    if probabilities:
        return probabilities
    for column in named:
        if not column.is_numeric:
            raise InputError(
                f"{file}: {column.name!r} holds {column.words[0][:40]!r}, which is neither a number nor a "
                "list of numbers. Give each class a column, or name the outputs with --output-columns."
            )
    if not numeric:
        return []
    logits = _logit_columns(file, numeric, first=plain[0])
    if len(logits) == 1:
        _refuse_top_one(file, logits[0], [column for column in plain if column is not logits[0]])
    return logits


def distinctive_parts(titles: Sequence[str]) -> list[str]:
    """Return the titles without the words that all of them begin or end with: `cat` for p_cat."""
    prefix = os.path.commonprefix(list(titles))  # noqa: RUF071 (these are no paths)
    suffix = os.path.commonprefix([title[::-1] for title in titles])[::-1]  # noqa: RUF071

    # Shared digits belong to the numbers: c10 and c11 are the classes 10 and 11.
    n_before = len(prefix.rstrip("0123456789"))
    n_after = len(suffix.lstrip("0123456789"))
    numbers = [title[n_before : len(title) - n_after] for title in titles]
    if all(re.fullmatch(r"\d+(\.0)?", number, re.ASCII) for number in numbers):
        return [str(int(float(number))) for number in numbers]

    # Names are cut only at a separator, so that cat and cow keep their c. At their end, only closing
    # brackets or a word such as _prob are cut off.
    n_before = max(prefix.rfind(separator) for separator in "_ :.([") + 1
    n_after = 0
    ending = re.search(r"([_ :.-](?P<word>\w+)|[])]+)$", suffix)
    if ending and (not ending["word"] or names.role(ending["word"]) == "outputs"):
        n_after = len(ending[0])
    return [title[n_before : len(title) - n_after] for title in titles]


def with_classes(columns: Sequence[Column]) -> tuple[Sequence[Column], tuple[str, ...]]:
    """Return the columns in the order of their classes, and the class names that their titles give.

    There are no names if the titles are made up, or only number the classes from 0, as c0 and c1 do.
    """
    titles = [column.name for column in columns]
    # R calls untitled columns V1, V2 and so on.
    if len(titles) < 2 or all(names.is_untitled(title) or re.fullmatch(r"V\d+", title) for title in titles):
        return columns, ()
    if all(title.isdecimal() for title in titles):
        return columns, tuple(titles)
    words = distinctive_parts(titles)
    if len(set(words)) < len(words) or not all(words):
        return columns, tuple(titles)
    if all(word.isdecimal() for word in words):
        order = np.argsort([int(word) for word in words])
        words = [words[index] for index in order]
        columns = [columns[index] for index in order]
    are_indexes = words == [str(number) for number in range(len(words))]
    return columns, () if are_indexes else tuple(words)
