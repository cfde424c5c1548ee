"""Learning from metadata which rows are mistakes, with extremely randomised trees (Geurts et al., 2006)."""

from collections.abc import Callable

import numpy as np

from distgini.algorithms.logistic import log_odds
from distgini.methods.signals import MetadataFeatures

# These three were chosen on the tuning pools of benchmarks/metadata.py.
_TREES = 60
_FEATURE_SHARE = 0.3
_CONFIDENCE_KEPT = 0.3  # trees cannot order the rows that are surer than any labelled one

_FEWEST_ROWS_OF_A_VALUE = 4
_MOST_VALUES = 100  # of all unordered columns together
_MOST_LABELS = 3000
_BLOCK_ROWS = 1 << 16


def _frequent_values(metadata: MetadataFeatures) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns and the codes of the commonest values of the unordered columns."""
    unordered = np.flatnonzero(~metadata.are_ordered)
    keys, counts = np.unique(256 * unordered + metadata.codes[:, unordered], return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_VALUES]
    return np.divmod(keys[commonest[counts[commonest] >= _FEWEST_ROWS_OF_A_VALUE]], 256)


def fit(
    metadata: MetadataFeatures,
    predicted: np.ndarray,
    error_logits: np.ndarray,
    is_mistake: np.ndarray,
    true_classes: np.ndarray | None,
) -> Callable[[MetadataFeatures, np.ndarray, np.ndarray], np.ndarray]:
    """Fit labelled rows, and return a function from the first three arguments to new error logits.

    With two classes the trees predict the class, since a region of one class says where the model is wrong
    whatever it predicts there. With more, or without `true_classes`, they predict `is_mistake`.
    """
    from sklearn.ensemble import ExtraTreesRegressor

    columns, values = _frequent_values(metadata)
    is_binary, targets = False, is_mistake
    if true_classes is not None and max(predicted.max(), true_classes.max()) <= 1:
        is_binary, targets = True, true_classes

    def design(rows: MetadataFeatures, rows_predicted: np.ndarray, logits: np.ndarray) -> np.ndarray:
        signed = np.where(rows_predicted == 1, -logits, logits) if is_binary else logits
        parts = [signed[:, None], rows.codes[:, rows.are_ordered], rows.codes[:, columns] == values]
        return np.hstack(parts, dtype=np.float32)

    step = 1 + len(targets) // _MOST_LABELS
    trees = ExtraTreesRegressor(_TREES, max_features=_FEATURE_SHARE, random_state=0)
    trees.fit(design(metadata, predicted, error_logits)[::step], targets[::step].astype(np.float64))

    def predict(rows: MetadataFeatures, rows_predicted: np.ndarray, logits: np.ndarray) -> np.ndarray:
        blocks = [slice(start, start + _BLOCK_ROWS) for start in range(0, len(logits), _BLOCK_ROWS)]
        shares = np.concatenate(
            [trees.predict(design(rows[block], rows_predicted[block], logits[block])) for block in blocks]
        )
        errors = np.where(rows_predicted == 1, 1 - shares, shares) if is_binary else shares
        return log_odds(0.02 + 0.96 * errors) + _CONFIDENCE_KEPT * logits

    return predict
