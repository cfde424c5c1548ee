"""A Transformers detector such as DETR, YOLOS or RT-DETR, with its own image processor at both ends."""

import inspect
from typing import Any

import numpy as np
import torch

from distgini.core.errors import InputError, Unreadable, format_list, one_line
from distgini.models.base import ModelSpec
from distgini.models.regions.rows import ImageRow
from distgini.models.torch.detector import DetectingNetwork
from distgini.tasks.detection import CLASS_NUMBER, LEAST_SCORE


def _replace_frozen_norms(module: Any) -> None:
    """Replace Transformers' frozen batch normalisation, which passes over its input twice, by PyTorch's."""
    for parent in list(module.modules()):
        for name, child in parent.named_children():
            kind = type(child)
            if kind.__name__.endswith("FrozenBatchNorm2d") and kind.__module__.startswith("transformers."):
                # Its default epsilon is the one that Transformers uses.
                norm = torch.nn.BatchNorm2d(len(child.weight)).to(child.weight).eval()
                norm.load_state_dict(child.state_dict(), strict=False)
                setattr(parent, name, norm)


class TransformersDetector(DetectingNetwork):
    def __init__(self, module: Any, processor: Any, spec: ModelSpec) -> None:
        super().__init__(module, spec)
        self._processor = getattr(processor, "image_processor", processor)
        if not hasattr(self._processor, "post_process_object_detection"):
            raise InputError(
                f"{self.name}: its {type(self._processor).__name__} cannot turn outputs into boxes. "
                "Give it the image processor of a detector."
            )
        self._mode = "L" if getattr(module.config, "num_channels", 3) == 1 else "RGB"
        self._takes_mask = "pixel_mask" in inspect.signature(module.forward).parameters
        self.preprocess = self._inputs_of
        self.note = self._note_on_unnamed_classes()
        # These changes make a convolutional backbone faster. The caller's own object is left as it is.
        self._layout = torch.contiguous_format
        if not spec.file.is_callers_object:
            _replace_frozen_norms(module)
            self._layout = torch.channels_last
            module.to(memory_format=self._layout)

    def _note_on_unnamed_classes(self) -> str:
        named = self.spec.file.class_numbers
        unnamed = sorted(set(range(max(named, default=0))).difference(named))
        if not unnamed:
            return ""
        return f"{self.name}: a box is left out if its class has no name, as for {format_list(unnamed)}."

    def _inputs_of(self, image: Any) -> dict[str, Any]:
        """Return the network's inputs for one image. They have a mask, since a processor may always pad."""
        try:
            inputs = self._processor(images=[image.convert(self._mode)], return_tensors="pt")
        except (ValueError, RuntimeError, ZeroDivisionError) as error:  # as for a very long and thin image
            raise Unreadable(f"the model's image processor cannot take it: {one_line(error)}") from error
        names = ["pixel_values", "pixel_mask"] if self._takes_mask else ["pixel_values"]
        return {name: inputs[name] for name in names if name in inputs}

    def _size_of(self, row: ImageRow) -> tuple[int, ...]:
        return tuple(row.prepared["pixel_values"].shape)

    def _check_finite(self, outputs: Any, rows: list[ImageRow]) -> None:
        """Refuse a score that is NaN, since post-processing would take it for a low one."""
        is_broken = outputs.logits.isnan().flatten(1).any(1).cpu().numpy()
        if is_broken.any():
            advice = " Use --precision full." if self.spec.precision == "half" else ""
            where = rows[int(is_broken.argmax())].where
            raise InputError(f"{where}: for this image, {self.name} gives scores that are NaN.{advice}")

    def call(self, batch: list[ImageRow]) -> Any:
        for row in batch:
            if isinstance(row.stored, np.ndarray) and row.stored.min() < 0:
                raise InputError(
                    f"{row.where}: has negative pixels, but {self.name} normalises images itself. "
                    "Give it pixels in 0..255 or 0..1."
                )
        inputs = {
            name: torch.cat([row.prepared[name] for row in batch]).to(self.torch_device)
            for name in batch[0].prepared
        }
        inputs["pixel_values"] = inputs["pixel_values"].to(self.float_type, memory_format=self._layout)
        outputs = self.module(**inputs, return_dict=True)
        # In half precision, a box's edges would be rounded again when they are scaled to pixels.
        outputs.logits, outputs.pred_boxes = outputs.logits.float(), outputs.pred_boxes.float()
        self._check_finite(outputs, batch)
        sizes = [(row.image.height, row.image.width) for row in batch]
        return self._processor.post_process_object_detection(
            outputs, threshold=LEAST_SCORE, target_sizes=sizes
        )

    def _detect(self, rows: list[ImageRow]) -> list[np.ndarray]:
        named = self.spec.file.class_numbers
        return [boxes[np.isin(boxes[:, CLASS_NUMBER], named)] for boxes in super()._detect(rows)]
