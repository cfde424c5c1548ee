"""The coverage-additional method (CAM): pick the row that adds the most coverage until none adds any.

Ties go to the lower tie key. `lazy` and `sharded` both give exactly the picks of plain greedy.
"""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distgini.core.types import Runner

OFFER_ROWS = 1024  # per shard and round: more means fewer rounds, but more gains refreshed in vain


@dataclass(frozen=True)
class CoverageSpace:
    """What there is to cover, and how `kernels` encodes a profile of it."""

    items: int
    sections: int = 0

    @property
    def dtype(self) -> type[np.unsignedinteger]:
        return np.uint64 if not self.sections else np.uint16 if self.sections < 2**16 else np.uint32

    @property
    def width(self) -> int:
        return self.items // self.sections if self.sections else -(-self.items // 64)

    def nothing_covered(self) -> np.ndarray:
        return np.zeros(-(-self.items // 64), np.uint64)

    def amounts(self, profiles: np.ndarray) -> np.ndarray:
        """Return the (n,) number of items that each of the (n, width) profiles covers."""
        counts = profiles < self.sections if self.sections else np.bitwise_count(profiles)
        return counts.sum(axis=1, dtype=np.int32)


@dataclass(frozen=True)
class Picks:
    gains: np.ndarray  # per row: what it added when picked; 0 for the rows that never were
    amounts: np.ndarray  # per row: what it covers alone


def _best_rows(*arguments: Any) -> tuple[np.ndarray, np.ndarray]:
    from distgini.algorithms import kernels  # only now, since Numba is slow to import

    return kernels.best_rows(*arguments)


def lazy(profiles: np.ndarray, space: CoverageSpace, ties: np.ndarray) -> Picks:
    """Run lazy greedy (Minoux, 1978) in this process, on (n, width) profiles with (n,) tie keys."""
    amounts, by_tie = space.amounts(profiles), np.argsort(ties)
    rows, gains = _best_rows(
        profiles, space.sections, by_tie, amounts[by_tie], space.nothing_covered(), len(ties), True, 0, 0
    )
    picks = Picks(np.zeros(len(ties), np.int32), amounts)
    picks.gains[rows] = gains
    return picks


@dataclass(frozen=True)
class Slice:
    """A function that computes some rows' profiles in the process that will hold them, and their tie keys."""

    profiles: Callable[[], np.ndarray]
    ties: np.ndarray


class Shard:
    """Holds a share of the profiles and offers its best rows.

    It remembers only upper bounds, which stay true whatever is picked, so one that is lost can be built
    again in mid-run.
    """

    def __init__(self, slices: Sequence[Slice], space: CoverageSpace) -> None:
        ties = np.concatenate([chunk.ties for chunk in slices])
        amounts = []
        # In a mapped file, which the kernel can page out, the profiles may outgrow the node's memory.
        with tempfile.TemporaryFile() as file:
            for chunk in slices:
                profiles = np.ascontiguousarray(chunk.profiles(), space.dtype)
                file.write(profiles.data)
                amounts.append(space.amounts(profiles))
            file.flush()
            self._profiles = np.asarray(np.memmap(file, space.dtype, shape=(len(ties), space.width)))
        self._amounts = np.concatenate(amounts)
        self._sections, self._by_tie = space.sections, np.argsort(ties)
        self._stale = self._amounts[self._by_tie]

    def __call__(self, request: str, *arguments: object) -> object:
        return getattr(self, request)(*arguments)

    def amounts(self) -> np.ndarray:
        return self._amounts

    def offer(self, covered: np.ndarray, max_rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the best rows, their current gains and their profiles. The last gain bounds all others."""
        rows, gains = _best_rows(
            self._profiles, self._sections, self._by_tie, self._stale, covered.copy(), max_rows, False, 0, 0
        )
        return rows, gains, self._profiles[rows]


def sharded(
    slices: Sequence[Slice], space: CoverageSpace, runner: Runner, offer_rows: int = OFFER_ROWS
) -> Picks:
    """Run lazy greedy over profiles that are spread across actors.

    In each round every actor offers its best rows. The driver picks among those for as long as the best of
    them beats the bound on every row that was not offered.
    """
    shares = np.array_split(np.arange(len(slices)), min(runner.workers, len(slices)))
    groups = [[slices[i] for i in share] for share in shares]
    starts = np.cumsum([0, *(sum(len(chunk.ties) for chunk in group) for group in groups)])
    ties = np.concatenate([chunk.ties for chunk in slices])
    covered, all_gains = space.nothing_covered(), np.zeros(len(ties), np.int32)

    with runner.start_actors([partial(Shard, group, space) for group in groups]) as ask:
        while True:
            offers = [
                (rows + start, gains, profiles)
                for start, (rows, gains, profiles) in zip(
                    starts, ask("offer", covered, offer_rows), strict=False
                )
            ]
            rows, stale, profiles = (np.concatenate(part) for part in zip(*offers, strict=True))
            if not len(rows):
                return Picks(all_gains, np.concatenate(ask("amounts")))
            bounds = [
                (int(offered_gains[-1]), -int(ties[offered_rows[-1]]))
                for offered_rows, offered_gains, _ in offers
                if len(offered_rows) == offer_rows
            ]
            floor, negated_tie = max(bounds, default=(0, 0))
            by_tie = np.argsort(ties[rows])
            floor_rows = int(np.count_nonzero(ties[rows] <= np.uint64(-negated_tie)))
            picked, gains = _best_rows(
                profiles, space.sections, by_tie, stale[by_tie].astype(np.int32), covered, len(rows), True,
                floor, floor_rows,
            )  # fmt: skip
            all_gains[rows[picked]] = gains
