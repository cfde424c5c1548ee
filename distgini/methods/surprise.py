"""Surprise adequacy (Kim, Feldt and Yoo, ICSE 2019): DSA, LSA, and the coverage of their buckets."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from distgini.errors import InputError, listing
from distgini.methods import coverage, greedy, neighbours, reference
from distgini.methods.evidence import Arrays, Bundle, Evidence, Scores, Stored, joined, per_shard
from distgini.methods.neighbours import Index
from distgini.methods.outputs import predictions

Surprise = tuple[np.ndarray, list[str]]  # a value per pool row, and notes on how it came about

_MIN_VARIANCE = 1e-5
_MIN_EIGENVALUE = 1e-10  # of the correlation matrix; below it a direction is rounding noise
_MIN_DISTANCE = 1e-12
_KERNEL_NEIGHBOURS = 256
_BLOCK_PAIRS = 1 << 20
_ALL = -1  # stands for a class: all training rows together


def _by_prediction(shard: Stored, logits: bool) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each predicted class, its rows and their features."""
    features, predicted = shard.load()["features"], predictions(shard, logits)["predicted"]
    for label in np.unique(predicted):
        rows = np.flatnonzero(predicted == label)
        yield int(label), rows, features[rows]


def _strays(found: Arrays) -> list[str]:
    if not len(found["strays"]):
        return []
    classes = listing(np.unique(found["strays"]))
    return [
        f"Rows predicted as class {classes} are compared with all training rows: too few have that class."
    ]


def _class_indexes(
    features: np.ndarray, _p: np.ndarray | None, labels: np.ndarray, _ties: np.ndarray, approximate: bool
) -> Arrays:
    classes, counts = np.unique(labels, return_counts=True)
    if len(classes) < 2:
        raise InputError(
            f"DSA needs training rows of at least two classes, but all are of class {classes[0]}."
        )
    arrays = {"classes": classes, "starts": np.cumsum([0, *counts])}
    for label in classes:
        arrays |= neighbours.pack(features[labels == label], approximate, f"{label}/")
    return arrays


