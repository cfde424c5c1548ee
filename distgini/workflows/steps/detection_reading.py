"""Deciding how a detector's boxes are read, and refusing those that are faulty under that reading.

The *reading* is the box format, and the number by which the predictions name each class. Both are checked on
a sample of the images: against the *reference*, which is the truth or else a file of labels.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distgini.algorithms.box_formats import XYXY, BoxFormat
from distgini.algorithms.matching import overlaps, pairs_in_same_image
from distgini.core import console, limits, ragged
from distgini.core.errors import InputError, format_list
from distgini.data.boxes import evidence, format_choice, numbering_choice
from distgini.data.boxes.annotations import FileClasses, format_box
from distgini.data.boxes.evidence import Evidence
from distgini.data.boxes.format_choice import FormatChoice
from distgini.data.boxes.image_sizes import ImageSizes
from distgini.data.boxes.numbering import BY_NAME, Numbering
from distgini.data.boxes.numbering_choice import Clues
from distgini.data.boxes.saved_boxes import Block, SavedBoxes
from distgini.data.boxes.survey import Survey, describe_first
from distgini.data.dataset import Dataset
from distgini.inference.columns import Columns
from distgini.labels.box_files import MatchedBoxFile
from distgini.models.base import ModelFile
from distgini.tasks.detection import CLASS_NUMBER, CORNERS, FAINT_SCORE, LEAST_SCORE, SCORE, Detection
from distgini.workflows.steps.regions import Opening

_SAMPLED_IMAGES = 500
_SAME_BOX_IOU = 0.7


@dataclass(frozen=True)
class PredictedBoxes:
    """The boxes of a file or of a model. Their blocks name each image by an index into `rows`."""

    subject: str  # the file or the model, for messages
    blocks: Callable[[], Iterator[Block]]
    rows: np.ndarray  # of each image in the pool, or −1
    declared: FileClasses | None
    saved: SavedBoxes | None = None  # None for a model, whose boxes are corners in pixels

    @classmethod
    def of_files(cls, saved: SavedBoxes, rows: np.ndarray) -> "PredictedBoxes":
        return cls(saved.name, saved.blocks, rows, saved.classes, saved)

    @classmethod
    def of_model(cls, model: ModelFile | None, pool: Dataset, outputs: Columns | None) -> "PredictedBoxes":
        """Without `outputs`, the model has not run, and only what it declares is known."""

        def describe(rows: np.ndarray, index: int) -> str:
            return f"The output of {model} for {pool.where(int(rows[index]))}"

        def blocks() -> Iterator[Block]:
            for part in outputs.parts if outputs else ():
                values, counts = ragged.flatten(part.shard.load()["outputs"])
                rows = np.repeat(part.rows, counts)
                yield Block(rows, values, partial(describe, rows))

        declared = None
        if model and model.class_numbers:
            declared = FileClasses(len(model.class_numbers), model.class_names, model.class_numbers)
        return cls(str(model or "the model"), blocks, np.arange(len(pool)), declared)


@dataclass(frozen=True)
class Reading:
    """How some predictions are read."""

    box_format: BoxFormat
    format_check: str  # what it was checked against, for people
    numbering: Numbering
    numbering_check: str  # likewise, or empty
    counts: np.ndarray  # of the boxes of each image of the predictions
    least_score: float

    def describe(self) -> list[str]:
        numbering, reason = self.numbering, self.numbering_check
        if numbering.description == BY_NAME:
            classes = f"named by each box: {format_list(numbering.titles, 4)}"
        elif numbering.is_named:
            classes = f"numbered {numbering.description}: {numbering.list_pairs(4)}"
        else:
            classes = f"numbered {numbering.description}, and have no names"
        return [
            f"Boxes are {self.box_format}; {self.format_check}.",
            f"Classes are {classes}{f'; {reason}' if reason else ''}.",
        ]

    def summary(self) -> dict[str, Any]:
        box_format, numbering = self.box_format, self.numbering
        return {
            "boxes": int(self.counts.sum()),
            "least_score": round(self.least_score, 6) if self.counts.any() else None,
            "box_format": box_format.name,
            "relative": box_format.is_relative,
            "box_format_check": self.format_check,
            "first_class": min(numbering.numbers),
            "class_numbering": numbering.description,
            "class_numbering_check": self.numbering_check or None,
        }


def _choose_sample(boxes: PredictedBoxes, reference: MatchedBoxFile | None) -> np.ndarray:
    """Return a mask of evenly spaced images of the predictions, first of those with true boxes.

    The others fill it up, since a few labelled images alone tell less than the bounds of many.
    """
    in_pool = boxes.rows >= 0
    has_truth = in_pool & np.isin(boxes.rows, reference.rows_of_boxes if reference else [])
    is_sampled = np.zeros(len(boxes.rows), bool)
    n_wanted = _SAMPLED_IMAGES
    for is_eligible in (has_truth, in_pool & ~has_truth):
        eligible = np.flatnonzero(is_eligible)
        eligible = eligible[np.argsort(boxes.rows[eligible])]  # so that the order of the file does not matter
        if n_wanted > 0:
            is_sampled[eligible[:: 1 + len(eligible) // n_wanted]] = True
        n_wanted -= len(eligible)
    return is_sampled


def _gather_evidence(
    boxes: PredictedBoxes, survey: Survey, reference: MatchedBoxFile | None, sizes: ImageSizes, n_rows: int
) -> Evidence:
    rows = boxes.rows[survey.images]
    is_sampled = np.zeros(n_rows, bool)
    is_sampled[rows] = True
    true = reference.true_boxes(is_sampled, sizes)[1] if reference else None
    return evidence.of_sample(rows, survey.values, sizes.of(rows), true)


def _format_of_files(opening: Opening, saved: SavedBoxes, sample: Evidence) -> FormatChoice:
    usual, given = saved.box_format, opening.options.box_format
    for entry in opening.earlier_reading:
        if entry.get("format") == saved.description:
            usual = BoxFormat(BoxFormat.named(entry["box_format"]).layout, entry["relative"])
    return format_choice.choose(sample, usual, None if given == "auto" else given, saved.name)


def _format_of_model(opening: Opening, subject: str, sample: Evidence) -> FormatChoice:
    """A model's boxes have been converted by --box-format already, so they can only be checked."""
    corners = BoxFormat(XYXY)
    if opening.options.box_format == "auto":
        stated = BoxFormat(XYXY, is_relative=sample.are_relative and sample.has_sizes)
        better = format_choice.better_by_truth(sample, stated)
        if better or stated.is_relative:
            raise InputError(
                f"{subject}: its boxes are no corners in pixels, but look like {better or stated}. "
                "Have it return corners in pixels, or say what it returns with --box-format."
            )
    format_choice.warn_about_fit(sample, corners, subject)
    return FormatChoice(corners, format_choice.describe_fit(sample, corners))


