"""Gaussians and their mixtures, as plain arrays that can be stored and sent to workers."""

import warnings
from typing import NamedTuple

import numpy as np


def whitening(covariance: np.ndarray) -> np.ndarray:
    """Return the (d, d) matrix W for which ‖(x − mean)·W‖ is the Mahalanobis distance.

    Directions without variance are dropped, as by a pseudo-inverse.
    """
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > max(variances.max(), 1e-300) * 1e-10
    scales = np.zeros_like(variances)
    scales[kept] = 1 / np.sqrt(variances[kept])
    return directions * scales


class Mixture(NamedTuple):
    """A mixture of k Gaussians in d dimensions."""

    means: np.ndarray  # (k, d)
    whitenings: np.ndarray  # (k, d, d) matrices W, as `whitening` describes them
    offsets: np.ndarray  # (k,) log-densities of each component at its mean

    def log_densities(self, vectors: np.ndarray) -> np.ndarray:
        """Return offsetₖ − ½‖(x − meanₖ)·Wₖ‖² as (n, k), for (n, d) vectors x."""
        squared_distances = [
            np.square((vectors - mean) @ matrix).sum(axis=1)
            for mean, matrix in zip(self.means, self.whitenings, strict=True)
        ]
        return self.offsets - np.array(squared_distances).T / 2


def fit(vectors: np.ndarray, components: int) -> Mixture:
    """Fit scikit-learn's Gaussian mixture to (n, d) vectors.

    A component's offset is ln(its weight) + ln det W − d/2 · ln 2π.
    """
    from sklearn.mixture import GaussianMixture

    # The ridge grows with the features' scale, or rounding could make a singular covariance indefinite.
    ridge = max(1e-6, 1e-12 * float(vectors.var(axis=0).sum()))
    with warnings.catch_warnings(action="ignore"):  # of few distinct rows, or of slow convergence
        mixture = GaussianMixture(min(components, len(vectors)), reg_covar=ridge, random_state=0).fit(vectors)
    whitenings = mixture.precisions_cholesky_
    log_determinants = np.log(np.diagonal(whitenings, axis1=1, axis2=2)).sum(axis=1)
    offsets = np.log(mixture.weights_) + log_determinants - vectors.shape[1] / 2 * np.log(2 * np.pi)
    return Mixture(mixture.means_, whitenings, offsets)
