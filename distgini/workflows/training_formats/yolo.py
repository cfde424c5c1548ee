"""A training set of boxes as a YOLO folder: images/, labels/ and the data.yaml that Ultralytics reads."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import yaml

from distgini.algorithms.matching import Kind
from distgini.core import text
from distgini.core.console import pluralize
from distgini.core.errors import InputError
from distgini.data.boxes.yolo_folders import RENAMED
from distgini.data.formats.suffixes import without_image_suffix
from distgini.storage.location import Location
from distgini.tasks.detection import Detection
from distgini.workflows.training_formats.base import TRAIN, VALIDATION, TrainingRows, Writer
from distgini.workflows.training_formats.images import FileNames, read_images, write_image

DATA_YAML = "data.yaml"


def delete_caches(folder: Location) -> None:
    """Delete Ultralytics' copies of the labels, which it renews only if a file's name or size changes."""
    for split in (TRAIN, VALIDATION):
        with suppress(OSError):
            (folder / f"labels/{split}.cache").delete()


class YoloWriter(Writer):
    task_name = Detection.name
    suffixes = ()

    def __init__(self, source: TrainingRows, stage: Path, file_name: str | None) -> None:
        super().__init__(source, stage, file_name)
        self._file_names = FileNames()
        self._id_by_file: dict[str, str] = {}  # of the label files
        self._has_renamed = False  # some file's name does not give its row's id
        self._n_crowds = self._n_empty = 0

    def name_of(self, split: str) -> str:
        return f"images/{split}"

    def _label_file(self, boxes: np.ndarray, size: tuple[int, int]) -> str:
        """Return a line for each box: its class, and its centre and size as shares of the image's."""
        corners = (boxes["place"].astype(np.float64) / [*size, *size]).clip(0, 1)
        centres, sides = (corners[:, :2] + corners[:, 2:]) / 2, corners[:, 2:] - corners[:, :2]
        is_crowd, is_empty = boxes["kind"] == Kind.CROWD, (sides <= 0).any(axis=1)
        self._n_crowds += int(is_crowd.sum())
        self._n_empty += int((is_empty & ~is_crowd).sum())
        lines = [
            " ".join([str(class_index), *(f"{number:.8f}" for number in numbers)]) + "\n"
            for class_index, numbers in zip(boxes["class_index"], np.c_[centres, sides], strict=True)
        ]
        return "".join(lines[index] for index in np.flatnonzero(~is_crowd & ~is_empty))

    def write(self, split: str, run_indexes: np.ndarray) -> list[int]:
        rows, inputs = self.source.rows, self.source.inputs
        if inputs is None:
            raise InputError("A YOLO folder holds the images, which this run lacks. Pass them as --inputs.")
        boxes_of = dict(self.source.with_regions(run_indexes))
        written = []
        for run_index, image in read_images(rows, inputs, run_indexes):
            row_id = rows.id_of(run_index)
            stem = self._file_names.stem_for(row_id)
            write_image(self.stage / self.name_of(split), stem, row_id, image)
            name = f"labels/{split}/{stem}.txt"
            (self.stage / name).parent.mkdir(parents=True, exist_ok=True)
            (self.stage / name).write_text(self._label_file(boxes_of[run_index], image.size))
            self._id_by_file[name] = row_id
            self._has_renamed |= stem != without_image_suffix(row_id)
            written.append(run_index)
        return written

    def finish(self) -> list[str]:
        titles = self.source.task.classes.titles
        has_validation = (self.stage / self.name_of(VALIDATION)).exists()
        # Without a `path`, Ultralytics looks beside this file, so the folder may be moved.
        settings = {
            "train": self.name_of(TRAIN),
            "val": self.name_of(VALIDATION if has_validation else TRAIN),
            "nc": len(titles),
            "names": dict(enumerate(titles)),
        }
        content = yaml.safe_dump(settings, allow_unicode=True, sort_keys=False)
        (self.stage / DATA_YAML).write_text(content, encoding="utf-8")
        if self._has_renamed:
            text.write_csv(self.stage / RENAMED, ["file", "id"], self._id_by_file.items())
        notes = []
        if self._n_crowds:
            notes.append(f"It leaves out {pluralize(self._n_crowds, 'crowd')}, since YOLO cannot mark one.")
        if self._n_empty:
            empty = pluralize(self._n_empty, "object")
            notes.append(f"It leaves out {empty} whose box covers nothing of the image.")
        if not has_validation:
            notes.append(
                f"{DATA_YAML} must have a `val`, so it names the training images. "
                "Point that to your own, or its figures will flatter the model."
            )
        return notes
