"""Estimating the error rate of slices of a pool from labels that are biased toward mistakes.

A row's error probability is a calibration of its confidence, which is fitted to all labels. A slice may
depart from that by a shift of the logit, or by a share of its rows that are wrong however sure the model is.
Choosing rows by their confidence biases none of these. Rows are counted in narrow bins of confidence, so that
all but the counting is independent of the pool's size.
"""

import math
from dataclasses import dataclass

import numpy as np

from distgini.algorithms.logistic import log_odds, posterior, sigmoid

_BINS, _LOWEST_LOGIT, _BIN_WIDTH = 80, -16.0, 0.25  # the bins are equally wide in the logit of an error
_STATES = 3
_UNLABELLED, _RIGHT, _WRONG = range(_STATES)
_BLOCK_ROWS = 1 << 18
_SHIFTS = np.linspace(-4, 6, 51)  # the values that a slice's shift may take
_NO_SHIFT = 20  # the index of 0 among them
_BLIND_SHARES = np.geomspace(0.02, 0.95, 25)  # likewise, its share of rows that are wrong regardless

# These were chosen on the tuning pools of benchmarks/slices.py.
_CALIBRATION_PRIORS = (1.5, 0.3, 0.7)  # standard deviations of the intercept, the slope and the compression
_SHIFTED_SLICES, _SHIFT_PRIOR = 0.15, 1.5  # the share of slices that have a shift, and its standard deviation
_BLIND_SLICES, _SURE_BELOW = 0.15, 0.3  # the share that has such rows, and a sure row's error probability
WEAK_RATIO = 1.5  # of a weak slice's error rate to that of the other rows
UNSURE_RATIO = 2.0  # the same, where the slice's low confidence explains its mistakes
_FALSE_ALARMS = 0.02  # the probability that either test calls any slice weak by chance


@dataclass(frozen=True)
class SliceFigures:
    """Each array has an entry for each slice."""

    rows: np.ndarray
    labelled: np.ndarray
    mistakes_found: np.ndarray
    expected_mistakes: np.ndarray  # found or not
    counts: np.ndarray  # (slices, bins, states) numbers of rows
    log_likelihoods: np.ndarray  # (slices, hypotheses), of the labels

    @property
    def error_rates(self) -> np.ndarray:
        return self.expected_mistakes / self.rows.clip(1)


