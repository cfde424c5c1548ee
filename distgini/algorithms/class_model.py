"""Recalibrating classifiers to labels: softmax(Σ weight · log-probability + bias of the class).

It is bias-corrected temperature scaling (Alexandari et al., 2020), with one temperature for each classifier.
A row keeps only its likeliest classes and one entry for all others, so that the cost does not grow with the
number of classes. That entry has a bias of its own. At a high temperature its many classes together count for
far more than their summed probability does, and without the bias the fit would explain that by ignoring the
classifiers.
"""

from dataclasses import dataclass

import numpy as np

from distgini.algorithms.outputs import probabilities

_CANDIDATES = 6
_COMPRESSION = 8.0  # a log-probability beyond this counts for less, since such extremes are seldom calibrated
# The standard deviations of the priors on the classifiers' weights and on the classes' biases.
_WEIGHT_PRIOR = 0.5
_BIAS_PRIORS = (0.01, 0.7, 2.5)
_OTHERS_PRIOR = 2.5
_MAX_BIASES = 100  # only the commonest classes get one
_LEAST_PROBABILITY = 1e-300  # stands for 0
OTHERS = -1


def _compress(logits: np.ndarray) -> np.ndarray:
    return _COMPRESSION * np.arcsinh(logits / _COMPRESSION)


def uncompress(logits: np.ndarray) -> np.ndarray:
    """Return the log-probabilities, up to a constant in each row, that `Candidates.logits` stand for."""
    return _COMPRESSION * np.sinh(logits / _COMPRESSION)


@dataclass(frozen=True)
class Candidates:
    """Each row's likeliest classes, the predicted one first. The last may be OTHERS, for all the rest."""

    classes: np.ndarray  # (n, k)
    logits: np.ndarray  # (n, k, classifiers)

    def __getitem__(self, rows: np.ndarray | slice) -> "Candidates":
        return Candidates(self.classes[rows], self.logits[rows])

    def tempered(self, temperature: float) -> "Candidates":
        """Return the candidates as they would be if the classifiers' logits were divided by `temperature`.

        A probability of 0 has been rounded or has underflowed, so it counts as the smallest of the others.
        """
        logits = uncompress(self.logits)
        is_positive = logits > np.log(_LEAST_PROBABILITY) / 1.1  # with room for the row's largest probability
        lowest = logits.min(where=is_positive, initial=-_COMPRESSION)
        return Candidates(self.classes, _compress(logits.clip(min=lowest) / temperature))


def candidates_of(opinions: list[np.ndarray], predicted: np.ndarray) -> Candidates:
    """Reduce the (n, classes) probabilities of some classifiers to each row's candidates."""
    stacked = np.stack(opinions, axis=2)  # (n, classes, classifiers)
    votes = stacked.mean(axis=2)
    votes[np.arange(len(votes)), predicted] = np.inf  # so that the predicted class comes first
    if votes.shape[1] <= _CANDIDATES:
        classes = np.argsort(-votes, axis=1, kind="stable")
        kept = np.take_along_axis(stacked, classes[:, :, None], axis=1)
    else:
        classes = np.argpartition(-votes, range(_CANDIDATES - 1), axis=1)[:, :_CANDIDATES]
        kept = np.take_along_axis(stacked, classes[:, :, None], axis=1)
        # The last candidate takes the probability that is left once the others are set to 0.
        np.put_along_axis(stacked, classes[:, :-1, None], 0, axis=1)
        kept[:, -1] = stacked.sum(axis=1)
        classes[:, -1] = OTHERS
    logits = np.log(kept.astype(np.float64).clip(_LEAST_PROBABILITY) / kept.max(axis=1, keepdims=True))
    return Candidates(classes.astype(np.int32), _compress(logits).astype(np.float32))