def _with_classes_of(file: MatchedBoxFile, numbering: Numbering, clues: Clues) -> Numbering:
    """Add the classes that true boxes have and the predictions lack, and warn of them."""
    boxes = file.boxes
    in_pool = np.flatnonzero(file.rows_of_boxes >= 0)
    used, firsts = np.unique(boxes.class_indexes[in_pool], return_index=True)
    is_lacking = numbering.indexes_of(boxes.classes)[used] < 0
    if not (boxes.classes.names and is_lacking.any()):
        return numbering
    lacking = [boxes.classes.names[index] for index in used[is_lacking]]
    finding = (
        f"{boxes.describe_box(int(in_pool[firsts[is_lacking.argmax()]]))} has the class {lacking[0]!r}, but "
        f"{clues.subject} has {format_list(numbering.titles, 6)}."
    )
    if is_lacking.all() and len(used) > 1 and clues.declares_names:
        raise InputError(f"{finding} No name is in both. Rename the latter with --classes, in their order.")
    console.warn(
        f"{finding} The objects of {format_list(map(repr, lacking), 6)} count as missed. If the model only "
        "calls them otherwise, rename its classes with --classes."
    )
    return numbering.with_further(lacking)


def _with_further_classes(
    numbering: Numbering, clues: Clues, truth: Sequence[MatchedBoxFile], labels: Sequence[MatchedBoxFile]
) -> Numbering:
    """Add the classes that only an earlier run or the true boxes have, unless --classes lists them all."""
    if clues.given_names and not clues.declares_names:
        return numbering
    has_earlier_names = clues.earlier is not None and clues.earlier.is_named
    if clues.earlier and has_earlier_names and not clues.given_names:
        numbering = numbering.with_further(clues.earlier.titles)
    # Where the classes are known, a new name in labels that list none is taken for a slip, and refused.
    are_known = clues.declares_names or bool(truth) or has_earlier_names
    for file in [*truth, *(file for file in labels if file.boxes.classes.are_ordered or not are_known)]:
        numbering = _with_classes_of(file, numbering, clues)
    return numbering


def _refuse_negative_size(boxes: PredictedBoxes, survey: Survey, box_format: BoxFormat) -> None:
    if box_format.layout in survey.layouts_with_negative_size:
        place, values = describe_first(
            boxes.blocks(), lambda block: box_format.have_negative_size(block.values[:, CORNERS])
        )
        raise InputError(
            f"{place} has the box {format_box(values[CORNERS])}, whose width or height is negative as "
            f"{box_format}. Fix or remove it, or see --box-format."
        )


