"""An entry of `slices` in a run's summary.json, as a type. docs/reference.md says what each key means."""

from typing import Literal, NotRequired, TypedDict


class SlicePart(TypedDict):
    column: str
    value: str


class Slice(TypedDict):
    """The rows with one value of a column. For a pair of columns, both texts join two with " & "."""

    column: str
    value: str
    rows: int
    labelled: int
    mistakes_found: int
    error_rate: float
    error_rate_interval: list[float] | None
    basis: Literal["counted", "sample", "model"]
    weak: bool
    parts: NotRequired[list[SlicePart]]  # only for a pair: its two columns, each with its value