def _nearest_in(indexes: Bundle, queries: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance to the nearest training row of the classes `among`, and that row's number."""
    best, numbers = np.full(len(queries), np.inf), np.zeros(len(queries), np.int64)
    for place in np.flatnonzero(among):
        squared, positions = Index.of(indexes, f"{indexes['classes'][place]}/").nearest(queries, 1)
        nearer = squared[:, 0] < best
        best[nearer], numbers[nearer] = squared[nearer, 0], indexes["starts"][place] + positions[nearer, 0]
    return np.sqrt(best), numbers


def _anchors(stored: Stored, logits: bool, shard: Stored) -> Arrays:
    """DSA's numerator: the nearest training row of the predicted class."""
    indexes, size = stored.load(), len(shard.load()["outputs"])
    distance, anchor, strays = np.empty(size), np.empty(size, np.int32), []
    for label, rows, features in _by_prediction(shard, logits):
        among = indexes["classes"] == label
        if not among.any():
            strays.append(label)
            among = ~among
        distance[rows], anchor[rows] = _nearest_in(indexes, features, among)
    return {"distance": distance, "anchor": anchor, "strays": np.array(strays, int)}


def _margins(stored: Stored, anchors: np.ndarray) -> np.ndarray:
    """DSA's denominator: from each of these training rows to the nearest of another class."""
    indexes, margins = stored.load(), np.empty(len(anchors))
    places = np.searchsorted(indexes["starts"], anchors, side="right") - 1
    for place in np.unique(places):
        label, rows = indexes["classes"][place], places == place
        vectors = indexes[f"{label}/vectors"][anchors[rows] - indexes["starts"][place]]
        margins[rows] = _nearest_in(indexes, vectors, indexes["classes"] != label)[0]
    return margins


def distances(evidence: Evidence) -> Surprise:
    """DSA. The denominator belongs to a training row, so it is computed once for each that is used."""
    runner = evidence.runner
    indexes = reference.derive(evidence, evidence.training, "dsa", _class_indexes)
    found = joined(
        runner.map(partial(_anchors, indexes, evidence.logits), evidence.pool.shards, cost="search")
    )
    used = np.flatnonzero(np.bincount(found["anchor"]))
    shares = np.array_split(used, min(len(used), max(runner.workers, len(used) // 8192)))
    margins = np.zeros(used[-1] + 1)
    margins[used] = np.concatenate(list(runner.map(partial(_margins, indexes), shares, cost="search")))
    notes = _strays(found)
    if twins := np.count_nonzero(margins[used] < _MIN_DISTANCE):
        notes.append(f"{twins:,} training rows have a twin in another class; their distance counts as 1e-12.")
    return found["distance"] / np.maximum(margins, _MIN_DISTANCE)[found["anchor"]], notes


def _density(features: np.ndarray, approximate: bool, prefix: str) -> Arrays:
    """A Gaussian kernel density with Scott's factor, whitened so that each kernel is exp(−‖x − xᵢ‖²).

    Where the covariance is singular this is the density within the subspace that the rows span. Empty if
    they do not vary at all.
    """
    values = features.astype(np.float64)
    kept = np.flatnonzero(values.var(axis=0) >= _MIN_VARIANCE)
    if not len(kept):
        return {}
    count, mean = len(values), values.mean(axis=0)
    spread = values[:, kept].std(axis=0, ddof=1)
    standard = (values - mean)[:, kept] / spread
    variances, directions = np.linalg.eigh(standard.T @ standard / (count - 1))
    spanned = variances > _MIN_EIGENVALUE
    rank = int(spanned.sum())
    widths = np.sqrt(variances[spanned]) * count ** (-1 / (rank + 4))
    whiten = np.zeros((len(mean), rank))
    whiten[kept] = directions[:, spanned] / spread[:, None] / (widths * 2**0.5)
    axes = directions[:, spanned] * spread[:, None] * widths
    log_volume = np.log(np.abs(np.diag(np.linalg.qr(axes, mode="r")))).sum()
    return {
        f"{prefix}mean": mean,
        f"{prefix}whiten": whiten,
        f"{prefix}offset": np.array([np.log(count) + rank / 2 * np.log(2 * np.pi) + log_volume]),
        f"{prefix}dropped": np.array([len(mean) - len(kept), len(kept) - rank]),
    } | neighbours.pack(((values - mean) @ whiten).astype(np.float32), approximate, prefix)


def _class_densities(
    features: np.ndarray,
    p: np.ndarray | None,
    labels: np.ndarray,
    _ties: np.ndarray,
    approximate: bool,
    classes: int,
) -> Arrays:
    arrays: Arrays = {}
    for label in np.unique(labels):
        arrays |= _density(features[labels == label], approximate, f"{label}/")
    if any(f"{label}/mean" not in arrays for label in range(classes)):
        arrays |= _density(features, approximate, f"{_ALL}/")
    if not arrays:
        raise InputError(
            f"LSA needs features that vary, but none has a training variance of {_MIN_VARIANCE}."
        )
    return arrays


def _log_kernel_sums(densities: Bundle, prefix: str, queries: np.ndarray) -> np.ndarray:
    vectors, sums = densities[f"{prefix}vectors"], np.empty(len(queries))
    truncated = f"{prefix}cells" in densities
    step = len(queries) if truncated else max(_BLOCK_PAIRS // len(vectors), 32)
    for start in range(0, len(queries), step):
        block = queries[start : start + step]
        if truncated:
            squared = Index.of(densities, prefix).nearest(block, _KERNEL_NEIGHBOURS)[0]
        else:
            squared = neighbours.squared_distances(block, vectors)
        # The nearest kernel sets the result, so its distance is taken exactly rather than from FAISS.
        rows, place = np.arange(len(block)), squared.argmin(axis=1)
        least = squared[rows, place]
        exact = (
            least
            if truncated
            else np.square(np.subtract(block, vectors[place], dtype=np.float64)).sum(axis=1)
        )
        np.subtract(least[:, None], squared, out=squared)
        np.maximum(squared, -80, out=squared)  # exp would yield subnormals, which are very slow
        sums[start : start + step] = np.log(np.exp(squared, out=squared).sum(axis=1)) - exact
    return sums


def _likelihoods(stored: Stored, logits: bool, shard: Stored) -> Arrays:
    densities = stored.load()
    surprise, strays, dropped = np.empty(len(shard.load()["outputs"])), [], []
    for label, rows, features in _by_prediction(shard, logits):
        prefix = f"{label}/"
        if f"{prefix}mean" not in densities:
            strays.append(label)
            prefix = f"{_ALL}/"
        whitened = np.einsum("ij,jk->ik", features - densities[f"{prefix}mean"], densities[f"{prefix}whiten"])
        sums = _log_kernel_sums(densities, prefix, whitened.astype(np.float32))
        surprise[rows] = densities[f"{prefix}offset"] - sums
        dropped.append(densities[f"{prefix}dropped"])
    return {"surprise": surprise, "strays": np.array(strays, int), "dropped": np.array(dropped)}


def likelihoods(evidence: Evidence) -> Surprise:
    """LSA: −log of the predicted class's density."""
    builder = partial(_class_densities, classes=evidence.classes)
    densities = reference.derive(evidence, evidence.training, "lsa", builder)
    score = partial(_likelihoods, densities, evidence.logits)
    found = joined(evidence.runner.map(score, evidence.pool.shards, cost="search"))
    notes = _strays(found)
    constant, dependent = found["dropped"].max(axis=0)
    if constant or dependent:
        notes.append(
            f"LSA dropped up to {constant} constant neurons and {dependent} dependent directions a class."
        )
    return found["surprise"], notes


def ranked(measure: Callable[[Evidence], Surprise], evidence: Evidence) -> Scores:
    values, notes = evidence.shared(measure)
    return Scores(per_shard(evidence.pool, score=values), notes=list(notes))


def bucketed(
    measure: Callable[[Evidence], Surprise], evidence: Evidence, buckets: int, upper: float
) -> Scores:
    """CAM over the equal buckets of (0, upper]."""
    values, notes = evidence.shared(measure)
    space, inside = greedy.Space(buckets, buckets), (values > 0) & (values <= upper)
    profiles = np.full((len(values), 1), np.iinfo(space.dtype).max, space.dtype)
    profiles[inside, 0] = (np.ceil(values[inside] / upper * buckets) - 1).clip(0, buckets - 1)
    scores = coverage.greedy_scores(evidence.pool, space, greedy.lazy(profiles, space, evidence.pool.ties))
    scores.details["rows_outside"] = outside = int(np.count_nonzero(~inside))
    scores.notes += notes
    if outside:
        scores.notes.append(
            f"{outside:,} of {len(values):,} rows fall outside (0, {upper:g}] and cover nothing."
        )
    return scores
