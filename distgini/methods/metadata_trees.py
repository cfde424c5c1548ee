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
_CODES = 256  # a value's code is one byte


def _frequent_values(metadata: MetadataFeatures) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns and the codes of the commonest values of the unordered columns."""
    unordered = np.flatnonzero(~metadata.are_ordered)
    # One number stands for a column and a code, so that the values of all columns are counted at once.
    keys, counts = np.unique(_CODES * unordered + metadata.codes[:, unordered], return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_VALUES]
    frequent = commonest[counts[commonest] >= _FEWEST_ROWS_OF_A_VALUE]
    return np.divmod(keys[frequent], _CODES)


def fit(
    metadata: MetadataFeatures,
    predicted: np.ndarray,
    error_logits: np.ndarray,
    is_mistake: np.ndarray,
    binary_labels: np.ndarray | None,
) -> Callable[[MetadataFeatures, np.ndarray, np.ndarray], np.ndarray]:
    """Fit labelled rows, and return a function from the first three arguments to new error logits.

    An error logit is the log-odds that a row is a mistake. `error_logits` are those without the metadata.
    `binary_labels` are the true classes if the task has just two, and else None. With them the trees predict
    the class, since a region of one class says where the model is wrong whatever it predicts there. Without
    them they predict `is_mistake`.
    """
    from sklearn.ensemble import ExtraTreesRegressor

    columns, values = _frequent_values(metadata)
    is_binary = binary_labels is not None
    targets = is_mistake if binary_labels is None else binary_labels

    def design(rows: MetadataFeatures, rows_predicted: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """Return the trees' inputs: the logit, the ordered columns, and a 0 or 1 for each frequent value."""
        if is_binary:
            logits = np.where(rows_predicted == 1, -logits, logits)  # now the log-odds of class 1
        ordered_columns = rows.codes[:, rows.are_ordered]
        has_value = rows.codes[:, columns] == values
        return np.hstack([logits[:, None], ordered_columns, has_value], dtype=np.float32)

    step = 1 + len(targets) // _MOST_LABELS
    trees = ExtraTreesRegressor(_TREES, max_features=_FEATURE_SHARE, random_state=0)
    trees.fit(design(metadata, predicted, error_logits)[::step], targets[::step].astype(np.float64))

    def predict(rows: MetadataFeatures, rows_predicted: np.ndarray, logits: np.ndarray) -> np.ndarray:
        block_shares = []
        for start in range(0, len(logits), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            block_shares.append(trees.predict(design(rows[block], rows_predicted[block], logits[block])))
        shares = np.concatenate(block_shares)  # of class 1 if `is_binary`, and else of mistakes
        errors = np.where(rows_predicted == 1, 1 - shares, shares) if is_binary else shares
        # The trees often say exactly 0 or 1, so their answer is squeezed to between 2% and 98%.
        return log_odds(0.02 + 0.96 * errors) + _CONFIDENCE_KEPT * logits

    return predict
