"""The types of options' values. Each accepts text from the command line, and values from TOML or Python."""

import os
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field


def _path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_tuple(value: Any) -> Any:
    if hasattr(value, "tolist"):  # an array or a series
        value = value.tolist()
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _split_at_commas(value: Any) -> Any:
    return tuple(part.strip() for part in value.split(",")) if isinstance(value, str) else _as_tuple(value)


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _percent(value: Any) -> Any:
    return value.strip().removesuffix("%") if isinstance(value, str) else _not_boolean(value)


def _distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(values))


DISTINCT = AfterValidator(_distinct)  # a repeated value counts once
COMMAS = BeforeValidator(_split_at_commas)  # several values stand in one word, as in 3,32,32
REPEATS = BeforeValidator(_as_tuple)  # the option may be given several times
Word = BeforeValidator(_lower)
FilePath = Annotated[str, BeforeValidator(_path), Field(min_length=1)]
Paths = Annotated[tuple[FilePath, ...], REPEATS]
Names = Annotated[tuple[str, ...], REPEATS]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Count = Annotated[Whole, Field(ge=1)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Numbers = Annotated[tuple[Number, ...], COMMAS, Field(min_length=1)]
Percent = Annotated[float, BeforeValidator(_percent), Field(gt=0, le=100)]
Margin = Annotated[float, BeforeValidator(_percent), Field(gt=0, lt=50)]
Attacks = Annotated[
    tuple[Annotated[Literal["fgsm", "bim", "jsma", "cw"], Word], ...],
    REPEATS,
    DISTINCT,
    Field(min_length=1),
]
Titles = Annotated[tuple[Annotated[str, Field(min_length=1)], ...], COMMAS]
