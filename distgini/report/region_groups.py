"""Titles and examples for groups of mistakes with boxes or spans. No two such rows have the same label."""

from collections import Counter
from dataclasses import replace

import numpy as np

from distgini.algorithms.matching import Fate
from distgini.core.console import pluralize
from distgini.data.previews import Mark, Preview
from distgini.tasks.regions import RegionTask

_ERRORS_NAMED = 2
_SHARE_TO_NAME = 0.3  # of a group's rows, that must have an error for it to stand in the title
_ERROR_OF_PREDICTED = {
    Fate.UNMATCHED: "false {}",
    Fate.WRONG_CLASS: "something else taken for {}",
    Fate.BADLY_PLACED: "badly placed {}",
}


def title(task: RegionTask, keys: np.ndarray, labels: np.ndarray) -> str:
    """Name the errors that most of a group's rows have, from their (n,) predictions' keys and labels."""
    is_full = ~task.are_verdicts(labels)
    matches = task.match(keys[is_full], labels[is_full])
    sides = (
        (matches.true, matches.true_fates, {Fate.UNMATCHED: "missed {}"}),
        (matches.predicted, matches.predicted_fates, _ERROR_OF_PREDICTED),
    )
    n_rows = Counter[str]()
    for regions, fates, wording in sides:
        for fate, words in wording.items():
            pairs = np.c_[regions.rows, regions.items["class_index"]][fates == fate]
            n_rows.update(words.format(task.classes.titles[index]) for _, index in np.unique(pairs, axis=0))
    commonest = n_rows.most_common(_ERRORS_NAMED)
    fewest = _SHARE_TO_NAME * is_full.sum()
    named = [f"{error} in {pluralize(count, 'row')}" for error, count in commonest if count >= fewest]
    if not named:
        return "Rows with various errors" if is_full.any() else "Rows that were called wrong"
    sentence = ", ".join(named)
    return sentence[0].upper() + sentence[1:]


def with_missed_spans(task: RegionTask, preview: Preview, key: int, label: int) -> Preview:
    """Mark the label's spans of which the prediction shows no sign, beside the predicted ones."""
    labels = np.array([label])
    if not preview.marks or task.are_verdicts(labels)[0]:
        return preview
    matches, [predicted] = task.match(np.array([key]), labels), preview.marks
    missed = [
        Mark(int(start), int(end), f"missed {task.classes.titles[index]}")
        for (start, end), index, _ in matches.true.items[matches.true_fates == Fate.UNMATCHED].tolist()
        if not any(mark.start < end and start < mark.end for mark in predicted)
    ]
    return replace(preview, marks=(tuple(sorted([*predicted, *missed])),))
