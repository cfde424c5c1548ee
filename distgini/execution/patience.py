"""How long to wait for a worker, judged by how long the same kind of work has taken so far."""

import statistics
from collections import deque

_LEAST_SECONDS = 2.0
_SECONDS_UNMEASURED = 10.0  # before any call of the kind has finished
_USUAL_TIMES = 4  # a call is overdue after this many times the usual duration
_LOST_TIMES = 50  # its worker counts as lost after this many times the longest duration
_LEAST_LOST_SECONDS = 60
_LOST_SECONDS_UNMEASURED = 600


class Patience:
    def __init__(self, wait: float) -> None:
        """`wait` is the user's --wait, by which a model that takes very long to load can be given time."""
        self._wait = wait
        self._durations = deque[float](maxlen=50)
        self._loading_seconds = 0.0
        self._factor = 1

    def start_other_work(self) -> None:
        """Forget the durations so far, since they say nothing about calls of another function."""
        self._durations.clear()

    def observe(self, seconds: float, is_first: bool = False) -> None:
        """Note a finished call. A worker's first one includes loading the model."""
        self._durations.append(seconds)
        if is_first:
            self._loading_seconds = max(self._loading_seconds, seconds)

    def grow(self) -> None:
        """Wait twice as long from now on, so that a merely slow node does not keep losing its worker."""
        self._factor *= 2

    def overdue_after(self, has_loaded: bool = True) -> float:
        """Return the seconds after which a call is also given to another worker."""
        usual = _USUAL_TIMES * statistics.median(self._durations) if self._durations else _SECONDS_UNMEASURED
        loading = 0 if has_loaded else 2 * self._loading_seconds
        return self._factor * (max(usual, _LEAST_SECONDS) + loading)

    def task_overdue_after(self) -> float:
        """Return the same for a scoring task, which may be one long computation that fills the memory."""
        longest = max(self._durations, default=_LEAST_LOST_SECONDS / _USUAL_TIMES)
        return self._factor * max(_USUAL_TIMES * longest, _SECONDS_UNMEASURED)

    def lost_after(self) -> float:
        """Return the seconds after which a worker is replaced, although no other has done its work."""
        if not self._durations:
            return max(self._wait, _LOST_SECONDS_UNMEASURED)
        return max(_LOST_TIMES * max(self._durations), _LEAST_LOST_SECONDS) + 2 * self._loading_seconds
