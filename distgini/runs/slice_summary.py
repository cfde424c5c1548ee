"""An entry of `slices` in a run's summary.json, as a type. docs/reference.md says what each key means."""

from typing import Literal, TypedDict


class Slice(TypedDict):
    column: str
    value: str
    rows: int
    labelled: int
    mistakes_found: int
    error_rate: float
    error_rate_interval: list[float] | None
    basis: Literal["counted", "sample", "model"]
    weak: bool
