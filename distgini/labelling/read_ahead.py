"""Previews of the rows that come next, so that handing one out need not wait for a file.

All rows go by *run index*, their position among the run's rows.
"""

from contextlib import suppress

import numpy as np

from distgini.core.errors import InputError
from distgini.data.previews import Preview
from distgini.runs.run_inputs import RunInputs


class ReadAhead:
    """`RunInputs` serves one thread at a time. What is ready here is served while another reads."""

    def __init__(self, inputs: RunInputs, side: int) -> None:
        """`side` is that of the pictures which are read ahead, in pixels."""
        self._inputs = inputs
        self._side = side
        self._ready: dict[int, Preview] = {}

    def read(self, rows: np.ndarray) -> None:
        """Make these rows ready in place of the last ones."""
        with suppress(InputError, OSError):  # the request for such a row will report it
            self._ready = self._inputs.previews(rows, self._side)

    def previews(self, rows: list[int], max_side: int) -> dict[int, Preview]:
        """Return previews by run index. A row that has gone or changed is left out."""
        ready = self._ready
        previews = {
            row: ready[row]
            for row in rows
            if row in ready and (max_side == self._side or not ready[row].picture)
        }
        if missing := [row for row in rows if row not in previews]:
            previews |= self._inputs.previews(np.array(missing), max_side)
        return previews
