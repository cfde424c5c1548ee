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
        """`wait` is the user's --wait. No worker counts as lost before so many seconds have passed."""
        self._wait = wait
        self._durations = deque[float](maxlen=50)
        self._longest = 0.0
        self._loading_seconds = 0.0
        self._overdue_factor = self._lost_factor = 1

    @property
    def knows_pace(self) -> bool:
        return bool(self._durations)

    def start_other_work(self) -> None:
        """Forget the durations so far, since they say nothing about calls of another function."""
        self._durations.clear()
        self._longest = 0.0

    def observe(self, seconds: float, is_first: bool = False) -> None:
        """Note a finished call that did real work. A worker's first one includes loading the model."""
        self._durations.append(seconds)
        self._longest = max(self._longest, seconds)
        if is_first:
            self._loading_seconds = max(self._loading_seconds, seconds)

    def grow(self) -> None:
        """Wait twice as long from now on, so that a merely slow node does not keep losing its worker."""
        self._overdue_factor *= 2

    def note_loss(self) -> None:
        """Double the time after which a worker counts as lost, since its work may merely be slow."""
        self._lost_factor *= 2

    def overdue_after(self, has_loaded: bool = True) -> float:
        """Return the seconds after which a call is also given to another worker."""
        usual = _USUAL_TIMES * statistics.median(self._durations) if self._durations else _SECONDS_UNMEASURED
        loading = 0 if has_loaded else 2 * self._loading_seconds
        return self._overdue_factor * (max(usual, _LEAST_SECONDS) + loading)

    def task_overdue_after(self) -> float:
        """Return the seconds after which to look whether a scoring task is still computing."""
        usual = _USUAL_TIMES * self._longest if self.knows_pace else _LEAST_LOST_SECONDS
        return self._overdue_factor * max(usual, _SECONDS_UNMEASURED)

    def lost_after(self) -> float:
        """Return the seconds after which a worker is replaced, although no other has done its work."""
        if not self.knows_pace:
            return self._lost_factor * max(self._wait, _LOST_SECONDS_UNMEASURED)
        return self.task_lost_after() + 2 * self._loading_seconds

    def task_lost_after(self) -> float:
        """Return the same for a scoring task, which has no model to load."""
        return self._lost_factor * max(self._wait, _LOST_TIMES * self._longest, _LEAST_LOST_SECONDS)
