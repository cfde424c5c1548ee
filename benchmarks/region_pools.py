"""The saved outputs of three detectors and a tagger on published pools, with their truths, in memory."""

import json
from collections import defaultdict

import numpy as np
import pandas as pd
from subjects import DATA

from distgini.algorithms.matching import Kind
from distgini.core import ragged
from distgini.tasks import tags as tagging
from distgini.tasks.classes import Classes
from distgini.tasks.detection import Detection
from distgini.tasks.entities import Entities
from distgini.tasks.region_text import BOXES
from distgini.tasks.regions import Regions

TASKS = DATA / "tasks"


def _corners(box):
    left, top, width, height = box
    return [left, top, left + width, top + height]


def _detection(ids, numbers, results, objects):
    """`objects` gives by image the corners, the class index and the kind of each true object."""
    task = Detection(Classes(len(numbers)), class_numbers=numbers)
    boxes = defaultdict(list)
    for result in json.loads(results.read_text()):
        boxes[result["image_id"]].append([*_corners(result["bbox"]), result["score"], result["category_id"]])
    outputs = ragged.from_rows([np.array(boxes[image], np.float32).reshape(-1, 6) for image in ids])
    true = np.array([entry for image in ids for entry in objects[image]])
    counts = np.array([len(objects[image]) for image in ids])
    return task, outputs, task.encode(Regions(BOXES.pack(true[:, :4], true[:, 4], true[:, 5]), counts))


def _coco(name):
    truth = json.loads((TASKS / name / "instances.json").read_text())
    numbers = [category["id"] for category in truth["categories"]]
    objects = defaultdict(list)
    for entry in truth["annotations"]:
        kind = Kind.CROWD if entry["iscrowd"] else Kind.DIFFICULT if entry.get("difficult") else Kind.ORDINARY
        objects[entry["image_id"]].append(
            [*_corners(entry["bbox"]), numbers.index(entry["category_id"]), kind]
        )
    return _detection(
        [image["id"] for image in truth["images"]], numbers, TASKS / name / "results.json", objects
    )


def _yolo(name):
    objects = {}
    for image, width, height in pd.read_csv(TASKS / name / "sizes.csv").itertuples(index=False):
        lines = np.array((TASKS / name / "labels" / f"{image}.txt").read_text().split(), float).reshape(-1, 5)
        centres, sides = lines[:, 1:3] * [width, height], lines[:, 3:] * [width, height]
        objects[image] = np.c_[
            centres - sides / 2, centres + sides / 2, lines[:, 0], 0 * lines[:, 0]
        ].tolist()
    n_classes = 1 + int(max(entry[4] for entries in objects.values() for entry in entries))
    return _detection(list(objects), range(1, n_classes + 1), TASKS / name / "predictions.json", objects)


def _conll(name):
    saved = np.load(TASKS / name / "probabilities.npz")
    tags, lengths = saved["classes"].tolist(), saved["lengths"]
    types = tagging.types_of(tags)
    task = Entities(Classes(len(types), types), tags=tags)
    lines = [line.split() for line in (TASKS / name / "truth.conll").read_text().split("\n") if line.strip()]
    sizes = np.array([len(line[0]) for line in lines])
    ends = np.concatenate([np.cumsum(text + 1) - 1 for text in ragged.from_flat(sizes, lengths)])

    def as_outputs(probabilities):
        return ragged.from_flat(np.c_[ends - sizes, ends, probabilities].astype(np.float32), lengths)

    true_tags = np.eye(len(tags))[[tags.index(line[-1]) for line in lines]]
    return task, as_outputs(saved["probabilities"]), task.encode(task.decide(as_outputs(true_tags)).regions)


_READERS = {"voc07-yolov3": _coco, "coco-detr": _coco, "blood-yolov8": _yolo, "wnut17-bert": _conll}
POOLS = tuple(_READERS)


def read(name):
    """Return a pool's task, the model's outputs, and the true labels."""
    return _READERS[name](name)
