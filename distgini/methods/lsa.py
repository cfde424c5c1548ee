"""lsa and lsc (Kim, Feldt and Yoo, ICSE 2019): surprise by likelihood, and the coverage of its buckets."""

from functools import partial

import numpy as np

from distgini.algorithms import neighbours
from distgini.algorithms.neighbours import Index
from distgini.core.errors import InputError
from distgini.core.types import Arrays, ShardRef, SharedArrays, SharedRef, concatenate
from distgini.methods import reference, surprise
from distgini.methods.base import MethodInput
from distgini.methods.reference import Reference
from distgini.methods.surprise import Surprise, by_prediction, unseen_class_notes
from distgini.tasks.single_label import SingleLabel

_MIN_VARIANCE = 1e-5
_MIN_EIGENVALUE = 1e-10  # of the correlation matrix; below it a direction is rounding noise
_KERNEL_NEIGHBOURS = 256  # an approximate density sums only this many nearest kernels
_BLOCK_PAIRS = 1 << 20
_ALL = -1  # stands for a class: all training rows together


def _density(features: np.ndarray, approximate: bool, prefix: str) -> Arrays:
    """Fit a Gaussian kernel density to (n, d) features, with Scott's bandwidth n^(−1 / (d + 4)).

    The rows are whitened so that each kernel is exp(−‖x − xᵢ‖²). Where the covariance is singular, this is
    the density within the subspace that the rows span. The result is empty if they do not vary at all.
    Its names begin with `prefix`, so that the densities of all classes fit into one file.
    """
    values = features.astype(np.float64)
    kept = np.flatnonzero(values.var(axis=0) >= _MIN_VARIANCE)
    if not len(kept):
        return {}

    # Find the directions that the rows span, from the correlation matrix of the features that vary.
    count, mean = len(values), values.mean(axis=0)
    spread = values[:, kept].std(axis=0, ddof=1)
    standard = (values - mean)[:, kept] / spread
    variances, directions = np.linalg.eigh(standard.T @ standard / (count - 1))
    spanned = variances > _MIN_EIGENVALUE
    rank = int(spanned.sum())

    # A kernel's standard deviation in each direction is that of the rows, times the bandwidth.
    widths = np.sqrt(variances[spanned]) * count ** (-1 / (rank + 4))
    whiten = np.zeros((len(mean), rank))
    whiten[kept] = directions[:, spanned] / spread[:, None] / (widths * 2**0.5)

    # The density is Σ kernels / (n · (2π)^(rank / 2) · the volume that a kernel's axes span).
    axes = directions[:, spanned] * spread[:, None] * widths
    log_volume = np.log(np.abs(np.diag(np.linalg.qr(axes, mode="r")))).sum()
    log_normaliser = np.log(count) + rank / 2 * np.log(2 * np.pi) + log_volume

    n_constant, n_dependent = len(mean) - len(kept), len(kept) - rank
    whitened = ((values - mean) @ whiten).astype(np.float32)
    arrays = {
        f"{prefix}mean": mean,
        f"{prefix}whiten": whiten,
        f"{prefix}offset": np.array([log_normaliser]),
        f"{prefix}dropped": np.array([n_constant, n_dependent]),
    }
    return arrays | neighbours.pack(whitened, approximate, prefix)


def _class_densities(train: Reference, classes: int) -> Arrays:
    """Fit a density to each class's training rows, and one to all rows if a class is left without."""
    arrays: Arrays = {}
    for label in np.unique(train.labels):
        arrays |= _density(train.features[train.labels == label], train.approximate, f"{label}/")
    if any(f"{label}/mean" not in arrays for label in range(classes)):
        arrays |= _density(train.features, train.approximate, f"{_ALL}/")
    if not arrays:
        raise InputError(
            f"LSA needs features that vary, but none has a training variance of {_MIN_VARIANCE}."
        )
    return arrays


def _log_kernel_sums(densities: SharedArrays, prefix: str, queries: np.ndarray) -> np.ndarray:
    """Return ln Σᵢ exp(−‖x − xᵢ‖²) for each whitened query x, as an (n,) array."""
    vectors = densities[f"{prefix}vectors"]
    # Only an approximate index has divided its vectors into cells.
    is_approximate = f"{prefix}cells" in densities
    step = len(queries) if is_approximate else max(_BLOCK_PAIRS // len(vectors), 32)
    sums = np.empty(len(queries))
    for start in range(0, len(queries), step):
        block = queries[start : start + step]
        if is_approximate:
            squared, _ = Index.cached(densities, prefix).nearest(block, _KERNEL_NEIGHBOURS)
            least = exact_least = squared.min(axis=1)
        else:
            squared = neighbours.squared_distances(block, vectors)
            nearest = squared.argmin(axis=1)
            least = squared[np.arange(len(block)), nearest]
            # The nearest kernel sets the result, so its distance is taken exactly rather than from FAISS.
            exact_least = np.square(np.subtract(block, vectors[nearest], dtype=np.float64)).sum(axis=1)
        # ln Σ exp(−d²) = ln Σ exp(least − d²) − least, computed in place to save memory.
        exponents = np.subtract(least[:, None], squared, out=squared)
        np.maximum(exponents, -80, out=exponents)  # exp would yield subnormals, which are very slow
        kernels = np.exp(exponents, out=exponents)
        sums[start : start + step] = np.log(kernels.sum(axis=1)) - exact_least
    return sums


def _likelihoods(stored: SharedRef, task: SingleLabel, logits: bool, shard: ShardRef) -> Arrays:
    """Score a shard by −ln of each row's density under its predicted class."""
    densities = stored.load()
    values = np.empty(len(shard.load()["outputs"]))
    unseen_classes = []
    dropped = []
    for label, rows, features in by_prediction(shard, task, logits):
        prefix = f"{label}/"
        if f"{prefix}mean" not in densities:
            unseen_classes.append(label)
            prefix = f"{_ALL}/"
        whitened = np.einsum("ij,jk->ik", features - densities[f"{prefix}mean"], densities[f"{prefix}whiten"])
        sums = _log_kernel_sums(densities, prefix, whitened.astype(np.float32))
        values[rows] = densities[f"{prefix}offset"] - sums
        dropped.append(densities[f"{prefix}dropped"])
    return {"surprise": values, "strays": np.array(unseen_classes, int), "dropped": np.array(dropped)}


def likelihoods(inputs: MethodInput) -> Surprise:
    """Return the (n,) values of LSA, which is −ln of the predicted class's density, with notes."""
    builder = partial(_class_densities, classes=inputs.classes)
    densities = reference.derive(inputs, inputs.training, "lsa", builder)
    score = partial(_likelihoods, densities, inputs.single_label, inputs.logits)
    results = concatenate(inputs.runner.map(score, inputs.pool.shards, cost="search"))
    notes = unseen_class_notes(results)
    constant, dependent = results["dropped"].max(axis=0)
    if constant or dependent:
        notes.append(
            f"LSA dropped up to {constant} constant neurons and {dependent} dependent directions a class."
        )
    return Surprise(results["surprise"], notes)


lsa = surprise.ranked(likelihoods)
lsc = surprise.bucketed(likelihoods)