def _refuse_unknown_class(boxes: PredictedBoxes, survey: Survey, numbering: Numbering) -> None:
    unknown = sorted(survey.class_numbers - set(numbering.numbers))
    if not unknown:
        return
    place, values = describe_first(
        boxes.blocks(), lambda block: np.isin(block.values[:, CLASS_NUMBER], unknown)
    )
    number, declared = int(values[CLASS_NUMBER]), boxes.declared
    if declared and not declared.ids:
        problem = f"{declared.title(number)}, but the classes are {format_list(numbering.titles)}"
    else:
        problem = f"{number}, but the classes are numbered {numbering.description}: {numbering.list_pairs()}"
    raise InputError(
        f"{place} has the class {problem}. Name all of the model's with --classes, or see --first-class."
    )


def _refuse_crowded_image(boxes: PredictedBoxes, survey: Survey) -> None:
    if survey.counts.max(initial=0) > limits.REGIONS:
        image = survey.counts.argmax()
        place, _ = describe_first(boxes.blocks(), lambda block: block.images == image)
        advice = "Keep the surest ones, or raise the least score."
        limits.check(place, int(survey.counts[image]), limits.REGIONS, "boxes in one image", advice)


def _refuse_repeated_files(saved: SavedBoxes, survey: Survey, box_format: BoxFormat) -> None:
    """Refuse two files with the same boxes, which would count twice. Files may share an image's boxes."""
    order = evidence.surest(survey.images, survey.values[:, SCORE])
    images, files = survey.images[order], survey.files[order]
    corners = BoxFormat(box_format.layout).corners(survey.values[order, CORNERS])
    ones, others = pairs_in_same_image(images, images)
    is_across = files[ones] < files[others]
    ones, others = ones[is_across], others[is_across]
    is_same = overlaps(corners[ones], corners[others], np.zeros(len(ones), bool)) >= _SAME_BOX_IOU
    if is_same.any() and 2 * len(np.unique(ones[is_same])) > len(np.unique(ones)):
        one, other = ones[is_same][0], others[is_same][0]
        raise InputError(
            f"{saved.name_of_file(files[one])} and {saved.name_of_file(files[other])} both hold the boxes of "
            f"the image {saved.images[images[one]]!r}. Pass each image's once, and those of one model only."
        )


def read(
    opening: Opening,
    boxes: PredictedBoxes,
    truth: Sequence[MatchedBoxFile],
    labels: Sequence[MatchedBoxFile],
    sizes: ImageSizes,
    n_rows: int,
) -> Reading:
    """Look at every box, and decide how they are read."""
    options, earlier, saved = opening.options, opening.earlier, boxes.saved
    reference = max(
        truth or labels,
        key=lambda file: (file.boxes.classes.are_ordered, len(file.boxes.places)),
        default=None,
    )
    survey = Survey(boxes.blocks(), _choose_sample(boxes, reference))
    _refuse_crowded_image(boxes, survey)
    sample = _gather_evidence(boxes, survey, reference, sizes, n_rows)
    if saved:
        box_format, format_check = _format_of_files(opening, saved, sample)
        _refuse_repeated_files(saved, survey, box_format)
    else:
        box_format, format_check = _format_of_model(opening, boxes.subject, sample)
    _refuse_negative_size(boxes, survey, box_format)

    earlier_numbering = None
    if isinstance(earlier, Detection):
        earlier_numbering = Numbering(
            tuple(earlier.classes.titles), earlier.class_numbers, "as in the last run"
        )
    clues = Clues(
        subject=boxes.subject,
        seen=survey.class_numbers,
        usual_first=saved.first_class if saved else 0,
        given_names=options.classes,
        given_first=options.first_class,
        declared=boxes.declared,
        reference=reference.boxes.classes if reference else None,
        reference_name=reference.boxes.name if reference else "",
        is_truth=bool(truth),
        votes=sample.votes(box_format),
        earlier=earlier_numbering,
    )
    numbering, numbering_check = numbering_choice.choose(clues)
    _refuse_unknown_class(boxes, survey, numbering)
    numbering = _with_further_classes(numbering, clues, truth, labels)

    if saved and survey.counts.any() and survey.least_score > FAINT_SCORE:
        console.warn(
            f"{saved.name}: has no faint boxes: its lowest score is {survey.least_score:.2f}. Those are "
            f"the only sign of a missed object, so the ranking is better with scores down to {LEAST_SCORE}."
        )
    return Reading(box_format, format_check, numbering, numbering_check, survey.counts, survey.least_score)
