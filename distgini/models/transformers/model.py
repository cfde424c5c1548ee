"""A Transformers classifier or encoder, with its own image processor or tokenizer."""

import threading
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers

from distgini.core.errors import InputError, format_list, one_line
from distgini.models import files
from distgini.models.base import ModelSpec
from distgini.models.torch import loading
from distgini.models.torch.model import TorchNetwork
from distgini.models.torch.model import gpu_name as gpu_name
from distgini.models.transformers.file import fetch

_SMALL_IMAGE = 48  # pixels
_SMALL_IMAGE_PATCHES = 7  # a side. Enlarging a small image to the usual 16 takes five times as long


def _pooled(outputs: Any, mask: Any = None) -> Any:
    """Pool an encoder's hidden states to one vector per row."""
    hidden = outputs.last_hidden_state
    if mask is not None:
        return (hidden * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)
    return (
        hidden.flatten(2).mean(2) if hidden.ndim == 4 else torch.cat([hidden[:, 0], hidden[:, 1:].mean(1)], 1)
    )


class ImageModel(TorchNetwork):
    def __init__(self, module: Any, processor: Any, spec: ModelSpec) -> None:
        from PIL import Image

        super().__init__(module.to(memory_format=torch.channels_last), spec)
        self._processor, self.preprocess = processor, self._pixels
        self._mode = "L" if getattr(module.config, "num_channels", 3) == 1 else "RGB"
        self._any_size = spec.is_encoder and module.config.model_type.startswith("dinov2")
        square, wide = (self._pixels(Image.new("RGB", size)).shape for size in ((256, 256), (512, 256)))
        self.input_shape = square if square == wide else (square[0], None, None)

    def _pixels(self, image: Any) -> np.ndarray:
        options = {}
        if self._any_size and max(image.size) <= _SMALL_IMAGE:
            side = _SMALL_IMAGE_PATCHES * self.module.config.patch_size
            options = {"size": {"height": side, "width": side}, "do_center_crop": False}
        return self._processor(image.convert(self._mode), return_tensors="np", **options)["pixel_values"][
            0
        ].astype(np.float32)

    def call(self, batch: np.ndarray) -> Any:
        pixels = torch.from_numpy(np.array(batch, np.float32)).to(
            loading.device(), memory_format=torch.channels_last
        )
        outputs = self.module(pixel_values=pixels)
        return _pooled(outputs) if self.spec.is_encoder else outputs


class TextModel(TorchNetwork):
    """A batch is rows × kinds of token (ids, and perhaps segments) × length, with −1 for padding."""

    def __init__(self, module: Any, tokenizer: Any, spec: ModelSpec) -> None:
        super().__init__(module, spec)
        self._tokenizer = tokenizer
        self.tokenize = self._tokens
        self.input_shape = (None,)
        self._kinds = [kind for kind in ("input_ids", "token_type_ids") if kind in tokenizer("a")]
        positions = getattr(module.config, "max_position_embeddings", None) or 512
        reserved = (
            2
            if "roberta" in module.config.model_type or module.config.model_type in ("mpnet", "camembert")
            else 0
        )
        self._longest = min(tokenizer.model_max_length, positions - reserved)
        self._lock = threading.Lock()
        if module.config.pad_token_id is None:  # as in GPT-2, which finds a row's last token by it
            module.config.pad_token_id = tokenizer.pad_token_id or tokenizer.eos_token_id or 0

    def _tokens(self, texts: list[list[str]]) -> tuple[list[np.ndarray], list[int]]:
        """Return each text's tokens, and the indexes of the texts that were truncated."""
        text_columns = [list(text_column) for text_column in zip(*texts, strict=False)][:2]
        with self._lock:
            encoded = self._tokenizer(*text_columns, truncation=True, max_length=self._longest)
            full = [index for index, ids in enumerate(encoded["input_ids"]) if len(ids) == self._longest]
            truncated = [
                index
                for index in full
                if len(self._tokenizer(*texts[index][:2])["input_ids"]) > self._longest
            ]
        empty = [[self.module.config.pad_token_id], [0]][: len(self._kinds)]
        rows = zip(*(encoded[kind] for kind in self._kinds), strict=True)
        return [np.array(row if row[0] else empty) for row in rows], truncated

    def probe(self) -> np.ndarray:
        return np.stack(self._tokens([["one two three four"]] * 3)[0])

    def mask(self, batch: np.ndarray) -> Any:
        return torch.from_numpy(batch[:, 0] >= 0).to(loading.device(), torch.int64)

    def call(self, batch: np.ndarray) -> Any:
        filled = np.where(
            batch < 0, np.array([self.module.config.pad_token_id, 0])[: len(self._kinds), None], batch
        )
        tokens = {
            kind: torch.from_numpy(filled[:, index]).to(loading.device())
            for index, kind in enumerate(self._kinds)
        }
        outputs = self.module(**tokens, attention_mask=(mask := self.mask(batch)))
        return _pooled(outputs, mask) if self.spec.is_encoder else outputs


def _module(folder: Path, spec: ModelSpec) -> Any:
    kind = "AutoModelForSequenceClassification" if spec.file.takes_text else "AutoModelForImageClassification"
    module, report = getattr(transformers, "AutoModel" if spec.is_encoder else kind).from_pretrained(
        folder,
        dtype=torch.float32,
        trust_remote_code=spec.file.trust,
        output_loading_info=True,
        local_files_only=True,
    )
    if missing := sorted(key for key in report["missing_keys"] if not (spec.is_encoder and "pooler" in key)):
        raise InputError(
            f"{spec.file}: has no trained weights for {format_list(missing, 3)}, so its head would be "
            "random. "
            "Give a model that was trained to classify; an encoder can serve as --embedder."
        )
    return module.eval().to(loading.device())


def load(spec: ModelSpec) -> TorchNetwork:
    file = spec.file
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    model_folder = (
        nullcontext(fetch(file.hub, file.revision, file.trust)) if file.hub else files.local_copy(file)
    )
    with model_folder as folder, warnings.catch_warnings(action="ignore"):
        options = {"trust_remote_code": file.trust, "local_files_only": True}
        try:
            module = _module(folder, spec)
            if file.takes_text:
                return TextModel(module, transformers.AutoTokenizer.from_pretrained(folder, **options), spec)
            return ImageModel(
                module,
                transformers.AutoImageProcessor.from_pretrained(folder, backend="pil", **options),
                spec,
            )
        except InputError:
            raise
        except Exception as error:
            if "trust_remote_code" in str(error):
                raise files.untrusted(file, "Python code of its own") from error
            cause = one_line(error).replace(str(folder), str(file))
            raise InputError(
                f"{file}: Transformers cannot load it as a classifier of images or text ({cause})."
            ) from error
