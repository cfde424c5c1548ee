"""What the pages take from one row's outputs: the scores of its boxes, and the doubts of its words.

A box is *shown* if its score reaches the threshold, and else *faint*. A label's *support* is the most
probability that the outputs leave to it. That is the probability of the decision which it contradicts most.
"""

from typing import Any

import numpy as np

from distgini.algorithms import matching
from distgini.tasks import detection, entities, tags
from distgini.tasks.detection import Detection
from distgini.tasks.entities import Entities
from distgini.tasks.regions import Matches

_MOST_FAINT_BOXES = 100
_LEAST_DOUBT_TO_MARK = 0.1  # of a word


def _shown_and_faint(task: Detection, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split an image's outputs. Both parts are in order of falling score, as a prediction's boxes are."""
    boxes = boxes[np.argsort(-boxes[:, detection.SCORE], kind="stable")]
    thresholds = task.class_thresholds[task.class_indexes(boxes[:, detection.CLASS_NUMBER])]
    is_shown = boxes[:, detection.SCORE] >= thresholds
    return boxes[is_shown], boxes[~is_shown]


def _rounded(probabilities: np.ndarray) -> list[float]:
    return [round(probability, 3) for probability in probabilities.tolist()]


def box_details(task: Detection, boxes: np.ndarray) -> dict[str, Any]:
    """Return the scores of an image's shown boxes, and its likeliest faint boxes with theirs."""
    shown, faint = _shown_and_faint(task, boxes)
    faint = faint[:_MOST_FAINT_BOXES]
    class_indexes = task.class_indexes(faint[:, detection.CLASS_NUMBER])
    regions = task.form.pack(faint[:, detection.CORNERS], class_indexes)
    return {
        "scores": _rounded(shown[:, detection.SCORE]),
        "faint": task.form.as_entries(regions, task.classes.titles),
        "faintScores": _rounded(faint[:, detection.SCORE]),
    }


def word_edges(words: np.ndarray) -> list[int]:
    """Return where a text's first word starts and ends, then the second, and so on."""
    return list(words[:, [entities.START, entities.END]].astype(int).ravel().tolist())


def doubtful_words(task: Entities, words: np.ndarray) -> list[tuple[int, int, str]]:
    """Return the start and end of each word that the model is unsure of, and its two likeliest tags."""
    doubtful = []
    for word in words[words[:, entities.PROBABILITIES].max(axis=1) <= 1 - _LEAST_DOUBT_TO_MARK]:
        p = word[entities.PROBABILITIES]
        likeliest = ", ".join(f"{task.tags[tag]} {p[tag]:.0%}" for tag in np.argsort(-p, kind="stable")[:2])
        doubtful.append((int(word[entities.START]), int(word[entities.END]), likeliest))
    return doubtful


def support_of_boxes(task: Detection, boxes: np.ndarray, matches: Matches) -> float:
    """A false box with the score s leaves 1 − s. A missed object has the score of a faint box on it."""
    shown, faint = _shown_and_faint(task, boxes)
    supports = (1 - shown[matching.is_error(matches.predicted_fates), detection.SCORE]).tolist()
    faint_classes = task.class_indexes(faint[:, detection.CLASS_NUMBER])
    for corners, class_index, _ in matches.true.items[matching.is_error(matches.true_fates)].tolist():
        rivals = faint[faint_classes == class_index]
        the_object, no_crowd = np.tile(corners, (len(rivals), 1)), np.zeros(len(rivals), bool)
        is_on_it = matching.overlaps(rivals[:, detection.CORNERS], the_object, no_crowd) >= task.iou
        supports.append(rivals[is_on_it, detection.SCORE].max(initial=detection.LEAST_SCORE))
    return float(min(supports, default=1))


def support_of_spans(task: Entities, words: np.ndarray, spans: np.ndarray) -> float:
    """Each word has the summed probability of the tags of its true type, or of no type outside the spans."""
    types = tags.types_of(task.tags)
    type_of_tag = np.array([types.index(own[0]) if own else -1 for own in map(_types_in, task.tags)])
    type_of_word = np.full(len(words), -1)
    for (start, end), class_index, _ in spans.tolist():
        type_of_word[(words[:, entities.START] < end) & (words[:, entities.END] > start)] = class_index
    fits = type_of_word[:, None] == type_of_tag
    return float((words[:, entities.PROBABILITIES] * fits).sum(axis=1).min(initial=1))


def _types_in(tag: str) -> tuple[str, ...]:
    return tags.types_of([tag])
