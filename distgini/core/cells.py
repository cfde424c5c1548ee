"""Labels and ids as text, whatever type their file or array gave them."""

import math
from typing import Any

import numpy as np
import pyarrow as pa


def cell_to_text(value: Any) -> str:
    """Convert a label or an id to text: 3.0 becomes "3", and a missing value becomes ""."""
    if type(value) is str:  # as nearly all are
        return value
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def as_text(values: np.ndarray) -> pa.Array:
    """Convert values to an Arrow array of strings, as `cell_to_text` converts each."""
    if values.dtype.kind in "iu":
        return pa.array(values.reshape(-1)).cast(pa.string())
    return pa.array([cell_to_text(value) for value in values.reshape(-1).tolist()], pa.string())