@dataclass(frozen=True)
class ClassModel:
    weights: np.ndarray  # (classifiers,)
    biases: np.ndarray  # by class, then a 0 that serves every later class, and last that of OTHERS

    def error_logits(self, candidates: Candidates) -> np.ndarray:
        """Return the (n,) log-odds against the predicted class, ln Σ exp(other score − its score)."""
        # The scores are (k, n), so the first line is that of the predicted classes.
        scores = np.einsum("nkm,m->kn", candidates.logits, self.weights.astype(np.float32), order="C")
        bias_indexes = np.minimum(candidates.classes.T, len(self.biases) - 2)
        scores += self.biases.astype(np.float32)[bias_indexes]
        leads = (scores[1:] - scores[0]).clip(-80, 80)  # within the range of exp in float32
        return np.log(np.exp(leads).sum(axis=0))


def _posterior(design: np.ndarray, offset: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit softmax(offset + design · w) to the chosen entries under w ~ N(0, I), as `logistic.posterior` does.

    `design` is (n, k, d), `offset` is (n, k), and `chosen` is (n,).
    Return the (d,) most probable weights and the log evidence.
    """
    rows = np.arange(len(design))
    flat = design.reshape(-1, design.shape[2])

    def loss(weights: np.ndarray) -> float:
        scores = offset + design @ weights
        cross_entropies = np.logaddexp.reduce(scores, axis=1) - scores[rows, chosen]
        return float(np.sum(cross_entropies) + weights @ weights / 2)

    weights = np.zeros(design.shape[2])
    for _ in range(50):
        shares = probabilities(offset + design @ weights, logits=True)
        means = np.einsum("nk,nkd->nd", shares, design)
        gradient = (means - design[rows, chosen]).sum(axis=0) + weights
        hessian = (flat.T * shares.reshape(-1)) @ flat - means.T @ means + np.eye(len(weights))
        step = np.linalg.solve(hessian, gradient)
        # Newton's step can overshoot, so it is halved until the loss falls.
        before = loss(weights)
        while loss(weights - step) > before and np.abs(step).max() > 1e-6:
            step /= 2
        weights -= step
        if np.abs(step).max() < 1e-2:
            break
    return weights, -loss(weights) - np.linalg.slogdet(hessian)[1] / 2


def fit(candidates: Candidates, labels: np.ndarray, prior_weights: np.ndarray) -> ClassModel:
    """Fit the (n,) labels, starting from the (classifiers,) `prior_weights` and from no bias.

    The result is the mean of one fit per prior on the biases, weighed by its evidence.
    """
    # A label that is none of the named candidates falls to the last one, OTHERS.
    is_label = candidates.classes == labels[:, None]
    chosen = np.where(is_label.any(axis=1), is_label.argmax(axis=1), is_label.shape[1] - 1)

    # The design has a column for each classifier, then for each class that gets a bias, and for OTHERS.
    counts = np.bincount(np.r_[candidates.classes[:, 0], labels])
    n_biases = min(int(np.count_nonzero(counts)), _MAX_BIASES)
    frequent = np.argsort(-counts, kind="stable")[:n_biases]
    biased = np.r_[frequent, OTHERS]
    class_columns = candidates.classes[:, :, None] == biased
    design = np.concatenate([candidates.logits, class_columns], axis=2, dtype=np.float64)
    offset = candidates.logits @ prior_weights

    n_classifiers = len(prior_weights)
    weight_scales = np.full(n_classifiers, _WEIGHT_PRIOR / np.sqrt(n_classifiers))
    fits, log_evidences = [], []
    for bias_prior in _BIAS_PRIORS:
        scales = np.r_[weight_scales, np.full(n_biases, bias_prior), _OTHERS_PRIOR]
        weights, log_evidence = _posterior(design * scales, offset, chosen)
        fits.append(weights * scales)
        log_evidences.append(log_evidence)
    changes = probabilities(np.array(log_evidences), logits=True) @ np.array(fits)

    biases = np.zeros(len(counts) + 2)
    biases[biased] = changes[n_classifiers:]
    return ClassModel(prior_weights + changes[:n_classifiers], biases)
