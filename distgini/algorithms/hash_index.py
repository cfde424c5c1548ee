"""`HashIndex`: a map from 64-bit keys to integers, for more keys than a dictionary should hold."""

import numpy as np

ABSENT = -1


class HashIndex:
    """It takes 16 bytes a key, in a few sorted arrays. A key that is added twice keeps either value."""

    def __init__(self) -> None:
        self._levels: list[tuple[np.ndarray, np.ndarray]] = []  # keys and values, the longest first

    def add(self, keys: np.ndarray, values: np.ndarray) -> None:
        if not len(keys):
            return
        # Merging only levels of a similar length keeps their number, and the work for each key, logarithmic.
        levels = list(self._levels)
        while levels and len(levels[-1][0]) <= 2 * len(keys):
            level_keys, level_values = levels.pop()
            keys, values = np.concatenate([level_keys, keys]), np.concatenate([level_values, values])
        order = np.argsort(keys, kind="stable")
        self._levels = [*levels, (keys[order], values[order])]  # in one step, since other threads may read

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Return the value of each key, or ABSENT."""
        values = np.full(len(keys), ABSENT, np.int64)
        for level_keys, level_values in self._levels:
            places = np.searchsorted(level_keys, keys).clip(max=len(level_keys) - 1)
            is_here = level_keys[places] == keys
            values[is_here] = level_values[places[is_here]]
        return values
