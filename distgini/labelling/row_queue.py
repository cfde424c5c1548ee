"""Which rows to label next: the likeliest mistakes, with random draws among them.

All rows go by *run index*, their position among the run's rows. A *draw* is the next row of a fixed random
order, from which estimates are made, and its *purpose* says which estimate. The *margin* is the ± to which
the accuracy is wanted.
"""

from collections.abc import Callable, Iterator
from itertools import chain, islice, repeat

import numpy as np

from distgini.core.types import UNKNOWN
from distgini.labelling.draws import Draws
from distgini.labelling.row_order import RowOrder
from distgini.runs.ranked_rows import RankedRows
from distgini.sampling.sample import FOR_ACCURACY, FOR_COMPARISON

NOT_DRAWN = 0  # the purpose of a row that is no draw

IsAvailable = Callable[[int], bool]


class RowQueue:
    """`labels` are (n,), and the (n,) mask `is_unsure` has the rows that were answered "cannot tell"."""

    def __init__(
        self,
        rows: RankedRows,
        labels: np.ndarray,
        is_unsure: np.ndarray,
        random_share: float,
        margin: float | None,
    ) -> None:
        self._random_share = random_share
        self._has_inexact_rows = rows.is_exact is not None and not rows.is_exact.all()
        self.draws = Draws(rows, labels, is_unsure, margin)
        self.order = RowOrder(rows, labels, self.draws.probabilities)
        # This grows with each row that is handed out, and a draw is due at 1. It goes on from the earlier
        # answers, so that whoever takes only a few rows at a time still gets draws.
        n_answered = int(np.count_nonzero((labels != UNKNOWN) | is_unsure))
        self._draws_owed = round(n_answered * random_share, 9) % 1

    def refit(self, labels: np.ndarray, is_unsure: np.ndarray, prepare: Callable[[np.ndarray], None]) -> None:
        """Estimate and order again. Other threads may take rows meanwhile.

        `prepare` gets the new order of the likeliest mistakes before any row is taken from it.
        """
        self.draws.refresh(labels, is_unsure)
        best_first = self.order.fit(labels, self.draws.probabilities)
        prepare(best_first)
        self.order.best_first = best_first

    def _is_draw_due(self) -> bool:
        """Count one more row from the queue, and return whether it is the turn of a random one."""
        self._draws_owed += 1 if self.draws.is_margin_open else self._random_share
        is_due = self._draws_owed >= 1 - 1e-9  # ten times 0.1 falls just short of 1
        if is_due:
            self._draws_owed -= 1
        return is_due

    def needs_exact_rows(self, is_open: IsAvailable) -> bool:
        """Return whether rows are wanted that only a copy of the model has seen, as under --screen."""
        wants_draws = self.draws.is_margin_open or self._random_share > 0
        if wants_draws and self.draws.is_cut_short and not any(map(is_open, self.draws.for_accuracy)):
            return True
        return self._has_inexact_rows and not any(map(is_open, self.order.best_first))

    def take(self, is_available: IsAvailable) -> Iterator[tuple[int, int]]:
        """Yield rows, each with its purpose. The caller must make each unavailable before it takes the next.

        The draws for a comparison of two models go before the likeliest mistakes.
        """
        for_accuracy = zip(available(self.draws.for_accuracy, is_available), repeat(FOR_ACCURACY))
        for_comparison = zip(available(self.draws.for_comparison, is_available), repeat(FOR_COMPARISON))
        best = zip(available(self.order.best_first, is_available), repeat(NOT_DRAWN))
        while True:
            others = chain(for_comparison, best)
            entry = next(chain(for_accuracy, others) if self._is_draw_due() else others, None)
            if entry is None:
                return
            yield entry


def available(rows: np.ndarray, is_available: IsAvailable) -> Iterator[int]:
    """Yield those of the rows that are available at the moment of their turn."""
    return filter(is_available, map(int, rows))


def next_rows(
    rows: RankedRows, labels: np.ndarray, unsure_rows: np.ndarray, can_be_shown: np.ndarray, count: int
) -> list[tuple[int, bool]]:
    """Return the rows that the labelling page would hand out next, each with whether it is a draw.

    `labels` and the mask `can_be_shown` are (n,). The same labels give the same rows. The draws are recorded
    at once, since their labels may come from another process; they count only once they have one.
    """
    is_unsure = np.zeros(len(rows), bool)
    is_unsure[unsure_rows] = True
    queue = RowQueue(rows, labels, is_unsure, rows.run.random_share, rows.run.margin)
    is_free = (labels == UNKNOWN) & ~is_unsure & can_be_shown
    purposes = {}
    for row, purpose in islice(queue.take(lambda row: is_free[row]), count):
        is_free[row] = False
        purposes[row] = purpose
    queue.draws.record({row: purpose for row, purpose in purposes.items() if purpose != NOT_DRAWN})
    return [(row, purpose != NOT_DRAWN) for row, purpose in purposes.items()]
