"""Neuron coverage: the training bounds, each criterion's profiles, and the CTM and CAM orders.

A criterion maps (n, neurons) activations to the set of items that each row covers, its profile. CTM orders
rows by how many items they cover, and CAM by how many they add (Feng et al., ISSTA 2020).

Activations are loaded a shard (a slice of rows) at a time. Rows of equal `score` are ordered by `then`, and
after that by their `ties`, which are seeded hashes of their ids.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from distgini.algorithms import greedy
from distgini.algorithms.greedy import CoverageSpace, Picks
from distgini.core import limits
from distgini.core.types import Arrays, ShardRef
from distgini.methods.base import MethodInput, Scorer, Scores, ShardedRows, per_shard


@dataclass(frozen=True)
class Bounds:
    """Each neuron's range, mean and spread over some training rows, as (neurons,) arrays."""

    count: int
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    squares: np.ndarray  # the sum of squared deviations from the mean

    @classmethod
    def from_shard(cls, shard: ShardRef) -> "Bounds":
        from distgini.algorithms import kernels

        values = shard.load()["activations"]
        return cls(len(values), *kernels.moments(values))

    def merged(self, other: "Bounds") -> "Bounds":
        """Combine the statistics of two sets of rows, by the pairwise update of Chan et al. (1979)."""
        count, mean_difference = self.count + other.count, other.mean - self.mean
        return Bounds(
            count,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.mean + mean_difference * other.count / count,
            self.squares + other.squares + mean_difference**2 * self.count * other.count / count,
        )


def _merge_bounds(shards: Sequence[ShardRef]) -> Arrays:
    bounds = reduce(Bounds.merged, map(Bounds.from_shard, shards))
    return {"low": bounds.low, "high": bounds.high, "sigma": np.sqrt(bounds.squares / bounds.count)}


def _bounds(inputs: MethodInput) -> Arrays:
    train = inputs.training
    return inputs.runner.derive(f"bounds {train.identity}", partial(_merge_bounds, train.shards)).load()


@dataclass(frozen=True)
class Criterion:
    """What there is to cover, and how to tell what a row covers."""

    space: CoverageSpace
    profile: Callable[[np.ndarray], np.ndarray]  # (n, neurons) activations → n profiles

    def shard_profiles(self, shard: ShardRef) -> np.ndarray:
        return self.profile(shard.load()["activations"])

    def totals(self, shard: ShardRef) -> tuple[np.ndarray, np.ndarray]:
        """Return how many items each row covers, and the bitmap of all that the shard covers."""
        profiles = self.shard_profiles(shard)
        return self.space.amounts(profiles), np.bitwise_or.reduce(profiles, axis=0)


def _pack(bits: np.ndarray) -> np.ndarray:
    """Pack (n, items) booleans into (n, ⌈items / 64⌉) uint64 words."""
    n_rows, n_items = bits.shape
    n_bytes = (n_items + 7) // 8
    packed = np.zeros((n_rows, 8 * CoverageSpace(n_items).width), np.uint8)
    packed[:, :n_bytes] = np.packbits(bits, axis=1, bitorder="little")
    return packed.view("<u8")


def _above_upper(upper: np.ndarray, activations: np.ndarray) -> np.ndarray:
    return _pack(activations > upper)


def _beyond_bounds(lower: np.ndarray, upper: np.ndarray, activations: np.ndarray) -> np.ndarray:
    return _pack(np.hstack([activations > upper, activations < lower]))


def _top_neurons(layers: Sequence[int], k: int, activations: np.ndarray) -> np.ndarray:
    """Mark the k highest neurons of each layer. Of equally high neurons, the earlier one counts."""
    bits = np.zeros(activations.shape, bool)
    for start, size in zip(np.cumsum([0, *layers]), layers, strict=False):
        highest = np.argsort(-activations[:, start : start + size], axis=1, kind="stable")[:, :k]
        np.put_along_axis(bits, start + highest, True, axis=1)
    return _pack(bits)


def _sections(low: np.ndarray, high: np.ndarray, space: CoverageSpace, activations: np.ndarray) -> np.ndarray:
    from distgini.algorithms import kernels

    numbers = np.empty(activations.shape, space.dtype)
    kernels.section_numbers(activations, low, high, space.sections, numbers)
    return numbers