class SliceModel:
    """The calibration of a pool. All arguments are (n,), and only a labelled row can be a mistake."""

    def __init__(self, confidence: np.ndarray, is_labelled: np.ndarray, is_mistake: np.ndarray) -> None:
        self.n_rows = len(confidence)
        self._cells = np.empty(self.n_rows, np.uint8)  # one byte holds a row's bin and its state
        error_sums = np.zeros(_BINS)
        for block in self._blocks():
            errors = 1 - confidence[block].astype(np.float64)
            bins = ((log_odds(errors) - _LOWEST_LOGIT) / _BIN_WIDTH).clip(0, _BINS - 1).astype(np.uint8)
            error_sums += np.bincount(bins, errors, _BINS)
            states = np.full(len(bins), _UNLABELLED, np.uint8)
            states[is_labelled[block]] = _RIGHT
            states[is_mistake[block]] = _WRONG
            self._cells[block] = _STATES * bins + states

        # Count the whole pool as one slice, and calibrate each bin's mean error probability to its labels.
        self.pool_counts = counts = self._count(np.zeros(self.n_rows, np.int8), n_slices=1)[0]
        mean_errors = error_sums / counts.sum(axis=1).clip(1)
        self._logits = _calibrated(log_odds(mean_errors).astype(float), counts)  # (bins,)
        self._unlabelled = counts[:, _UNLABELLED]
        self._unlabelled_shift = 0.0  # see `scale_to`
        self.mistakes_found = int(counts[:, _WRONG].sum())
        self.expected_mistakes = self.mistakes_found + float(self._unlabelled @ sigmoid(self._logits))

    def _blocks(self) -> list[slice]:
        return [slice(start, start + _BLOCK_ROWS) for start in range(0, len(self._cells), _BLOCK_ROWS)]

    def _count(self, codes: np.ndarray, n_slices: int) -> np.ndarray:
        """Return the (slices, bins, states) numbers of rows."""
        cells_per_slice = _BINS * _STATES
        counts = np.zeros(n_slices * cells_per_slice, np.int64)
        for block in self._blocks():
            keys = codes[block].astype(np.intp) * cells_per_slice + self._cells[block]
            counts += np.bincount(keys, minlength=len(counts))
        return counts.reshape(n_slices, _BINS, _STATES)

    def count_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return the (bins, states) numbers of the rows with these indexes."""
        return np.bincount(self._cells[rows], minlength=_BINS * _STATES).reshape(_BINS, _STATES)

    def scale_to(self, mistakes: float) -> None:
        """Shift the logit of the unlabelled rows, so that the pool is expected to hold so many mistakes."""
        shifts = np.linspace(-6, 6, 241)
        totals = self.mistakes_found + self._unlabelled @ sigmoid(self._logits[:, None] + shifts)
        self._unlabelled_shift = float(np.interp(mistakes, totals, shifts)) if self._unlabelled.any() else 0
        self.expected_mistakes = mistakes

    def error_probabilities(self) -> np.ndarray:
        """Return each row's calibrated probability of being a mistake."""
        return sigmoid(self._logits)[self._cells // _STATES]

    def _hypotheses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (bins, hypotheses) error probabilities that a slice may have, and each one's prior.

        The hypotheses are each of `_SHIFTS`, followed by each of `_BLIND_SHARES`.
        """
        shifted = sigmoid(self._logits[:, None] + _SHIFTS)
        errors = sigmoid(self._logits)[:, None]
        # Only sure rows can show such mistakes. Among unsure ones, chance would pass for them.
        blind = np.where(errors < _SURE_BELOW, _BLIND_SHARES + (1 - _BLIND_SHARES) * errors, errors)

        shift_prior = np.exp(-np.square(_SHIFTS / _SHIFT_PRIOR) / 2)
        shift_prior *= _SHIFTED_SLICES / shift_prior.sum()
        shift_prior[_NO_SHIFT] += 1 - _SHIFTED_SLICES - _BLIND_SLICES
        blind_prior = np.full(len(_BLIND_SHARES), _BLIND_SLICES / len(_BLIND_SHARES))
        return np.c_[shifted, blind].clip(1e-15, 1 - 1e-15), np.r_[shift_prior, blind_prior]

    def figures(self, codes: np.ndarray, n_slices: int) -> SliceFigures:
        """Estimate the slices into which the (n,) `codes` divide the rows."""
        return self.figures_of(self._count(codes, n_slices))

    def figures_of(self, counts: np.ndarray) -> SliceFigures:
        """Estimate slices from their (slices, bins, states) numbers of rows."""
        unlabelled, right, wrong = counts.transpose(2, 0, 1)  # each (slices, bins)
        errors, prior = self._hypotheses()
        log_likelihoods = wrong @ np.log(errors) + right @ np.log1p(-errors)  # (slices, hypotheses)

        # The mistakes among the unlabelled rows are a weighted mean of what each hypothesis expects.
        unlabelled_errors = sigmoid(log_odds(errors) + self._unlabelled_shift)
        expected_by_hypothesis = unlabelled @ unlabelled_errors
        not_found = (expected_by_hypothesis * _hypothesis_weights(log_likelihoods, prior)).sum(axis=1)
        mistakes_found = wrong.sum(axis=1)
        return SliceFigures(
            rows=(unlabelled + right + wrong).sum(axis=1),
            labelled=(right + wrong).sum(axis=1),
            mistakes_found=mistakes_found,
            expected_mistakes=mistakes_found + not_found,
            counts=counts,
            log_likelihoods=log_likelihoods,
        )

    def are_weak(self, slices: SliceFigures, n_searched: int) -> np.ndarray:
        """Return which slices are much worse than the other rows, beyond chance among `n_searched` slices.

        The evidence is either more mistakes than the slice's confidence explains, or far more of the
        mistakes found than its share of the rows. Both tests have Bonferroni's correction.
        """
        other_mistakes = slices.expected_mistakes.sum() - slices.expected_mistakes
        other_rates = other_mistakes / (self.n_rows - slices.rows).clip(1)
        ratios = slices.error_rates / other_rates.clip(1e-9)
        level = _FALSE_ALARMS / max(n_searched, 1)
        are_weak = (ratios >= WEAK_RATIO) & (_p_unexplained(slices.log_likelihoods) < level)
        if self.mistakes_found and (ratios >= UNSURE_RATIO).any():
            p_share = p_of_share(slices.mistakes_found, self.mistakes_found, slices.rows / self.n_rows)
            are_weak |= (ratios >= UNSURE_RATIO) & (p_share < level)
        return are_weak & (slices.rows < self.n_rows)


def _hypothesis_weights(log_likelihoods: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Return how much each hypothesis counts for each slice, as (slices, hypotheses)."""
    posteriors = prior * np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    posteriors /= posteriors.sum(axis=1, keepdims=True)
    # A departure counts only as far as labels raise it above its prior, so having few is no bad sign.
    weights = (posteriors - prior).clip(0)
    weights[:, _NO_SHIFT] += 1 - weights.sum(axis=1)
    return weights


def p_of_share(mistakes: np.ndarray, all_mistakes: np.ndarray | int, shares: np.ndarray) -> np.ndarray:
    """Return the binomial probability that so many of all mistakes fall into these shares of the rows."""
    from scipy.special import bdtrc

    return bdtrc(mistakes - 1, all_mistakes, shares)


def p_of_gain(gains: np.ndarray) -> np.ndarray:
    """Return the one-sided p-value 1 − Φ(√(2·gain)) of each gain in log-likelihood.

    That signed root of the likelihood ratio is close to normal even for a handful of mistakes.
    """
    return np.array([math.erfc(math.sqrt(gain)) / 2 for gain in gains.clip(0)])


def _p_unexplained(log_likelihoods: np.ndarray) -> np.ndarray:
    """Return each slice's p-value for having more mistakes than its confidence explains."""
    return p_of_gain(log_likelihoods[:, _NO_SHIFT:].max(axis=1) - log_likelihoods[:, _NO_SHIFT])


def _calibrated(logits: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Fit the (bins,) error logits to the (bins, states) counts, with a prior that leaves them unchanged."""
    labelled = counts[:, _RIGHT] + counts[:, _WRONG]
    if not labelled.any():
        return logits
    compression = 3 * np.arcsinh(logits / 3) - logits  # which undoes overconfidence
    centre = np.average(logits, weights=labelled)
    design = np.c_[np.ones(_BINS), logits - centre, compression] * _CALIBRATION_PRIORS
    # Each bin enters the regression twice: once for its right rows, and once for its wrong ones.
    weights, _ = posterior(
        design=np.r_[design, design],
        offset=np.r_[logits, logits],
        wrong=np.repeat([0.0, 1.0], _BINS),
        counts=np.r_[counts[:, _RIGHT], counts[:, _WRONG]],
    )
    return logits + design @ weights
