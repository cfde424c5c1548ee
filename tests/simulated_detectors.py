"""Simulated images and detectors in memory, and a team's workspace on their COCO results."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from support import latest, summary

from distgini.core import ragged
from distgini.data.metadata.table import Metadata
from distgini.runs.rows import RunRows
from distgini.tasks.classes import Classes
from distgini.tasks.detection import Detection
from distgini.tasks.region_text import BOXES
from distgini.tasks.regions import Regions

CLASSES = ("cat", "dog", "owl")
SIDES = (20, 60, 120)  # a small, a medium and a large box


def new_task():
    return Detection(Classes(len(CLASSES), CLASSES))


@dataclass(frozen=True)
class Scene:
    """The true objects of some images, each in a cell of its own."""

    corners: np.ndarray
    classes: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, counts, seed=0, class_shares=(0.6, 0.3, 0.1)):
        random, counts = np.random.default_rng(seed), np.asarray(counts)
        cells = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        starts = 300 * np.c_[cells % 12, cells // 12] + random.integers(40, 170, (len(cells), 2))
        corners = np.c_[starts, starts + random.choice(SIDES, (len(cells), 1))].astype(float)
        return cls(corners, random.choice(len(CLASSES), len(cells), p=class_shares), counts)

    def labels(self, task):
        return task.encode(Regions(BOXES.pack(self.corners, self.classes), self.counts))

    def detect(self, recall=0.85, confusion=0.1, jitter=0.02, seed=0):
        """Return a detector's outputs. `recall` may be one for each image. The other boxes are faint."""
        random, n_objects = np.random.default_rng(1000 + seed), len(self.classes)
        is_shown = random.random(n_objects) < np.repeat(
            np.broadcast_to(recall, len(self.counts)), self.counts
        )
        is_confused = random.random(n_objects) < confusion
        scores = np.where(is_confused, random.uniform(0.5, 0.9, n_objects), random.uniform(0.7, 1, n_objects))
        scores = np.where(is_shown, scores, random.uniform(0.02, 0.49, n_objects))
        sides = self.corners[:, 2:3] - self.corners[:, :1]
        corners = self.corners + np.tile(random.normal(0, jitter, (n_objects, 2)), 2) * sides
        boxes = np.c_[corners, scores, (self.classes + is_confused) % len(CLASSES)]
        return ragged.from_flat(boxes.astype(np.float32), self.counts)


def poisson_scene(n_images, mean, seed=0, **options):
    return Scene.of(np.random.default_rng(seed).poisson(mean, n_images), seed, **options)


def on_another_device(outputs, noise=1e-4):
    boxes, counts = ragged.flatten(outputs)
    moves = np.random.default_rng(0).normal(0, noise, boxes.shape) * [50, 50, 50, 50, 1, 0]
    moved = (boxes + moves).astype(np.float32)
    moved[:, 4] = moved[:, 4].clip(0, 1)
    return ragged.from_flat(moved, counts)


def as_verdicts(task, predictions, labels, correct_the_wrong=True):
    """Return the labels as one key gives them: "right" where it is, and else a correction or "wrong"."""
    outcomes, verdicts = task.compare(predictions, labels), labels.copy()
    for row in np.flatnonzero(outcomes.is_right if correct_the_wrong else outcomes.is_labelled):
        verdicts[row] = task.verdict(int(predictions.key[row]), outcomes.is_right[row])
    return verdicts


class Rows(RunRows):
    """The rows of a run, whose ids are their numbers."""

    digests = None
    metadata = Metadata()

    def __init__(self, task, outputs):
        super().__init__(task, task.predict(outputs, are_logits=False))

    @property
    def pool_indexes(self):
        return np.arange(len(self))

    @property
    def ids(self):
        return pa.array(map(str, range(len(self))))

    def _hash_ids(self, seed):
        return np.random.default_rng(seed).integers(1, 2**63, len(self)).astype(np.uint64)


def _coco_box(corners):
    return [*corners[:2], corners[2] - corners[0], corners[3] - corners[1]]


class Team:
    """A workspace on the first `n_images` of a scene, by the command line. An image's id is its number."""

    def __init__(self, cli, scene, *options):
        self.cli, self.scene, self.options = cli, scene, options
        self.task, self.n_images, self.labels = new_task(), len(scene.counts), {}
        self.truth = scene.labels(self.task)

    def write(self, outputs):
        """Write a model's results, and the truth as instances.json."""
        self.predictions = self.task.predict(outputs, are_logits=False)
        results = [
            {"image_id": image, "category_id": int(box[5]) + 1, "bbox": _coco_box(box), "score": box[4]}
            for image, boxes in enumerate(outputs[: self.n_images])
            for box in boxes.tolist()
        ]
        Path("results.json").write_text(json.dumps(results))
        images = ragged.row_of_each_item(self.scene.counts).tolist()
        objects = zip(images, self.scene.corners.tolist(), self.scene.classes.tolist(), strict=True)
        instances = {
            "images": [{"id": image} for image in range(self.n_images)],
            "categories": [{"id": number, "name": name} for number, name in enumerate(CLASSES, 1)],
            "annotations": [
                {"id": number, "image_id": image, "category_id": index + 1, "bbox": _coco_box(corners)}
                for number, (image, corners, index) in enumerate(objects, 1)
                if image < self.n_images
            ],
        }
        Path("instances.json").write_text(json.dumps(instances))

    def night(self, outputs, *options):
        self.write(outputs)
        given = ["--predictions", "results.json", "--classes", ",".join(CLASSES), "--out", "nights"]
        if self.labels:
            pd.DataFrame(self.labels.items(), columns=["id", "label"]).to_csv("labels.csv", index=False)
            given += ["--labels", "labels.csv"]
        self.printed = " ".join(self.cli("nightly", *given, *self.options, *options).split())
        return summary(latest())

    @property
    def queued(self):
        return pd.read_parquet(latest() / "queue.parquet").id.astype(int).to_numpy()

    def label(self, rows=None, verdicts=False, correct_the_wrong=True):
        """Label some images, or the whole queue, for the next night."""
        rows, labels = self.queued if rows is None else rows, self.truth
        if verdicts:
            labels = as_verdicts(self.task, self.predictions, labels, correct_the_wrong)
        self.labels |= dict(zip(rows.tolist(), self.task.describe_labels(labels[rows]), strict=True))
        return rows

    def check(self, *options, passes):
        return " ".join(self.cli("check", "--run", "nights", *options, status=0 if passes else 3).split())
