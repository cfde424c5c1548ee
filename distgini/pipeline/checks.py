"""Cross-checks. Each warns of something that is legal but seldom meant, and names the likely cause."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distgini.core import console
from distgini.core.errors import listing
from distgini.data.batching import FLAT, TRUNCATED
from distgini.data.classes import Classes
from distgini.data.dataset import Dataset
from distgini.models.base import Preprocessing
from distgini.pipeline.description import DescribedModel
from distgini.pipeline.inference import InferenceStats

Confusion = Mapping[tuple[int, int], int]  # rows by label and prediction
_MOST_CLASSES_REORDERED = 2000


def _of_scale(model: DescribedModel, pool: Dataset, highest: float | None) -> None:
    """`highest` is the largest input value that is not uint8."""
    info = model.info
    if model.spec.preprocessing != Preprocessing() or model.spec.file.preprocesses or info.takes_integers:
        return
    if not info.takes_images:
        if any(source.data.dtype == np.uint8 for source in pool.sources):
            console.warn(
                "The rows are uint8, so they are divided by 255 as pixels are. If they are codes or "
                "counts, pass --scale 255."
            )
    elif info.rescales and highest is None:
        console.warn(
            "The model seems to rescale by itself, but uint8 pixels reach it as 0..1. "
            "If it takes 0..255, pass --scale 255."
        )
    elif not info.rescales and 32 < (highest or 0) <= 255:
        console.warn(
            f"The pixels reach {highest:g} and are not uint8, so they are not scaled. If the model "
            "takes 0..1, pass --scale 0.00392156863."
        )


def of_inputs(model: DescribedModel, pool: Dataset, stats: InferenceStats) -> None:
    _of_scale(model, pool, stats.highest)
    for note, (count, first) in stats.notes.items():
        example = f"such as {pool.where(first)}"
        if note == TRUNCATED:
            console.warn(
                f"Texts that are longer than the model takes, and were truncated: {count:,}, {example}."
            )
        elif note != FLAT:
            console.warn(
                f"Images with transparency, which reach the model on white as in a viewer: {count:,}, "
                f"{example}."
            )
        elif count > len(pool) * 0.3:
            console.warn(
                f"The pixels of {count:,} of {len(pool):,} images are nearly constant, or use a small part "
                f"of their range, {example}. Were 12 bits stored as 16, or the values scaled down twice?"
            )


def of_devices(workers: Sequence[Mapping[str, Any]]) -> None:
    if any(worker["gpu"] and worker["device"] == "CPU" for worker in workers):
        console.warn(
            "Ray gave a worker a GPU that the model's framework cannot use, so it ran on the CPU. Run "
            "`distgini doctor`."
        )
    if any("not deterministic" in (worker["device"] or "") for worker in workers):
        console.warn(
            "An operation of the model has no deterministic GPU kernel, so scores may differ slightly "
            "between runs."
        )
    waited, busy = (
        sum(worker.get(key, 0) for worker in workers) for key in ("input_wait_seconds", "busy_seconds")
    )
    if waited > max(busy / 2, 2 * len(workers)):
        remedy = (
            "Raise --cpus-per-worker, or store"
            if any(worker["gpu"] for worker in workers)
            else "To go faster, store"
        )
        console.say(
            f"Input is the bottleneck: the workers waited for it {waited / (waited + busy):.0%} of the "
            f"time. {remedy} smaller images or arrays."
        )


def _reordering(confusion: Confusion, count: int) -> tuple[int, np.ndarray]:
    """The most rows that any order of the classes gets right, and the label of each output in that order."""
    from scipy.optimize import linear_sum_assignment

    table = np.eye(count) / (count + 1)  # a class stays where nothing speaks against it
    for (label, predicted), rows in confusion.items():
        table[predicted, label] += rows
    outputs, labels = linear_sum_assignment(table, maximize=True)
    return int(table[outputs, labels].sum()), labels


def of_truth(confusion: Confusion, classes: Classes) -> None:
    rows = sum(confusion.values())
    right = sum(count for (label, predicted), count in confusion.items() if label == predicted)
    if rows >= 4 and right == rows:
        console.warn(
            f"The labels equal the predictions in all {rows:,} rows. If they are the model's own "
            "predictions, name the true ones with --label-column, or pass `--label-column none`."
        )
    if (
        rows >= max(8, 2 * len({label for label, _ in confusion}))
        and right < 0.75 * rows
        and classes.count <= _MOST_CLASSES_REORDERED
    ):
        mended, order = _reordering(confusion, classes.count)
        if mended >= max(right + 0.2 * rows, 0.7 * rows):
            console.warn(
                f"The model is right on {right / rows:.1%} of the labelled rows, but would be on "
                f"{mended / rows:.1%} if its outputs stood for the classes in the order "
                f"{listing(classes.titles[label] for label in order)}. Check --classes."
            )
            return
    if rows >= 30 and right / rows < 1 / classes.count + min(0.15, 0.2 * (1 - 1 / classes.count)):
        console.warn(
            f"The model is right on {right / rows:.1%} of the labelled rows, which is near chance. Check "
            "--scale, --mean and --std against its training, --classes against the order of its outputs, "
            "and the order of the labels."
        )


def of_collected(labelled: int, mistakes: int, before: int) -> None:
    """`before` is how many rows had a label in the folder's last run."""
    if labelled >= 50 and not mistakes:
        console.warn(
            f"All {labelled:,} collected labels equal the predictions. Check that they are not the "
            "model's own."
        )
    if 0 < labelled < before:
        console.warn(
            f"The last run here had {before:,} labelled rows, and this one has {labelled:,}. Unless rows "
            "have left the pool, pass every round's labels: --labels may repeat, or name a folder."
        )


def of_predictions(counts: np.ndarray, width: int) -> None:
    if width == 1 and counts.min() == 0 and counts.sum() >= 20:
        console.warn(
            "The single output is read as the probability of the second of two classes, and every row "
            "falls on one side. If it is the confidence of a top-1 result, save every class's probability "
            "instead."
        )
