"""`DetectionFiles`: the images, the saved boxes, the truth and the labels of a job of object detection."""

from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from distgini.core import console, ragged
from distgini.core.console import pluralize
from distgini.core.errors import InputError
from distgini.data.boxes import annotation_files, saved_boxes
from distgini.data.boxes.annotations import Annotations
from distgini.data.boxes.image_names import ImageNames, find_images
from distgini.data.boxes.image_sizes import ImageSizes
from distgini.data.boxes.numbering import Numbering
from distgini.data.boxes.regrouping import BoxesByRow
from distgini.data.boxes.saved_boxes import SavedBoxes
from distgini.inference.columns import Columns
from distgini.labels import box_files
from distgini.labels.box_files import BoxFile, MatchedBoxFile
from distgini.options.ranking import QueueOptions
from distgini.runs import coco_images
from distgini.runs.coco_images import CocoImage
from distgini.storage.location import Location
from distgini.storage.shards import Cache
from distgini.tasks.base import Task
from distgini.tasks.detection import CORNERS, Detection
from distgini.workflows.steps import detection_reading, detection_rows
from distgini.workflows.steps.detection_reading import PredictedBoxes, Reading
from distgini.workflows.steps.regions import Opening, RegionFiles

_SIZES_COMPARED = 100


class DetectionFiles(RegionFiles):
    kind = Detection

    @staticmethod
    def recognises(options: QueueOptions) -> bool:
        with suppress(InputError, OSError):  # whoever reads the file reports that
            if options.probabilities and saved_boxes.holds_boxes(options.probabilities[0]):
                return True
            if (
                options.probabilities
                and options.inputs
                and saved_boxes.holds_nothing(options.probabilities[0])
            ):
                return True
            if options.truth:
                return bool(annotation_files.find(options.truth, is_known=False).readers)
        return False

    @staticmethod
    def reads_labels(path: str) -> bool:
        return box_files.holds_boxes(path)

    def __init__(self, opening: Opening) -> None:
        self._opening = opening
        options = opening.options
        truth = self._read_true_boxes(options.truth) if options.truth else []
        labels = [file for path in opening.label_paths for file in self._read_true_boxes(path)]
        self._saved = SavedBoxes(options.probabilities, opening.cache) if options.probabilities else None
        self._open_pool(truth)
        self._truth = [MatchedBoxFile(file, self._images) for file in truth]
        self._labels = [MatchedBoxFile(file, self._images) for file in labels]
        if self._saved:
            self._rows_of_saved, self._how_matched = detection_rows.rows_of_predictions(
                self._saved,
                self._images,
                self._truth,
                self._labels,
                self._origin,
                self._has_images,
                opening.is_later_night,
            )
        self._stated_sizes = detection_rows.stated_sizes(len(self.pool), self._files_with_rows)
        self._sizes = ImageSizes(self.pool, self._stated_sizes)
        self._make_label_files()
        self._reading: Reading | None = None

    def _read_true_boxes(self, path: str) -> list[BoxFile]:
        opening = self._opening
        return box_files.read_box_files(path, opening.options.trust, opening.datasets.choices, opening.cache)

    def _open_pool(self, truth: list[BoxFile]) -> None:
        opening, options = self._opening, self._opening.options
        paths = options.inputs
        if not paths and options.truth and (folder := annotation_files.find(options.truth).images):
            console.say(
                f"The images are taken from {folder}, beside the truth. If they are others, pass --inputs."
            )
            paths = (folder.uri,)
        self._has_images = bool(paths)
        if paths:
            self.pool = opening.datasets.open_for_model(paths, opening.file_names)
            self._images = ImageNames(self.pool.ids(np.arange(len(self.pool))))
            self._origin = ", ".join(str(Location.parse(path)) for path in paths)
            return
        assert self._saved
        for file in truth:
            if file.boxes.box_format.is_relative:
                raise _needs_sizes(file.boxes.name)
        self._images = detection_rows.images_without_inputs(self._saved, truth)
        self._origin = truth[0].boxes.name if truth else self._saved.name
        self.pool = detection_rows.pool_of_names(
            options.probabilities, self._saved, self._images, opening.datasets.choices, self.read_saved
        )

    @cached_property
    def _files_with_rows(self) -> list[tuple[Annotations, np.ndarray]]:
        """Every file that may state its images' ids and sizes, with their rows. The truth comes first."""
        files = [(file.boxes, file.rows) for file in (*self._truth, *self._labels)]
        for boxes in self._saved.read_whole if self._saved else ():
            assert self._saved
            in_saved, _ = find_images(ImageNames(boxes.images.names), self._saved.images, boxes.name)
            files.append((boxes, self._rows_of_saved[in_saved]))
        return files

    def _make_label_files(self) -> None:
        no_rows = np.empty(0, np.int64)
        for file in self._labels:
            rows = file.rows_of_boxes
            needs_stated_sizes = file.boxes.box_format.is_relative and not self._has_images
            if needs_stated_sizes and np.isnan(self._sizes.of(rows[rows >= 0])).any():
                raise _needs_sizes(file.boxes.name)
        self.labels = [file.as_label_file(self._images, self._sizes, no_rows) for file in self._labels]
        if not self._truth:
            return
        first, *others = self._truth
        unlisted = no_rows if first.is_export else detection_rows.unlisted_rows(self._truth, self._images)
        files = [first.as_label_file(self._images, self._sizes, unlisted)]
        files += [file.as_label_file(self._images, self._sizes, no_rows) for file in others]
        self.truth = box_files.joined(str(Location.parse(self._opening.options.truth or "")), files)

    def _warn_about_other_sizes(self) -> None:
        """Warn if the images are not as large as a file of boxes says, as after resizing or turning them."""
        stated = np.flatnonzero(~np.isnan(self._stated_sizes[:, 0]))
        rows = stated[:: 1 + len(stated) // _SIZES_COMPARED]
        differing = rows[(np.abs(self._sizes.of(rows) - self._stated_sizes[rows]) > 1).any(axis=1)]
        if len(differing):
            real, said = self._sizes.of(differing[:1])[0], self._stated_sizes[differing[0]]
            console.warn(
                f"Images of another size than a file of boxes states: {len(differing)} of {len(rows)}, "
                f"such as {self._images[differing[0]]!r} ({real[0]:g}×{real[1]:g}, and not "
                f"{said[0]:g}×{said[1]:g}). Boxes are taken to be in the pixels of the images as shown."
            )

    def _check_sizes_are_known(self, reading: Reading) -> None:
        assert self._saved
        rows = self._rows_of_saved[(reading.counts > 0) & (self._rows_of_saved >= 0)]
        lacks_size = np.isnan(self._sizes.of(rows)[:, 0])
        if lacks_size.any() and not self._has_images:
            raise _needs_sizes(self._saved.name)
        if lacks_size.any():
            raise InputError(
                f"{self._saved.name}: its boxes are relative to the image, but "
                f"{self.pool.where(int(rows[lacks_size.argmax()]))} cannot be read. Repair that image."
            )

    def _describe_saved(self, reading: Reading) -> str:
        assert self._saved
        n_boxes, n_without = int(reading.counts.sum()), self._n_rows_without_boxes(reading)
        are_all_known = self._has_images or self._truth or self._saved.lists_all_images
        without = f"; {n_without:,} without any" if are_all_known else ""
        return (
            f"{self._saved.name} ({self._saved.description}): {n_boxes:,} box{'' if n_boxes == 1 else 'es'}, "
            f"matched {self._how_matched} to {pluralize(len(self.pool), 'image')}{without}."
        )

    def _n_rows_without_boxes(self, reading: Reading) -> int:
        return len(self.pool) - int(np.count_nonzero((reading.counts > 0) & (self._rows_of_saved >= 0)))

    def _warn_about_unseen_images(self, reading: Reading) -> None:
        """Warn if most rows have no box, as when the predictions are of only one split of a data set."""
        assert self._saved
        n_without = self._n_rows_without_boxes(reading)
        if 2 * n_without > len(self.pool) and not self._saved.lists_all_images:
            console.warn(
                f"{self._saved.name}: has no box for {n_without:,} of the {len(self.pool):,} images in "
                f"{self._origin}. They count as predicted to be empty, so check that the model has seen them."
            )

    def make_task(self, outputs: Columns | None) -> Detection | None:
        opening = self._opening
        if self._saved:
            boxes = PredictedBoxes.of_files(self._saved, self._rows_of_saved)
        else:
            has_names = (
                (opening.model and opening.model.class_names)
                or opening.options.classes
                or self._truth
                or self._labels
            )
            if outputs is None and not has_names:
                return None
            boxes = PredictedBoxes.of_model(opening.model, self.pool, outputs)
        self._warn_about_other_sizes()
        reading = detection_reading.read(
            opening, boxes, self._truth, self._labels, self._sizes, len(self.pool)
        )
        if self._saved:
            if reading.box_format.is_relative:
                self._check_sizes_are_known(reading)
            self._warn_about_unseen_images(reading)
            console.say(self._describe_saved(reading))
        if self._saved or outputs:
            console.say("\n".join(reading.describe()))
        self._reading = reading
        numbering = reading.numbering
        return Detection(
            numbering.classes,
            iou=opening.options.iou,
            class_numbers=numbering.numbers,
            former_titles=_former_titles(numbering, opening.earlier),
        )

    @cached_property
    def _boxes_by_row(self) -> BoxesByRow:
        assert self._saved
        rows = self._rows_of_saved.astype(np.int32)
        return BoxesByRow(
            ((rows[block.images], block.values) for block in self._saved.blocks()), len(self.pool)
        )

    def read_saved(self, start: int, stop: int) -> np.ndarray:
        assert self._reading, "the task is made first"
        box_format = self._reading.box_format
        rows, values = self._boxes_by_row.read(start, stop)
        sizes = self._sizes.of(rows) if box_format.is_relative else None
        values[:, CORNERS] = box_format.corners(values[:, CORNERS], sizes)
        return ragged.from_flat(values, np.bincount(rows - start, minlength=stop - start))

    def keep_parsed(self, cache: Cache) -> None:
        if self._saved:
            self._saved.keep_in(cache)

    def write_facts(self, stage: Path) -> None:
        """Keep the ids and the sizes that COCO files gave the images, for an export to COCO."""
        image_ids: dict[int, int] = {}
        for boxes, rows in reversed(self._files_with_rows):
            if boxes.images.coco_ids is not None:
                pairs = zip(rows.tolist(), boxes.images.coco_ids.to_pylist(), strict=True)
                image_ids |= {row: int(text) for row, text in pairs if text.isdecimal() and len(text) < 19}
        has_size = ~np.isnan(self._stated_sizes[:, 0])
        rows = np.array(sorted({*np.flatnonzero(has_size).tolist(), *image_ids} - {-1}), np.int64)
        sizes = np.nan_to_num(self._stated_sizes[rows]).astype(int).tolist()
        known = zip(rows.tolist(), self._images.names.take(rows).to_pylist(), sizes, strict=True)
        coco_images.write(
            stage,
            {
                name: CocoImage(image_ids.get(row), width or None, height or None)
                for row, name, (width, height) in known
            },
        )

    def reading(self) -> list[dict[str, Any]]:
        assert self._reading, "the task is made first"
        if self._saved is None:
            return [{"files": str(self._opening.model), "rows": len(self.pool)} | self._reading.summary()]
        entry = {
            "files": self._saved.name,
            "rows": len(self.pool),
            "format": self._saved.description,
            "rows_from": self._origin,
            "matched": self._how_matched,
            "rows_without_boxes": self._n_rows_without_boxes(self._reading),
        }
        return [entry | self._reading.summary()]


def _former_titles(numbering: Numbering, earlier: Task | None) -> dict[str, str]:
    """Return the name of each class that labels from a run without names call by its number."""
    if not isinstance(earlier, Detection):
        return {}
    title_of = dict(zip(map(str, numbering.numbers), numbering.titles, strict=True))
    unnamed = set(earlier.classes.titles) & set(map(str, earlier.class_numbers))
    newly_named = {
        number: title for number, title in title_of.items() if number in unnamed and title != number
    }
    return newly_named | earlier.former_titles


def _needs_sizes(name: str) -> InputError:
    return InputError(
        f"{name}: its boxes are relative to images whose sizes are not known. Pass the images as --inputs."
    )
