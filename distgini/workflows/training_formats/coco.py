"""A training set of boxes as COCO files. In a folder, the images are copied into its images/."""

import json
from collections.abc import Iterator
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from distgini.algorithms.matching import Kind
from distgini.core.console import pluralize
from distgini.core.errors import InputError
from distgini.core.version import __version__
from distgini.data.chunks import RowFiles
from distgini.data.formats.suffixes import without_image_suffix
from distgini.data.schema.names import OWN_ID
from distgini.runs import coco_images
from distgini.runs.coco_images import CocoImage
from distgini.tasks.detection import Detection
from distgini.workflows.training_formats.base import TrainingRows, Writer
from distgini.workflows.training_formats.images import FileNames, read_images, write_image

_IMAGES = "images"
_DECIMALS = 6  # which only drops the noise of subtracting
_MOST_DIGITS = 15  # of a number that JSON keeps exactly


def _image_ids(row_ids: list[str], known: dict[str, CocoImage], pool_indexes: list[int]) -> list[int]:
    """Number the images as a COCO file did, else by names such as 000139.jpg, else by their place."""
    stems = [without_image_suffix(PurePosixPath(row_id).name) for row_id in row_ids]
    numbers = [int(stem) if stem.isdecimal() and len(stem) <= _MOST_DIGITS else None for stem in stems]
    if known:
        numbers = [known.get(row_id, CocoImage()).image_id for row_id in row_ids]
    elif None in numbers or len(set(numbers)) < len(numbers):
        return [index + 1 for index in pool_indexes]
    unused = count(max(filter(None, numbers), default=0) + 1)
    image_ids: dict[int, None] = {}
    for number in numbers:
        image_ids[next(unused) if number is None or number in image_ids else number] = None
    return list(image_ids)


class CocoWriter(Writer):
    task_name = Detection.name
    suffixes = (".json",)

    def __init__(self, source: TrainingRows, stage: Path, file_name: str | None) -> None:
        super().__init__(source, stage, file_name)
        assert isinstance(source.task, Detection)
        self._category_ids = source.task.class_numbers
        self._file_names = FileNames()
        self._annotation_ids = count(1)
        self._n_without_size = self._n_to_turn = 0

        labelled = np.flatnonzero(source.labels >= 0)
        ids = source.rows.ids.take(labelled)
        self._known = coco_images.read(source.rows.run, ids)
        image_ids = _image_ids(ids.to_pylist(), self._known, source.rows.pool_indexes[labelled].tolist())
        self._image_ids = dict(zip(labelled.tolist(), image_ids, strict=True))

    def _images(self, run_indexes: np.ndarray) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield each row with its file's name and, if that is known, its size."""
        rows, inputs = self.source.rows, self.source.inputs
        if inputs is None:
            for run_index in run_indexes.tolist():
                _, width, height = self._known.get(rows.id_of(run_index), CocoImage())
                size = {"width": width, "height": height} if width and height else {}
                self._n_without_size += not size
                yield run_index, {"file_name": rows.id_of(run_index)} | size
            return
        for run_index, image in read_images(rows, inputs, run_indexes):
            name = row_id = rows.id_of(run_index)
            if self.file_name is None:
                name = write_image(self.stage / _IMAGES, self._file_names.stem_for(row_id), row_id, image)
            else:
                if without_image_suffix(row_id) == row_id:  # the run knew only its number or its stem
                    name = PurePosixPath(inputs.texts_or_paths(np.array([run_index]))["path"][0].as_py()).name
                self._n_to_turn += image.was_turned
            yield run_index, {"file_name": name, "width": image.size[0], "height": image.size[1]}

    def _annotations(self, boxes: np.ndarray, image_id: int) -> Iterator[dict[str, Any]]:
        for corners, class_index, kind in boxes.tolist():
            left, top, right, bottom = (float(str(edge)) for edge in corners)  # the shortest that is the same
            width, height = round(right - left, _DECIMALS), round(bottom - top, _DECIMALS)
            annotation = {
                "id": next(self._annotation_ids),
                "image_id": image_id,
                "category_id": self._category_ids[class_index],
                "bbox": [left, top, width, height],
                "area": round(width * height, _DECIMALS),
                "iscrowd": int(kind == Kind.CROWD),
                "segmentation": [],
            }
            yield annotation | ({"difficult": 1} if kind == Kind.DIFFICULT else {})

    def _check_images_are_files(self) -> None:
        pool = self.source.inputs.dataset if self.source.inputs else None
        if self.file_name and pool and not all(isinstance(part.data, RowFiles) for part in pool.sources):
            raise InputError(
                f"--out {self.file_name} would only name the images, but they are no files of their own. "
                "Give a folder as --out, and they are written there."
            )

    def write(self, split: str, run_indexes: np.ndarray) -> list[int]:
        self._check_images_are_files()
        source, files = self.source, dict(self._images(run_indexes))
        written = sorted(files)
        images = []
        annotations: list[dict[str, Any]] = []
        for run_index, boxes in source.with_regions(np.array(written, int)):
            image_id = self._image_ids[run_index]
            own_fields = {OWN_ID: source.rows.id_of(run_index)} | source.digest_field(run_index)
            images.append({"id": image_id} | files[run_index] | own_fields)
            annotations += self._annotations(boxes, image_id)
        names = zip(self._category_ids, source.task.classes.titles, strict=True)
        content = {
            "info": {"description": f"Labels exported by distgini {__version__}"},
            "licenses": [],
            "categories": [{"id": number, "name": name, "supercategory": ""} for number, name in names],
            "images": images,
            "annotations": annotations,
        }
        (self.stage / self.name_of(split)).write_text(json.dumps(content) + "\n")
        return written

    def finish(self) -> list[str]:
        notes = []
        if self._n_without_size:
            images = pluralize(self._n_without_size, "image")
            notes.append(f"The size of {images} is not known. Pass the images as --inputs to add it.")
        if self._n_to_turn:
            notes.append(
                f"An EXIF tag turns {pluralize(self._n_to_turn, 'image')}, which some trainers ignore. "
                "Give a folder as --out to get upright copies."
            )
        return notes
