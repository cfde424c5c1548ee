"""A Transformers tokenizer or image processor, for a PyTorch or an ONNX network alike.

Transformers is imported only when something is loaded, since a plain ONNX file runs without it.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from distgini.core.shapes import Shape
from distgini.models.base import Preprocessing, as_float_rows
from distgini.models.image_recipe import ImageRecipe
from distgini.models.tokens import TextPreprocessor

_DEFAULT_MAX_TOKENS = 512
_NO_LIMIT = 10**6  # a tokenizer without a limit gives a huge one
_PROBE_SIZES = ((256, 256), (517, 300), (301, 450), (32, 32), (90, 1001))  # widths and heights


def load_config(folder: Path, trust: bool) -> Any:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    return transformers.AutoConfig.from_pretrained(folder, trust_remote_code=trust, local_files_only=True)


def load_processor(folder: Path | str, takes_text: bool, trust: bool) -> Any:
    """Load a folder's tokenizer or image processor."""
    import transformers

    options = {"trust_remote_code": trust, "local_files_only": True}
    if takes_text:
        return transformers.AutoTokenizer.from_pretrained(folder, **options)
    return transformers.AutoImageProcessor.from_pretrained(folder, backend="pil", **options)


def _candidate_recipes(processor: Any, mode: str, shape: Shape) -> Iterator[ImageRecipe]:
    """Yield what a processor's settings may mean. That depends on its class, so each has to be tried."""
    size = getattr(processor, "size", None) or {}
    resample = int(getattr(processor, "resample", None) or 0)
    _, height, width = shape
    if not (height and width and hasattr(size, "get")):
        return
    yield ImageRecipe(mode, resample, (height, width))
    if size.get("height") and size["height"] >= height and size["width"] >= width:
        yield ImageRecipe(mode, resample, (size["height"], size["width"]), (height, width))
    if shorter := size.get("shortest_edge"):
        for side in (shorter, int(shorter / (getattr(processor, "crop_pct", None) or 1))):
            if side >= max(height, width):
                yield ImageRecipe(mode, resample, side, (height, width))


class ImagePreprocessor:
    """Turns a Pillow image into a (channels, height, width) row.

    If a `recipe` reproduces the processor's own result, the row is bytes, and `preprocessing` has the
    arithmetic that is left for the device. Otherwise the processor does all the work.
    """

    def __init__(self, processor: Any, config: Any, may_send_bytes: bool = True) -> None:
        self._processor = getattr(processor, "image_processor", processor)
        self._mode = "L" if getattr(config, "num_channels", 3) == 1 else "RGB"
        # Two plain images of different sizes show whether the size is fixed, and how pixels are scaled.
        black = self.by_processor(Image.new("RGB", (256, 256)))
        white = self.by_processor(Image.new("RGB", (512, 256), "white"))
        self.shape: Shape = black.shape if black.shape == white.shape else (len(black), None, None)
        # A pixel x in 0..1 becomes low + x·(high − low): the scale is high − low, and the mean is −low.
        low, high = black[:, 0, 0].astype(float), white[:, 0, 0].astype(float)
        self.preprocessing = Preprocessing(tuple((high - low).tolist()), tuple((-low).tolist()))
        self.recipe = self._find_recipe() if may_send_bytes else None
        if self.recipe is None:
            self.preprocessing = Preprocessing()

    def _find_recipe(self) -> ImageRecipe | None:
        """Return the first recipe that gives the processor's own result on random images, if any does."""
        random = np.random.default_rng(0)
        images = [
            Image.fromarray(random.integers(0, 256, (height, width, 3), np.uint8))
            for width, height in _PROBE_SIZES
        ]

        def agrees(recipe: ImageRecipe, image: Any) -> bool:
            expected = self.by_processor(image)
            pixels = self.preprocessing(as_float_rows(recipe(image)), self.shape)
            return pixels.shape == expected.shape and np.allclose(pixels, expected, rtol=1e-5, atol=1e-5)

        candidates = _candidate_recipes(self._processor, self._mode, self.shape)
        return next((recipe for recipe in candidates if all(agrees(recipe, image) for image in images)), None)

    def by_processor(self, image: Any, **options: Any) -> np.ndarray:
        pixels = self._processor(image.convert(self._mode), return_tensors="np", **options)["pixel_values"]
        return np.asarray(pixels[0], np.float32)

    def __call__(self, image: Any) -> np.ndarray:
        return self.recipe(image) if self.recipe else self.by_processor(image)


def max_tokens(tokenizer: Any, config: Any) -> int:
    """Return the length of the longest text that both the tokenizer and the network take."""
    positions = getattr(config, "max_position_embeddings", None) or 0  # XLNet gives −1 for no limit
    if "roberta" in config.model_type or config.model_type in ("mpnet", "camembert"):
        positions -= 2  # These models reserve their first two positions.
    known = [limit for limit in (tokenizer.model_max_length, positions) if 0 < limit < _NO_LIMIT]
    return int(min(known, default=_DEFAULT_MAX_TOKENS))


def text_preprocessor(tokenizer: Any, config: Any) -> TextPreprocessor:
    pad_ids = (getattr(config, "pad_token_id", None), tokenizer.pad_token_id, tokenizer.eos_token_id, 0)
    kinds = [kind for kind in ("input_ids", "token_type_ids") if kind in tokenizer("a")]
    pad_id = next(pad_id for pad_id in pad_ids if pad_id is not None)
    return TextPreprocessor(tokenizer, kinds, max_tokens(tokenizer, config), pad_id)