def nac(inputs: MethodInput, k: float) -> Criterion:
    """Neuron activation coverage (Pei et al., 2017): a row covers the neurons above k."""
    return Criterion(CoverageSpace(sum(inputs.layers)), partial(_above_upper, np.array([k])))


def snac(inputs: MethodInput, k: float) -> Criterion:
    """Strong neuron activation coverage (Ma et al., 2018): the neurons above high + k·σ."""
    bounds = _bounds(inputs)
    upper = bounds["high"] + k * bounds["sigma"]
    return Criterion(CoverageSpace(sum(inputs.layers)), partial(_above_upper, upper))


def nbc(inputs: MethodInput, k: float) -> Criterion:
    """Neuron boundary coverage (Ma et al., 2018): the corners above high + k·σ and below low − k·σ."""
    bounds = _bounds(inputs)
    lower = bounds["low"] - k * bounds["sigma"]
    upper = bounds["high"] + k * bounds["sigma"]
    return Criterion(CoverageSpace(2 * sum(inputs.layers)), partial(_beyond_bounds, lower, upper))


def tknc(inputs: MethodInput, k: int) -> Criterion:
    """Top-k neuron coverage (Ma et al., 2018): the k highest neurons of each layer."""
    return Criterion(CoverageSpace(sum(inputs.layers)), partial(_top_neurons, tuple(inputs.layers), k))


def kmnc(inputs: MethodInput, k: int) -> Criterion:
    """k-multisection neuron coverage (Ma et al., 2018): one of k equal sections of each neuron's range."""
    space = CoverageSpace(sum(inputs.layers) * k, k)
    advice = "Choose fewer --layer."
    limits.check(f"kmnc-{k}", space.items, limits.COVERAGE_ITEMS, "neurons × sections", advice)
    bounds = _bounds(inputs)
    return Criterion(space, partial(_sections, np.array(bounds["low"]), np.array(bounds["high"]), space))


def ctm(define: Callable[[MethodInput, Any], Criterion]) -> Scorer:
    """Make the coverage-total method of a criterion, which puts the rows first that cover most."""

    def method(inputs: MethodInput, k: float) -> Scores:
        criterion = define(inputs, k)
        amounts, unions = zip(*inputs.runner.map(criterion.totals, inputs.pool.shards), strict=True)
        covered = int(np.bitwise_count(np.bitwise_or.reduce(unions)).sum())
        return Scores(({"score": amount} for amount in amounts), coverage=covered / criterion.space.items)

    return method


def cam(define: Callable[[MethodInput, Any], Criterion]) -> Scorer:
    """Make the coverage-additional method of a criterion. Rows that add nothing follow in CTM order."""

    def method(inputs: MethodInput, k: float) -> Scores:
        criterion = define(inputs, k)
        pool, space = inputs.pool, criterion.space
        profile_bytes = len(pool) * space.width * np.dtype(space.dtype).itemsize
        if profile_bytes <= inputs.options.cam_bytes:
            profiles = np.concatenate(list(inputs.runner.map(criterion.shard_profiles, pool.shards)))
            return greedy_scores(pool, space, greedy.lazy(profiles, space, pool.ties))
        # The profiles are too large for this process, so each worker computes and holds a share.
        slices = [
            greedy.Slice(partial(criterion.shard_profiles, shard), ties)
            for shard, ties in zip(pool.shards, pool.split(pool.ties), strict=True)
        ]
        scores = greedy_scores(pool, space, greedy.sharded(slices, space, inputs.runner))
        scores.details["sharded"] = True
        return scores

    return method


def greedy_scores(pool: ShardedRows, space: CoverageSpace, picks: Picks) -> Scores:
    """Score each row by its gain when it was picked, and the other rows by what they cover alone."""
    # Gains never rise and equal gains are picked in tie order, so sorting by gain retraces the picks.
    return Scores(
        per_shard(pool, score=picks.gains, then=np.where(picks.gains > 0, 0, picks.amounts)),
        coverage=int(picks.gains.sum()) / space.items,
        saturated_at=int(np.count_nonzero(picks.gains)),
    )
