"""A Transformers classifier or encoder with its image processor or tokenizer, and the choice of any other."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from distgini.core import patching
from distgini.core.errors import InputError, one_line
from distgini.core.types import Arrays
from distgini.models import structure
from distgini.models.base import ModelInfo, ModelSpec
from distgini.models.export import Exported, NotConvertible
from distgini.models.tokens import PADDING
from distgini.models.torch import export, timm_model
from distgini.models.torch import model as torch_model
from distgini.models.torch.network import TorchNetwork
from distgini.models.torch.network import gpu_name as gpu_name
from distgini.models.torch.network import why_no_gpu as why_no_gpu
from distgini.models.transformers import loading
from distgini.models.transformers.detector import TransformersDetector
from distgini.models.transformers.preprocessing import ImagePreprocessor, load_processor, text_preprocessor
from distgini.models.transformers.prompted import PromptedModel
from distgini.models.transformers.tagger import TransformersTagger

_SMALL_IMAGE = 48  # pixels
_SMALL_IMAGE_PATCHES = 7  # a side. Enlarging a small image to the usual 16 takes five times as long


def _pooled(outputs: Any, mask: Any = None) -> Any:
    """Pool an encoder's hidden states to one vector per row."""
    hidden = outputs.last_hidden_state
    if mask is not None:  # a text: the mean of its real tokens
        return (hidden * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)
    if hidden.ndim == 4:  # a convolutional network: the mean over height and width
        return hidden.flatten(2).mean(2)
    # A vision transformer: its class token beside the mean of its patches.
    return torch.cat([hidden[:, 0], hidden[:, 1:].mean(1)], 1)


class ImageModel(TorchNetwork):
    def __init__(self, module: Any, processor: Any, spec: ModelSpec) -> None:
        super().__init__(module, spec)
        self._takes_any_size = spec.is_encoder and module.config.model_type.startswith("dinov2")
        self._preprocessor = ImagePreprocessor(processor, module.config, not self._takes_any_size)
        self.input_shape = self._preprocessor.shape
        self.preprocessing, self.image_recipe = self._preprocessor.preprocessing, self._preprocessor.recipe
        self.preprocess = self._pixels
        self.feed_floats()

    def _pixels(self, image: Any) -> np.ndarray:
        if self._takes_any_size and max(image.size) <= _SMALL_IMAGE:
            side = _SMALL_IMAGE_PATCHES * self.module.config.patch_size
            size = {"height": side, "width": side}
            return self._preprocessor.by_processor(image, size=size, do_center_crop=False)
        return self._preprocessor(image)

    def call(self, batch: Any) -> Any:
        outputs = self.module(pixel_values=batch.to(self.float_type))
        return _pooled(outputs) if self.spec.is_encoder else outputs


