"""adaptive: consensus, corrected by a Bayesian logistic regression on the labels collected so far."""

import numpy as np

from distgini.algorithms import estimate
from distgini.algorithms.outputs import probabilities
from distgini.core.types import UNKNOWN
from distgini.methods.base import MethodInput, Scores
from distgini.methods.consensus import OUTPUT, Signals, signals_of

# The prior's standard deviation for each kind of standardised signal. Its mean is consensus itself.
_INTERCEPT, _SLOPE, _SIGNAL, _VIEW, _CLASS = 3.0, 1.0, 0.7, 0.5, 0.5
_FREEDOMS = (0.1, 0.3, 1.0, 2.0)  # multiples of the last three, weighed by how well each explains the labels
_MOST_CLASSES = 100
_BLOCK_ROWS = 1 << 16


def _sigmoid(odds: np.ndarray) -> np.ndarray:
    from scipy.special import expit

    return expit(odds)


def _log_odds(doubt: np.ndarray) -> np.ndarray:
    doubt = doubt.astype(np.float64).clip(1e-12, 1 - 1e-6)
    return (np.log(doubt) - np.log1p(-doubt)).astype(np.float32)


def _standardised(signals: Signals) -> np.ndarray:
    """One column per signal, standardised over the pool and scaled by its prior. The first is consensus."""
    views, own = _log_odds(signals.each_view).T, _log_odds(signals.doubts[OUTPUT])
    plain = [*map(_log_odds, signals.doubts.values()), *np.log(signals.sizes + 1e-6).T]
    plain += [views.mean(axis=0)] if len(views) else []
    columns = [(_log_odds(signals.doubt), _SLOPE), *((one, _SIGNAL) for one in plain)]
    columns += [(view - own, _VIEW) for view in views]
    return np.stack([(one - one.mean()) / (one.std() + 1e-3) * prior for one, prior in columns], axis=1)


def _posterior(design: np.ndarray, offset: np.ndarray, wrong: np.ndarray) -> tuple[np.ndarray, float]:
    """The likeliest weights under a standard normal prior, by Newton's method, and Laplace's log evidence."""

    def loss(weights: np.ndarray) -> float:
        return float(
            np.logaddexp(0, (1 - 2 * wrong) * (offset + design @ weights)).sum() + weights @ weights / 2
        )

    weights = np.zeros(design.shape[1])
    for _ in range(100):
        chance = _sigmoid(offset + design @ weights)
        curvature = (design.T * (chance * (1 - chance))) @ design + np.eye(len(weights))
        step = np.linalg.solve(curvature, design.T @ (chance - wrong) + weights)
        while loss(weights - step) > loss(weights) and np.abs(step).max() > 1e-6:
            step /= 2
        weights -= step
        if np.abs(step).max() < 1e-5:
            break
    return weights, -loss(weights) - np.linalg.slogdet(curvature)[1] / 2


def _learnt(signals: Signals, labelled: np.ndarray, wrong: np.ndarray) -> np.ndarray:
    """Each row's log-odds of being a mistake."""
    # Extreme confidence is drawn in, so that a few labels can overrule it.
    offset = 3 * np.arcsinh(_log_odds(signals.doubt).astype(np.float64) / 3)
    if not labelled.any():
        return offset
    columns, counts = _standardised(signals), np.bincount(signals.predicted[labelled])
    classes = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_CLASSES)]

    def design(rows: np.ndarray | slice) -> np.ndarray:
        by_class = _CLASS * (signals.predicted[rows, None] == classes)
        return np.hstack([np.full((len(by_class), 1), _INTERCEPT), columns[rows], by_class])

    known, fits, evidences = design(labelled), [], []
    for freedom in _FREEDOMS:
        scale = np.r_[1, 1, np.full(known.shape[1] - 2, freedom)]
        weights, evidence = _posterior(known * scale, offset[labelled], wrong[labelled].astype(np.float64))
        fits.append(weights * scale)
        evidences.append(evidence)
    weights = probabilities(np.array(evidences), logits=True) @ np.array(fits)
    blocks = (slice(start, start + _BLOCK_ROWS) for start in range(0, len(offset), _BLOCK_ROWS))
    return offset + np.concatenate([np.einsum("ij,j->i", design(block), weights) for block in blocks])


def _mixed(best_first: np.ndarray, sample: np.ndarray, budget: int) -> np.ndarray:
    """The order with the sample's rows spread evenly over its first `budget` places."""
    places = (np.arange(1, len(sample) + 1) * budget) // max(len(sample), 1) - 1
    return np.insert(best_first[~np.isin(best_first, sample)], places - np.arange(len(sample)), sample)


def adaptive(inputs: MethodInput) -> Scores:
    signals, pool, options = inputs.shared(signals_of), inputs.pool, inputs.options
    labels = np.full(len(pool), UNKNOWN) if pool.labels is None else pool.labels[signals.rows]
    labelled = labels != UNKNOWN
    wrong = labelled & (labels != signals.predicted)
    odds, sample_order = _learnt(signals, labelled, wrong), estimate.sample_order(pool.ties[signals.rows])

    best_first = np.lexsort([-signals.doubt, -odds, labelled])
    budget = min(options.budget, int(np.sum(~labelled)))
    sample = sample_order[~labelled[sample_order]][: round(options.random_share * budget)]
    order, random = _mixed(best_first, sample, budget), np.isin(np.arange(len(pool)), sample)
    # Scores must fall along the order, so a random row takes that of the next row that is not random.
    score, then = np.empty(len(pool)), np.empty(len(pool))
    score[order] = np.maximum.accumulate(np.where(random | labelled, 0, _sigmoid(odds))[order][::-1])[::-1]
    then[order] = -np.arange(len(pool))
    scores = signals.scores(inputs, score=score, then=then, random=random)
    scores.details["estimate"] = estimate.accuracy(labelled[sample_order], wrong[sample_order])
    return scores
