"""An entry of `class_errors` in a run's summary.json, as a type. docs/reference.md says what each means."""

from typing import Literal, TypedDict


class ClassErrors(TypedDict):
    name: str
    predicted: int  # the rows of the pool for which it is predicted
    false: int  # the labelled rows for which it is predicted, and which do not have it
    missed: int  # the labelled rows that have it, and for which it is not predicted
    precision: float | None
    precision_interval: list[float] | None
    recall: float | None
    recall_interval: list[float] | None
    basis: Literal["counted", "sample"] | None  # None while neither rate is known
