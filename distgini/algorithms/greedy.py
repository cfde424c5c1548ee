"""The coverage-additional method (CAM): pick the row that adds the most coverage until none adds any.

Ties go to the lower tie key. `lazy` and `sharded` both give exactly the picks of plain greedy.
"""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distgini.core.types import Runner

OFFER_ROWS = 1024  # per shard and round: more means fewer rounds, but more gains refreshed in vain


@dataclass(frozen=True)
class CoverageSpace:
    """What there is to cover, and how `kernels` encodes a profile of it."""

    items: int
    sections: int = 0  # of each neuron's range, or 0 if a profile is a bitmap

    @property
    def dtype(self) -> type[np.unsignedinteger]:
        if not self.sections:
            return np.uint64
        return np.uint16 if self.sections < 2**16 else np.uint32

    @property
    def _bitmap_words(self) -> int:
        return (self.items + 63) // 64

    @property
    def width(self) -> int:
        """The length of a profile: a section number for each neuron, or the words of a bitmap."""
        return self.items // self.sections if self.sections else self._bitmap_words

    def nothing_covered(self) -> np.ndarray:
        return np.zeros(self._bitmap_words, np.uint64)

    def amounts(self, profiles: np.ndarray) -> np.ndarray:
        """Return the (n,) number of items that each of the (n, width) profiles covers."""
        if self.sections:
            return (profiles < self.sections).sum(axis=1, dtype=np.int32)
        return np.bitwise_count(profiles).sum(axis=1, dtype=np.int32)


@dataclass(frozen=True)
class Picks:
    gains: np.ndarray  # per row: what it added when picked; 0 for the rows that never were
    amounts: np.ndarray  # per row: what it covers alone


def _best_rows(
    profiles: np.ndarray,
    sections: int,
    by_tie: np.ndarray,
    stale: np.ndarray,
    covered: np.ndarray,
    max_rows: int,
    *,
    pick: bool,
    floor: int = 0,
    floor_rows: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Call `kernels.best_rows`, which explains the arguments, and return the rows and their gains."""
    from distgini.algorithms import kernels  # only now, since Numba is slow to import

    return kernels.best_rows(profiles, sections, by_tie, stale, covered, max_rows, pick, floor, floor_rows)


def lazy(profiles: np.ndarray, space: CoverageSpace, ties: np.ndarray) -> Picks:
    """Run lazy greedy (Minoux, 1978) in this process, on (n, width) profiles with (n,) tie keys."""
    amounts = space.amounts(profiles)
    by_tie = np.argsort(ties)
    covered = space.nothing_covered()
    rows, gains = _best_rows(profiles, space.sections, by_tie, amounts[by_tie], covered, len(ties), pick=True)
    picks = Picks(np.zeros(len(ties), np.int32), amounts)
    picks.gains[rows] = gains
    return picks


@dataclass(frozen=True)
class Slice:
    """A function that computes some rows' profiles in the process that will hold them, and their tie keys."""

    profiles: Callable[[], np.ndarray]
    ties: np.ndarray


class Offer(NamedTuple):
    """A shard's best rows, the best first. No row that it holds back gains more than the last of them."""

    rows: np.ndarray
    gains: np.ndarray
    profiles: np.ndarray


class Shard:
    """Holds a share of the profiles and offers its best rows.

    It remembers only upper bounds on the gains, which stay true whatever is picked.
    So a shard that is lost can be built again in mid-run.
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
        self._sections = space.sections
        self._by_tie = np.argsort(ties)
        self._stale = self._amounts[self._by_tie]  # the upper bounds, in tie order

    def __call__(self, request: str, *arguments: object) -> object:
        """Call the method named `request`. The runner's actors are plain callables."""
        return getattr(self, request)(*arguments)

    def amounts(self) -> np.ndarray:
        return self._amounts

    def offer(self, covered: np.ndarray, max_rows: int) -> Offer:
        """Return up to `max_rows` rows that add most to what is `covered`."""
        rows, gains = _best_rows(
            self._profiles, self._sections, self._by_tie, self._stale, covered.copy(), max_rows, pick=False
        )
        return Offer(rows, gains, self._profiles[rows])


def _pick_from_offers(
    offers: list[Offer], offer_rows: int, ties: np.ndarray, sections: int, covered: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pick offered rows while no row that was held back could be better, and add them to `covered`.

    The offers' rows are indexes into `ties`. Return the rows picked and their gains.
    """
    rows = np.concatenate([offer.rows for offer in offers])
    stale = np.concatenate([offer.gains for offer in offers]).astype(np.int32)
    profiles = np.concatenate([offer.profiles for offer in offers])

    # Only a shard with a full offer holds rows back. The best last row of those offers sets the floor.
    full_offers = [offer for offer in offers if len(offer.rows) == offer_rows]
    floor = floor_rows = 0
    if full_offers:
        floor = max(int(offer.gains[-1]) for offer in full_offers)
        floor_tie = min(ties[offer.rows[-1]] for offer in full_offers if offer.gains[-1] == floor)
        floor_rows = int(np.count_nonzero(ties[rows] <= floor_tie))

    by_tie = np.argsort(ties[rows])
    picked, gains = _best_rows(
        profiles, sections, by_tie, stale[by_tie], covered, len(rows),
        pick=True, floor=floor, floor_rows=floor_rows,
    )  # fmt: skip
    return rows[picked], gains


def sharded(
    slices: Sequence[Slice], space: CoverageSpace, runner: Runner, offer_rows: int = OFFER_ROWS
) -> Picks:
    """Run lazy greedy over profiles that are spread across actors.

    In each round every actor offers its best rows. The driver picks among those for as long as the best of
    them beats the bound on every row that was not offered.
    """
    shares = np.array_split(np.arange(len(slices)), min(runner.workers, len(slices)))
    groups = [[slices[i] for i in share] for share in shares]
    group_sizes = [sum(len(chunk.ties) for chunk in group) for group in groups]
    starts = np.cumsum([0, *group_sizes[:-1]])
    ties = np.concatenate([chunk.ties for chunk in slices])
    covered = space.nothing_covered()
    all_gains = np.zeros(len(ties), np.int32)

    with runner.start_actors([partial(Shard, group, space) for group in groups]) as ask:
        while True:
            # Each actor numbers its own rows from 0.
            answers = zip(starts, ask("offer", covered, offer_rows), strict=True)
            offers = [Offer(offer.rows + start, offer.gains, offer.profiles) for start, offer in answers]
            if not any(len(offer.rows) for offer in offers):
                return Picks(all_gains, np.concatenate(ask("amounts")))
            rows, gains = _pick_from_offers(offers, offer_rows, ties, space.sections, covered)
            all_gains[rows] = gains
