"""Signs in a classifier's confusion matrix that the true classes, or their order, are not what they seem."""

from collections import Counter

import numpy as np

from distgini.core import console
from distgini.core.errors import format_list
from distgini.tasks.base import Confusion
from distgini.tasks.classes import Classes

_FEWEST_ROWS_ALL_RIGHT = 4
_FEWEST_ROWS_TO_REORDER = 8
_FEWEST_ROWS_NEAR_CHANCE = 30
_MOST_CLASSES_TO_REORDER = 2000  # the search takes time in the cube of their number


def _best_class_order(confusion: Confusion, n_classes: int) -> tuple[int, np.ndarray]:
    """Return the most rows that any order of the classes gets right, and each output's label in it."""
    from scipy.optimize import linear_sum_assignment

    table = np.eye(n_classes) / (n_classes + 1)  # a class stays where nothing speaks against it
    for (label, predicted), n_rows in confusion.items():
        table[predicted, label] += n_rows
    outputs, labels = linear_sum_assignment(table, maximize=True)
    return int(table[outputs, labels].sum()), labels


def _warning_about_order(confusion: Confusion, classes: Classes, n_rows: int, n_right: int) -> str | None:
    """Return a warning if a poor model would be a good one with its classes in another order."""
    n_distinct_labels = len({label for label, _ in confusion})
    has_enough_rows = n_rows >= max(_FEWEST_ROWS_TO_REORDER, 2 * n_distinct_labels)
    is_poor = n_right < 0.75 * n_rows
    if not (has_enough_rows and is_poor) or classes.count > _MOST_CLASSES_TO_REORDER:
        return None
    n_right_if_reordered, order = _best_class_order(confusion, classes.count)
    if n_right_if_reordered < max(n_right + 0.2 * n_rows, 0.7 * n_rows):
        return None
    titles = classes.titles
    return (
        f"The model is right on {n_right / n_rows:.1%} of the labelled rows, but would be on "
        f"{n_right_if_reordered / n_rows:.1%} if its outputs stood for the classes in the order "
        f"{format_list(titles[label] for label in order)}. Check --classes."
    )


def _mean_recall(confusion: Confusion) -> float:
    sizes = Counter[int]()
    for (label, _), n_rows in confusion.items():
        sizes[label] += n_rows
    return sum(confusion.get((label, label), 0) / size for label, size in sizes.items()) / max(len(sizes), 1)


def warn_about_truth(confusion: Confusion, classes: Classes, has_threshold: bool) -> None:
    """Warn if the true labels equal the predictions, fit another order of the classes, or look random."""
    n_rows = sum(confusion.values())
    n_right = sum(confusion.get((index, index), 0) for index in range(classes.count))
    chance = 1 / classes.count
    near_chance = chance + min(0.15, 0.2 * (1 - chance))

    if n_rows >= _FEWEST_ROWS_ALL_RIGHT and n_right == n_rows:
        console.warn(
            f"The labels equal the predictions in all {n_rows:,} rows. If they are the model's own "
            "predictions, name the true ones with --label-column, or pass `--label-column none`."
        )
    elif has_threshold and _mean_recall(confusion) > chance:
        return  # a threshold may give up much accuracy on purpose, in order to find a rare class
    elif warning := _warning_about_order(confusion, classes, n_rows, n_right):
        console.warn(warning)
    elif n_rows >= _FEWEST_ROWS_NEAR_CHANCE and n_right / n_rows < near_chance:
        console.warn(
            f"The model is right on {n_right / n_rows:.1%} of the labelled rows, which is near chance. "
            "Check --scale, --mean and --std against its training, --classes against the order of its "
            "outputs, and the order of the labels."
        )
