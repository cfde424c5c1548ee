import json
import pickle

import numpy as np
import pytest
from region_oracles import counts_by_pycocotools, random_detections

from distgini.algorithms.matching import Fate, is_error
from distgini.core import ragged
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile
from distgini.tasks.classes import Classes
from distgini.tasks.decision_rule import DecisionRule
from distgini.tasks.detection import Detection

DOG = [10, 10, 50, 50]


def pets(**settings):
    return Detection(Classes(2, ("cat", "dog")), **settings)


def outputs_of(*images):
    return ragged.from_rows([np.array(boxes, np.float32).reshape(-1, 6) for boxes in images])


def label(task, *boxes):
    entries = [{"class": name, "box": box, **dict.fromkeys(flags, True)} for name, box, *flags in boxes]
    return task.parse_label(json.dumps(entries))


def corners(entry):
    left, top, width, height = entry["bbox"]
    return [left, top, left + width, top + height]


def from_coco(task, truth, results):
    outputs, labels = [], []
    for image in truth["images"]:
        found = [one for one in results if one["image_id"] == image["id"]]
        outputs.append([[*corners(one), one["score"], one["category_id"]] for one in found])
        objects = [one for one in truth["annotations"] if one["image_id"] == image["id"]]
        boxes = [
            (f"class {one['category_id']}", corners(one), *["crowd"] * one["iscrowd"]) for one in objects
        ]
        labels.append(label(task, *boxes))
    return outputs_of(*outputs), np.array(labels)


@pytest.mark.parametrize("step", [None, 10])
@pytest.mark.parametrize(("seed", "threshold", "iou"), [(0, 0.5, 0.5), (1, 0.3, 0.75), (2, 0.7, 0.3)])
def test_each_images_counts_are_those_of_pycocotools(seed, threshold, iou, step):
    truth, results = random_detections(seed, n_images=300, step=step)
    classes = Classes(3, ("class 1", "class 2", "class 3"))
    task = Detection(classes, DecisionRule("option", (threshold,) * 3, is_independent=True), iou, (1, 2, 3))
    outputs, labels = from_coco(task, truth, results)
    predictions = task.predict(outputs, False)
    matches = task.match(predictions.key, labels)

    right = ragged.sum_by_row(matches.predicted_fates == Fate.RIGHT, matches.predicted.counts)
    false = ragged.sum_by_row(is_error(matches.predicted_fates), matches.predicted.counts)
    missed = ragged.sum_by_row(is_error(matches.true_fates), matches.true.counts)
    expected = list(counts_by_pycocotools(truth, results, threshold, iou).values())
    assert list(zip(right, false, missed, strict=True)) == expected
    for _ in range(2):  # the second time from memory
        assert task.compare(predictions, labels).loss.tolist() == [sum(counts[1:]) for counts in expected]


def test_the_score_counts_the_doubt_of_shown_and_faint_boxes():
    outputs = outputs_of([[*DOG, 0.9, 1], [*DOG, 0.2, 0], [*DOG, 0.5, 0]], [])
    assert pets().expected_errors({"outputs": outputs}, False) == pytest.approx([0.1 + 0.2 + 0.5, 0])
    assert pets().expected_errors_per_effort({"outputs": outputs}, False) == pytest.approx([0.8 / 3, 0])
    assert pets().predict(outputs, False).confidence == pytest.approx([0.9 * 0.8 * 0.5, 1])


@pytest.mark.parametrize(
    ("true", "box_fate", "object_fates"),
    [
        ([("dog", [12, 10, 50, 50])], Fate.RIGHT, [Fate.RIGHT]),
        ([("cat", DOG)], Fate.WRONG_CLASS, [Fate.WRONG_CLASS]),
        ([("dog", [30, 10, 70, 50])], Fate.BADLY_PLACED, [Fate.BADLY_PLACED]),
        ([("dog", [48, 48, 90, 90])], Fate.UNMATCHED, [Fate.UNMATCHED]),
        ([("dog", DOG, "difficult")], Fate.IGNORED, [Fate.IGNORED]),
        ([("dog", [0, 0, 500, 500], "difficult")], Fate.UNMATCHED, [Fate.IGNORED]),
        ([("dog", [0, 0, 500, 500], "crowd")], Fate.IGNORED, [Fate.IGNORED]),
        ([("cat", [0, 0, 500, 500], "crowd")], Fate.UNMATCHED, [Fate.IGNORED]),
    ],
)
def test_each_kind_of_error_is_named(true, box_fate, object_fates):
    task = pets()
    matches = task.match(
        task.predict(outputs_of([[*DOG, 0.9, 1]]), False).key, np.array([label(task, *true)])
    )
    assert (matches.predicted_fates.tolist(), matches.true_fates.tolist()) == ([box_fate], object_fates)


