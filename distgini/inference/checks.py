"""Warnings about inputs and devices. Each is about something that is legal but seldom meant."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distgini.core import console, ragged
from distgini.data.dataset import Dataset
from distgini.inference.batching import FLAT, TRUNCATED
from distgini.inference.columns import Columns
from distgini.inference.description import DescribedModel
from distgini.inference.incremental import InferenceStats
from distgini.models.base import ModelFile, Preprocessing
from distgini.tasks.detection import FAINT_SCORE, LEAST_SCORE, SCORE


def _warn_about_scale(model: DescribedModel, pool: Dataset, max_value: float | None) -> None:
    """Warn if the pixels probably reach the model in the wrong range. `max_value` ignores uint8 inputs."""
    info = model.info
    # The scale is settled if the user chose it or the model brings its own preprocessing.
    # A model that `is_called`, such as a plain function, has no layers that would show what it expects.
    is_settled = model.spec.preprocessing != Preprocessing() or model.spec.file.preprocesses
    if is_settled or info.takes_integers or model.spec.file.is_called or model.spec.file.has_regions:
        return
    if not info.takes_images:
        if any(source.data.dtype == np.uint8 for source in pool.sources):
            console.warn(
                "The rows are uint8, so they are divided by 255 as pixels are. "
                "If they are codes or counts, pass --scale 255."
            )
    elif info.rescales and max_value is None:
        console.warn(
            "The model seems to rescale by itself, but uint8 pixels reach it as 0..1. "
            "If it takes 0..255, pass --scale 255."
        )
    elif not info.rescales and 32 < (max_value or 0) <= 255:
        console.warn(
            f"The pixels reach {max_value:g} and are not uint8, so they are not scaled. If the model "
            "takes 0..1, pass --scale 0.00392156863."
        )


def warn_about_inputs(model: DescribedModel, pool: Dataset, stats: InferenceStats) -> None:
    """Warn about the pixels' scale, the images' size, and the rows that were noted while batching."""
    _warn_about_scale(model, pool, stats.max_value)
    takes_any_size = model.info.takes_images and None in model.info.input_shape
    is_resized = model.spec.resize or model.spec.file.preprocesses
    if takes_any_size and pool.sources[0].is_encoded and not is_resized:
        console.warn(
            "The model declares no image size, so each image reaches it at its own size. "
            "If it was trained at one size, pass that as --resize."
        )
    for note, (count, first) in stats.notes.items():
        example = f"such as {pool.where(first)}"
        if note == TRUNCATED:
            console.warn(
                f"Texts that are longer than the model takes, and were truncated: {count:,}, {example}."
            )
        elif note != FLAT:
            console.warn(
                f"Images with transparency, which reach the model on white as in a viewer: "
                f"{count:,}, {example}."
            )
        elif count > len(pool) * 0.3:
            console.warn(
                f"The pixels of {count:,} of {len(pool):,} images are nearly constant, or use a small part "
                f"of their range, {example}. Were 12 bits stored as 16, or the values scaled down twice?"
            )


def warn_about_boxes(model: ModelFile, columns: Columns) -> None:
    """Warn if a detector seems to hold back its faint boxes."""
    least_score = np.inf
    for shard in columns.shards:
        boxes, _ = ragged.flatten(shard.load()["outputs"])
        least_score = min(least_score, boxes[:, SCORE].min(initial=np.inf))
        if least_score < FAINT_SCORE:
            return
    if np.isinf(least_score):
        console.warn(f"{model} gives no box for any image. Check its threshold and its preprocessing.")
    else:
        console.warn(
            f"{model} gives no faint boxes: its lowest score is {least_score:.2g}. Those are the only sign "
            f"of a missed object, so have it return scores down to {LEAST_SCORE}."
        )


def warn_about_devices(workers: Sequence[Mapping[str, Any]]) -> None:
    if any(worker["gpu"] and worker["device"] == "CPU" for worker in workers):
        console.warn(
            "Ray gave a worker a GPU that the model's framework cannot use, "
            "so it ran on the CPU. Run `distgini doctor`."
        )
    if any("not deterministic" in (worker["device"] or "") for worker in workers):
        console.warn(
            "An operation of the model has no deterministic GPU kernel, "
            "so scores may differ slightly between runs."
        )
    waited = sum(worker.get("input_wait_seconds", 0) for worker in workers)
    busy = sum(worker.get("busy_seconds", 0) for worker in workers)
    if waited > max(busy / 2, 2 * len(workers)):
        has_gpus = any(worker["gpu"] for worker in workers)
        remedy = "Raise --cpus-per-worker, or store" if has_gpus else "To go faster, store"
        console.say(
            f"Input is the bottleneck: the workers waited for it {waited / (waited + busy):.0%} "
            f"of the time. {remedy} smaller images or arrays."
        )


def warn_about_predictions(
    counts: np.ndarray, width: int, inferred: bool = False, has_threshold: bool = False
) -> None:
    """Warn if nearly every row has the same prediction.

    `counts` has the rows per class, and `width` is the number of outputs a row. They were `inferred` if
    distgini ran the model, and did not read them from a file.
    """
    n_rows = int(counts.sum())
    # With two classes, one of them may well be rare, so it takes more rows and a larger share.
    fewest_rows, largest_share = (10, 0.9) if width > 2 else (20, 0.995)
    if width == 1 and counts.min() == 0 and n_rows >= 20:
        console.warn(
            "The single output is read as the probability of the second of two classes, "
            "and every row falls on one side. "
            "If it is the confidence of a top-1 result, save every class's probability instead."
        )
    elif has_threshold and n_rows >= fewest_rows and counts.max() >= n_rows * largest_share:
        console.warn(
            f"Under the threshold, {counts.max():,} of {n_rows:,} rows get one class. Check that it "
            "is for the class that you mean: --threshold NAME=T names it."
        )
    elif inferred and n_rows >= fewest_rows and counts.max() >= n_rows * largest_share:
        console.warn(
            f"The model predicts one class for {counts.max():,} of {n_rows:,} rows. Unless the pool is like "
            "that, the preprocessing is not that of its training: check the pixels' range (--scale, --mean, "
            "--std), their size (--resize), the order of channels or columns, or the tokenizer."
        )