class TextModel(TorchNetwork):
    """A batch is (rows, kinds of token, length), with PADDING on the right."""

    def __init__(self, module: Any, tokenizer: Any, spec: ModelSpec) -> None:
        super().__init__(module, spec)
        self.tokenize = self._text = text_preprocessor(tokenizer, module.config)
        self.input_shape = (None,)
        self._text.choose_padding(lambda batch: self._logits(batch).float().cpu().numpy())

    def _logits(self, batch: np.ndarray) -> Any:
        with self.evaluating():
            outputs = TextModel.call(self, batch)
        return outputs if self.spec.is_encoder else outputs.logits

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        # GPT-2 has no padding token, but finds a row's last token by it.
        with super().evaluating(), patching.attributes(self.module.config, pad_token_id=self._text.pad_id):
            yield

    def probe(self) -> np.ndarray:
        return self._text.example()

    def mask(self, batch: np.ndarray) -> Any:
        return torch.from_numpy(self._text.model_inputs(batch)["attention_mask"]).to(self.torch_device)

    def call(self, batch: np.ndarray) -> Any:
        inputs = {
            name: torch.from_numpy(values).to(self.torch_device)
            for name, values in self._text.model_inputs(batch).items()
        }
        outputs = self.module(**inputs, return_dict=True)
        return _pooled(outputs, inputs["attention_mask"]) if self.spec.is_encoder else outputs

    def forward(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        return self._text.in_groups(batch, lambda rows: TorchNetwork.forward(self, rows, columns))

    def export(self) -> Exported:
        if self.spec.hypotheses:
            raise NotConvertible("a zero-shot model is not converted")
        example = self._text.example()[:2].copy()
        example[0, :, -2:] = PADDING  # without any, the trace would leave out the mask
        inputs = {name: torch.from_numpy(values) for name, values in self._text.model_inputs(example).items()}

        def run(*tensors: Any) -> Any:
            return self.module(**dict(zip(inputs, tensors, strict=True)), return_dict=True).logits

        with self.evaluating():
            graph = export.to_onnx(self.module, run, inputs, free_axes=(0, 1), is_program=False)
        return Exported(graph, {}, tokenizer=self._text.to_json())


class ZeroShotModel(TextModel):
    """A model of entailment as a classifier (Yin et al., 2019), as in Transformers' zero-shot pipeline.

    A text is paired with one hypothesis per class, and the logits of entailment are the classes' logits.
    """

    def __init__(self, module: Any, tokenizer: Any, spec: ModelSpec) -> None:
        super().__init__(module, tokenizer, spec)
        self.tokenize = self._tokens_of_pairs
        self._entailment = spec.file.entailment_class

    def _tokens_of_pairs(self, texts: Any) -> tuple[list[np.ndarray], list[int]]:
        """Return each text's pairs as one row of (hypotheses · kinds, length), and the truncated texts."""
        n_classes = len(self.spec.hypotheses)
        pairs = [[text[0], hypothesis] for text in texts for hypothesis in self.spec.hypotheses]
        tokens, truncated_pairs = self._text(pairs, truncation="only_first")
        rows = []
        for start in range(0, len(tokens), n_classes):
            pairs_of_text = tokens[start : start + n_classes]
            length = max(pair.shape[1] for pair in pairs_of_text)
            padded = [
                np.pad(pair, ((0, 0), (0, length - pair.shape[1])), constant_values=PADDING)
                for pair in pairs_of_text
            ]
            rows.append(np.concatenate(padded))
        return rows, sorted({index // n_classes for index in truncated_pairs})

    def forward(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        by_class = batch.reshape(len(batch), len(self.spec.hypotheses), len(self._text.kinds), -1)
        logits = [
            TextModel.forward(self, by_class[:, index], frozenset())["outputs"][:, self._entailment]
            for index in range(by_class.shape[1])
        ]
        return {"outputs": np.stack(logits, axis=1)}

    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        width = len(self.spec.hypotheses)
        return ModelInfo((None,), width, structure.only_output(width)), {}


def _adapt(module: Any, processor: Any, spec: ModelSpec) -> TorchNetwork:
    if spec.file.prompt:
        return PromptedModel(module, processor, spec)
    if spec.file.is_detector:
        return TransformersDetector(module, processor, spec)
    if spec.file.has_regions:
        return TransformersTagger(module, processor, spec)
    if not spec.file.takes_text:
        return ImageModel(module, processor, spec)
    if spec.hypotheses:
        return ZeroShotModel(module, processor, spec)
    return TextModel(module, processor, spec)


def from_object(module: Any, processor: Any, spec: ModelSpec) -> TorchNetwork:
    """Adapt a loaded model. Without a processor, it takes the one in the folder that it was loaded from."""
    if not spec.file.preprocesses:  # the rows are its tokens or pixel values already
        return torch_model.from_object(module, spec)
    if not (spec.is_encoder or spec.file.prompt) and module.base_model is module:
        raise InputError(
            f"{spec.file}: is an encoder without a classification head. It can serve as embedder=. "
            "To classify, pass a function that embeds a batch and returns a classifier's probabilities."
        )
    if processor is None:
        processor = loading.find_processor(module, spec.file)
    return _adapt(TorchNetwork.on_device(module, spec), processor, spec)


def load(spec: ModelSpec) -> TorchNetwork:
    file = spec.file
    with loading.model_folder(file) as folder:
        if file.kind == "timm":
            return timm_model.load(folder, spec)
        try:
            if file.base:
                module, processor = loading.load_adapter(folder, spec)
            else:
                module = loading.load_module(folder, spec)
                processor = load_processor(folder, file.takes_text, file.trust)
            return _adapt(module, processor, spec)
        except InputError:
            raise
        except Exception as error:
            raise loading.load_error(file, one_line(error).replace(str(folder), str(file)), error) from error