def test_a_verdict_holds_through_rounding_and_lapses_when_the_prediction_changes():
    task = pets()
    now = [[*DOG, 0.9, 1]], [[10.001, 10, 50, 50, 0.8, 1]], [[11, 10, 50, 50, 0.9, 1]], [[*DOG, 0.9, 0]], []
    predictions = task.predict(outputs_of(*now), False)
    for is_right in (True, False):
        text = task.describe_label(task.verdict(int(predictions.key[0]), is_right))
        outcomes = task.compare(predictions, np.full(5, task.parse_label(text)))
        assert outcomes.is_labelled.tolist() == [True, True, False, False, False]
        assert outcomes.is_mistake.tolist() == [not is_right] * 2 + [False] * 3


def test_predictions_whose_scores_only_change_places_are_alike():
    task, other = pets(), [10, 60, 50, 90]
    keys = task.predict(
        outputs_of([[*DOG, 0.9, 1], [*other, 0.8, 1]], [[*DOG, 0.8, 1], [*other, 0.9, 1]]), False
    ).key
    assert keys[0] != keys[1]
    assert task.are_alike(keys, keys[::-1]).all()


def test_a_label_comes_back_from_its_text_and_from_a_stored_run(tmp_path):
    task = pets()
    places = np.sort(np.random.default_rng(0).uniform(0, 999, (4000, 9, 4)), axis=2)
    keys = task.predict(outputs_of(*np.dstack([places, np.ones((4000, 9, 2))])), False).key
    assert [pets().parse_label(text) for text in task.describe_labels(keys[:50])] == keys[:50].tolist()
    assert (pets().parse_label("[]"), pets().parse_label(" ")) == (0, UNKNOWN)

    task.write_annotations(tmp_path / "first", [])
    stored, next_night, last_night = pets(), pets(), pets()
    stored.restore_annotations(lambda: (tmp_path / "first").open("rb"))
    assert stored.describe_labels(keys[::-97]) == task.describe_labels(keys[::-97])
    next_night.include_annotations(stored)
    next_night.write_annotations(tmp_path / "second", [keys[:10]])
    last_night.restore_annotations(lambda: (tmp_path / "second").open("rb"))
    assert last_night.are_stored(keys).tolist() == [True] * 10 + [False] * 3990
    assert len(pickle.dumps(task)) < 2000


def test_a_label_may_name_a_class_by_the_models_number():
    task = pets(class_numbers=(17, 18))
    assert label(task, ("18", DOG)) == label(task, ("dog", DOG))
    assert label(task, ("1", DOG)) is None


def test_another_models_classes_are_matched_by_name():
    old, new = pets(), Detection(Classes(2, ("dog", "bird")))
    predictions = old.predict(outputs_of([[*DOG, 0.9, 1], [0, 0, 5, 5, 0.8, 0]]), False)
    translated = new.translate_predictions(predictions, old)
    assert translated.key.tolist() == [label(new, ("dog", DOG))]
    assert new.group_names[translated.group[0]] == "mostly dog"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dog", "has the label 'dog', but one is"),
        ('[{"class": "dgo", "box": [0, 0, 1, 1]}]', "of the class 'dgo', but the classes are"),
        ('[{"class": "dog", "box": [0, 0, NaN, 1]}]', "not finite"),
        ('[{"class": "dog", "box": [5, 0, 1, 1]}]', "ends before it begins"),
        ('[{"class": "dog", "box": [0, 0, 1]}]', "which is not left, top, right, bottom"),
        (json.dumps([{"class": "dog", "box": DOG}] * 10_001), "10,001 boxes, which is past the limit"),
    ],
    ids=range(6),
)
def test_a_bad_label_is_refused_with_its_row(text, message):
    with pytest.raises(InputError, match=f"row 1 .*{message}"):
        pets().parse_labels(np.array(["[]", text], object), "row {}".format)


@pytest.mark.parametrize("images", [([[*DOG, 0.9, 1]], [], [[*DOG, 0.1, 0]] * 3), ([], [])])
def test_a_shard_keeps_each_images_boxes(tmp_path, images):
    outputs, file = outputs_of(*images), ArrowFile(Location.parse(str(tmp_path / "shard.arrow")))
    file.save({"outputs": outputs}, by_row=True)
    loaded = file.load()["outputs"]
    assert [(boxes.shape, boxes.tolist()) for boxes in loaded] == [
        (boxes.shape, boxes.tolist()) for boxes in outputs
    ]
