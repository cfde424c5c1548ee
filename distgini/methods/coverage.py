"""Neuron coverage: the training bounds, each criterion's profiles, and the CTM and CAM orders."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from distgini import limits
from distgini.methods import greedy, kernels
from distgini.methods.evidence import Arrays, Evidence, Rows, Scores, Stored, per_shard
from distgini.methods.greedy import Picks, Space


@dataclass(frozen=True)
class Bounds:
    """Per neuron, over some training rows."""

    count: int
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    squares: np.ndarray  # the sum of squared deviations from the mean

    @classmethod
    def of(cls, shard: Stored) -> "Bounds":
        values = shard.load()["activations"]
        return cls(len(values), *kernels.moments(values))

    def merged(self, other: "Bounds") -> "Bounds":
        count, gap = self.count + other.count, other.mean - self.mean
        return Bounds(
            count,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.mean + gap * other.count / count,
            self.squares + other.squares + gap**2 * self.count * other.count / count,
        )


def _merge_bounds(shards: Sequence[Stored]) -> Arrays:
    bounds = reduce(Bounds.merged, map(Bounds.of, shards))
    return {"low": bounds.low, "high": bounds.high, "sigma": np.sqrt(bounds.squares / bounds.count)}


def _bounds(evidence: Evidence) -> Arrays:
    train = evidence.training
    return evidence.runner.derive(f"bounds {train.identity}", partial(_merge_bounds, train.shards)).load()


@dataclass(frozen=True)
class Criterion:
    space: Space
    profile: Callable[[np.ndarray], np.ndarray]  # (n, neurons) activations → n profiles

    def of(self, shard: Stored) -> np.ndarray:
        return self.profile(shard.load()["activations"])

    def totals(self, shard: Stored) -> tuple[np.ndarray, np.ndarray]:
        """For bitmaps: the amount that each row covers, and all that the shard covers."""
        profiles = self.of(shard)
        return self.space.amounts(profiles), np.bitwise_or.reduce(profiles, axis=0)


def _pack(bits: np.ndarray) -> np.ndarray:
    packed = np.zeros((len(bits), 8 * Space(bits.shape[1]).width), np.uint8)
    packed[:, : -(-bits.shape[1] // 8)] = np.packbits(bits, axis=1, bitorder="little")
    return packed.view("<u8")


def _above(upper: np.ndarray, activations: np.ndarray) -> np.ndarray:
    return _pack(activations > upper)


def _beyond(lower: np.ndarray, upper: np.ndarray, activations: np.ndarray) -> np.ndarray:
    return _pack(np.hstack([activations > upper, activations < lower]))


def _top(layers: Sequence[int], k: int, activations: np.ndarray) -> np.ndarray:
    """Of equally high neurons, the earlier one counts."""
    bits = np.zeros(activations.shape, bool)
    for start, size in zip(np.cumsum([0, *layers]), layers, strict=False):
        highest = np.argsort(-activations[:, start : start + size], axis=1, kind="stable")[:, :k]
        np.put_along_axis(bits, start + highest, True, axis=1)
    return _pack(bits)


def _sections(low: np.ndarray, high: np.ndarray, space: Space, activations: np.ndarray) -> np.ndarray:
    numbers = np.empty(activations.shape, space.dtype)
    kernels.section_numbers(activations, low, high, space.sections, numbers)
    return numbers


def nac(evidence: Evidence, k: float) -> Criterion:
    return Criterion(Space(sum(evidence.layers)), partial(_above, np.array([k])))


def snac(evidence: Evidence, k: float) -> Criterion:
    bounds = _bounds(evidence)
    return Criterion(Space(sum(evidence.layers)), partial(_above, bounds["high"] + k * bounds["sigma"]))


def nbc(evidence: Evidence, k: float) -> Criterion:
    bounds = _bounds(evidence)
    lower, upper = bounds["low"] - k * bounds["sigma"], bounds["high"] + k * bounds["sigma"]
    return Criterion(Space(2 * sum(evidence.layers)), partial(_beyond, lower, upper))


def tknc(evidence: Evidence, k: int) -> Criterion:
    return Criterion(Space(sum(evidence.layers)), partial(_top, tuple(evidence.layers), k))


def kmnc(evidence: Evidence, k: int) -> Criterion:
    space = Space(sum(evidence.layers) * k, k)
    limits.check(
        f"kmnc-{k}", space.items, limits.COVERAGE_ITEMS, "neurons × sections", "Choose fewer --layer."
    )
    bounds = _bounds(evidence)
    return Criterion(space, partial(_sections, np.array(bounds["low"]), np.array(bounds["high"]), space))


def total(define: Callable[..., Criterion], evidence: Evidence, k: float) -> Scores:
    """CTM: most covered first."""
    criterion = define(evidence, k)
    amounts, unions = zip(*evidence.runner.map(criterion.totals, evidence.pool.shards), strict=True)
    covered = int(np.bitwise_count(np.bitwise_or.reduce(unions)).sum())
    return Scores(({"score": amount} for amount in amounts), coverage=covered / criterion.space.items)


def additional(define: Callable[..., Criterion], evidence: Evidence, k: float) -> Scores:
    """CAM: most added first, then the rest in CTM order."""
    criterion = define(evidence, k)
    pool, space = evidence.pool, criterion.space
    if len(pool) * space.width * np.dtype(space.dtype).itemsize <= evidence.options.cam_bytes:
        profiles = np.concatenate(list(evidence.runner.map(criterion.of, pool.shards)))
        return greedy_scores(pool, space, greedy.lazy(profiles, space, pool.ties))
    slices = [
        greedy.Slice(partial(criterion.of, shard), ties)
        for shard, ties in zip(pool.shards, pool.split(pool.ties), strict=True)
    ]
    scores = greedy_scores(pool, space, greedy.sharded(slices, space, evidence.runner))
    scores.details["sharded"] = True
    return scores


def greedy_scores(pool: Rows, space: Space, picks: Picks) -> Scores:
    # Gains never rise and equal gains are picked in tie order, so sorting by gain retraces the picks.
    return Scores(
        per_shard(pool, score=picks.gains, then=np.where(picks.gains > 0, 0, picks.amounts)),
        coverage=int(picks.gains.sum()) / space.items,
        saturated_at=int(np.count_nonzero(picks.gains)),
    )
