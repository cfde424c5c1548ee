"""A PyTorch module that detects as torchvision's do: from a list of images to a list of boxes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

from distgini.core import patching
from distgini.core.errors import InputError, one_line
from distgini.core.types import Arrays
from distgini.models import structure
from distgini.models.base import ModelInfo, ModelSpec
from distgini.models.regions import boxes
from distgini.models.regions.rows import IMAGE_SHAPE, IMAGES_PER_BATCH, ImageRow, run_by_size
from distgini.models.torch import loading
from distgini.models.torch.network import TorchNetwork
from distgini.tasks.detection import LEAST_SCORE, OUTPUT_WIDTH


class DetectingNetwork(TorchNetwork):
    """What the detectors of torchvision and of Transformers share."""

    pads_batches = False
    input_shape = IMAGE_SHAPE

    def __init__(self, module: Any, spec: ModelSpec) -> None:
        super().__init__(module, spec)
        # A core gains nothing from several large images at a time.
        self.preferred_batch = 1 if self.torch_device.type == "cpu" else IMAGES_PER_BATCH

    def _size_of(self, row: ImageRow) -> tuple[int, ...]:
        return tuple(row.image.size)

    def results_for(self, rows: list[ImageRow]) -> Any:
        """Return what the module returns for images of one size."""
        try:
            with self.evaluating():
                return self.call(rows)
        except Exception as error:
            if isinstance(error, InputError) or self.is_out_of_memory(error):
                raise
            raise InputError(
                f"{rows[0].where}: {self.name} fails on this image, with {type(error).__name__}: "
                f"{one_line(error)} {loading.device_advice(error)}".strip()
            ) from error

    def _detect(self, rows: list[ImageRow]) -> list[np.ndarray]:
        return boxes.outputs_of(self.name, self.results_for(rows), rows, self.spec.file.box_format)

    def forward(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        return {"outputs": run_by_size(batch, self._size_of, self._detect)}

    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        layers = structure.only_output(OUTPUT_WIDTH)
        return ModelInfo(self.input_shape, OUTPUT_WIDTH, layers, note=self.note), {}


class TorchDetector(DetectingNetwork):
    """It gets (3, height, width) tensors in 0..1, each at its image's own size."""

    def __init__(self, loaded: loading.Loaded, spec: ModelSpec) -> None:
        super().__init__(loaded.module, spec)
        self.note = loaded.note
        # The threshold of the region proposals is left alone, since it changes the confident boxes too.
        self._thresholded_parts = [
            part
            for name, part in self.module.named_modules()
            if isinstance(getattr(part, "score_thresh", None), float) and name.rpartition(".")[2] != "rpn"
        ]

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Also ask for faint boxes, and give the module its own threshold back afterwards."""
        with super().evaluating(), ExitStack() as stack:
            for part in self._thresholded_parts:
                least_score = min(part.score_thresh, LEAST_SCORE)
                stack.enter_context(patching.attributes(part, score_thresh=least_score))
            yield

    def call(self, batch: list[ImageRow]) -> Any:
        images = [torch.from_numpy(row.unit_pixels()) for row in batch]
        return self.module([image.to(self.torch_device, self.float_type) for image in images])
