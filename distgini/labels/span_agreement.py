"""Noticing a truth that cannot be meant for these predictions, from the spans of some rows."""

import numpy as np

from distgini.core import console
from distgini.tasks.regions import Regions, RegionTask

_FEWEST_SPANS = 20


def _class_by_place(regions: Regions) -> dict[tuple[int, int, int], int]:
    keys = np.c_[regions.rows, regions.items["place"]].tolist()
    return dict(zip(map(tuple, keys), regions.items["class_index"].tolist(), strict=True))


def warn_if_at_odds(name: str, task: RegionTask, outputs: np.ndarray, labels: np.ndarray) -> None:
    """Warn if hardly any span lies where a true one does, or if those that do mostly have another type."""
    is_full = (labels >= 0) & ~task.are_verdicts(labels)
    if not is_full.any():
        return
    predicted = _class_by_place(task.decide(outputs[is_full]).regions)
    true = _class_by_place(task.regions_of(labels[is_full]))
    pairs = [(true[place], predicted[place]) for place in true.keys() & predicted.keys()]
    if min(len(true), len(predicted)) >= _FEWEST_SPANS and 20 * len(pairs) < min(len(true), len(predicted)):
        console.warn(
            f"{name}: of {len(true):,} true spans, only {len(pairs):,} lie where the model has one. Check "
            "that the rows and the words have the same order, and see --offsets."
        )
    differing = [pair for pair in pairs if pair[0] != pair[1]]
    if len(pairs) >= _FEWEST_SPANS and 2 * len(differing) > len(pairs):
        titles = [task.classes.titles[index] for index in max(sorted(set(differing)), key=differing.count)]
        console.warn(
            f"{name}: of {len(pairs):,} spans that the model has found, {len(differing):,} have another "
            f"type, most often {titles[0]} where it says {titles[1]}. Check the order of the tags, in "
            "--classes and --types."
        )
