"""`class_errors` and `regions` in a run's summary.json, as types. docs/reference.md explains them."""

from typing import Literal, NotRequired, TypedDict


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
    # Only for boxes or spans, which all the counts are then of.
    right: NotRequired[int]
    wrong_class: NotRequired[int]
    badly_placed: NotRequired[int]


class Rates(TypedDict):
    """A figure is None where the labels only bound it, and its interval is too if they do not."""

    precision: float | None
    precision_interval: list[float] | None
    recall: float | None
    recall_interval: list[float] | None
    basis: Literal["counted", "sample"] | None


class ErrorCounts(TypedDict):
    """The boxes or spans of the labelled rows. One of the last two kinds is both false and missed."""

    right: int
    false: int
    missed: int
    wrong_class: int
    badly_placed: int


class SizeErrors(ErrorCounts, Rates):
    name: str


class RegionEstimate(Rates):
    rows: int  # that the rates cover
    sample: int  # the labelled draws among them
    withheld: str | None  # why a figure is missing, and what would give it
    rows_to_correct: int  # that the rates rest on, and that were called wrong without a correction
    ids_to_correct: list[str]
    rows_skipped: int  # that they rest on, and that have no label


class RegionErrors(RegionEstimate, ErrorCounts):
    """The summary's `regions`."""

    rows_counted: int  # whose true regions are known, and which the counts are of
    sizes: list[SizeErrors]
    recent: RegionEstimate | None  # of the last --window batches
