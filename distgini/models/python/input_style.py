"""How a caller held a model's inputs, so that the model gets its batches in the same form."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from distgini.core.table_rows import HIDDEN

# Before a column's title: for each row the index of its cell among `odd_cells`, or null for any other cell.
ODD = f"{HIDDEN}odd:"
# "cells" is a matrix or a list of lists that holds text, and "dicts" is a list of dictionaries.
Container = Literal["", "tensor", "paths", "pandas", "series", "polars", "arrow", "sparse", "cells", "dicts"]


class StoredColumn(NamedTuple):
    """What it takes to make a column of pandas again from its Arrow column."""

    dtype: Any
    encoding: Literal["", "json", "arrays"] = ""  # of a column of objects
    odd_cells: tuple[Any, ...] = ()  # that Arrow would change, such as None beside NaN


@dataclass(frozen=True)
class InputStyle:
    kind: Container = ""  # empty for whatever the rows' content suggests
    template: Any = None  # an empty container of the caller's type
    columns: tuple[tuple[str, StoredColumn], ...] = ()  # by stored title, with those of the index
    titles: Any = None  # the `columns` of the caller's data frame, which need not be text
    index_names: tuple[Any, ...] = ()  # one for each level, or none if the index only counts the rows
