"""A Transformers tokenizer or image processor, for a PyTorch or an ONNX network alike."""

import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import transformers

from distgini.core.shapes import Shape
from distgini.core.types import Arrays, concatenate

PADDING = -1  # in a batch of tokens
_DEFAULT_MAX_TOKENS = 512
_NO_LIMIT = 10**6  # a tokenizer without a limit gives a huge one


def load_config(folder: Path, trust: bool) -> Any:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    return transformers.AutoConfig.from_pretrained(folder, trust_remote_code=trust, local_files_only=True)


def load_processor(folder: Path | str, takes_text: bool, trust: bool) -> Any:
    """Load a folder's tokenizer or image processor."""
    options = {"trust_remote_code": trust, "local_files_only": True}
    if takes_text:
        return transformers.AutoTokenizer.from_pretrained(folder, **options)
    return transformers.AutoImageProcessor.from_pretrained(folder, backend="pil", **options)


class ImagePreprocessor:
    """Turns a Pillow image into (channels, height, width) pixel values."""

    def __init__(self, processor: Any, config: Any) -> None:
        from PIL import Image

        self._processor = getattr(processor, "image_processor", processor)
        self._mode = "L" if getattr(config, "num_channels", 3) == 1 else "RGB"
        square, wide = (self(Image.new("RGB", size)).shape for size in ((256, 256), (512, 256)))
        self.shape: Shape = square if square == wide else (square[0], None, None)

    def __call__(self, image: Any, **options: Any) -> np.ndarray:
        pixels = self._processor(image.convert(self._mode), return_tensors="np", **options)["pixel_values"]
        return np.asarray(pixels[0], np.float32)


def _max_tokens(tokenizer: Any, config: Any) -> int:
    positions = getattr(config, "max_position_embeddings", None) or 0  # XLNet gives −1 for no limit
    if "roberta" in config.model_type or config.model_type in ("mpnet", "camembert"):
        positions -= 2  # which are reserved
    known = [limit for limit in (tokenizer.model_max_length, positions) if 0 < limit < _NO_LIMIT]
    return int(min(known, default=_DEFAULT_MAX_TOKENS))


class TextPreprocessor:
    """Turns texts into rows of tokens. A row is (kinds, length): the ids, and perhaps the segments."""

    def __init__(self, tokenizer: Any, config: Any) -> None:
        self._tokenizer = tokenizer
        self._lock = threading.Lock()
        self._max_tokens = _max_tokens(tokenizer, config)
        self.kinds = [kind for kind in ("input_ids", "token_type_ids") if kind in tokenizer("a")]
        pad_ids = (getattr(config, "pad_token_id", None), tokenizer.pad_token_id, tokenizer.eos_token_id, 0)
        self.pad_id = next(pad_id for pad_id in pad_ids if pad_id is not None)
        self.padding = "right"  # or "left", or "none" for a model that padding disturbs

    def __call__(
        self, texts: Sequence[Sequence[str]], truncation: Any = True
    ) -> tuple[list[np.ndarray], list[int]]:
        """Return the tokens of each text or pair, and the indexes of those that were truncated."""
        columns = [list(column) for column in zip(*texts, strict=False)][:2]
        with self._lock:
            encoded = self._tokenizer(*columns, truncation=truncation, max_length=self._max_tokens)
            full = [index for index, ids in enumerate(encoded["input_ids"]) if len(ids) == self._max_tokens]
            truncated = [
                index
                for index in full
                if len(self._tokenizer(*texts[index][:2])["input_ids"]) > self._max_tokens
            ]
        empty = [[self.pad_id], [0]][: len(self.kinds)]
        rows = zip(*(encoded[kind] for kind in self.kinds), strict=True)
        return [np.array(row if row[0] else empty) for row in rows], truncated

    def example(self) -> np.ndarray:
        return np.stack(self([["one two three four"]] * 3)[0])

    def limit_tokens(self, max_tokens: int | None) -> None:
        self._max_tokens = min(self._max_tokens, max_tokens or self._max_tokens)

    def model_inputs(self, batch: np.ndarray, fixed_length: int | None = None) -> dict[str, np.ndarray]:
        """Convert a (rows, kinds, length) batch with PADDING on the right to the model's named inputs."""
        lengths = (batch[:, 0] != PADDING).sum(axis=1)
        batch = batch[:, :, : lengths.max()]
        if fixed_length:
            batch = np.pad(
                batch, ((0, 0), (0, 0), (0, fixed_length - batch.shape[2])), constant_values=PADDING
            )
        if self.padding == "left":
            batch = np.stack(
                [np.roll(row, -length, axis=1) for row, length in zip(batch, lengths, strict=True)]
            )
        filled = np.where(batch == PADDING, np.array([self.pad_id, 0])[: len(self.kinds), None], batch)
        inputs = {kind: filled[:, index] for index, kind in enumerate(self.kinds)}
        return inputs | {"attention_mask": (batch[:, 0] != PADDING).astype(np.int64)}

    def in_groups(self, batch: np.ndarray, run: Callable[[np.ndarray], Arrays]) -> Arrays:
        """Call `run` on a batch or, if padding disturbs the model, on the rows of each length apart."""
        if self.padding != "none":
            return run(batch)
        lengths = (batch[:, 0] != PADDING).sum(axis=1)
        groups = [np.flatnonzero(lengths == length) for length in np.unique(lengths)]
        order = np.argsort(np.concatenate(groups))
        return {
            name: values[order] for name, values in concatenate([run(batch[rows]) for rows in groups]).items()
        }

    def choose_padding(self, run: Any) -> None:
        """Find the side on which padding leaves a row's output alone. `run` maps a batch to its outputs."""
        short, long = self([["one two three"], ["one two three four five six seven eight nine"]])[0]
        padded = np.full((2, *long.shape), PADDING)
        padded[0, :, : short.shape[1]], padded[1] = short, long
        alone = run(short[None])[0]
        for self.padding in ("right", "left"):
            if np.allclose(run(padded)[0], alone, rtol=1e-4, atol=1e-4):
                return
        self.padding = "none"
