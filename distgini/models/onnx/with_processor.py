"""An ONNX model with the Transformers tokenizer or image processor that was saved beside it."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from distgini.core.errors import InputError, one_line
from distgini.core.types import Arrays
from distgini.models import files
from distgini.models.base import ModelFile, ModelSpec
from distgini.models.export import Exported, NotConvertible
from distgini.models.onnx.network import OnnxModel
from distgini.models.transformers.preprocessing import (
    ImagePreprocessor,
    load_config,
    load_processor,
    text_preprocessor,
)


def _load_processor_and_config(folder: Path, file: ModelFile) -> tuple[Any, Any]:
    try:
        return load_processor(folder, file.takes_text, file.trust), load_config(folder, file.trust)
    except Exception as error:  # the tokenizers library raises nothing more specific
        if "trust_remote_code" in str(error):
            raise files.untrusted(file, "Python code of its own") from error
        part = "tokenizer" if file.takes_text else "image processor"
        raise InputError(
            f"{file}: Transformers cannot load the {part} or the config.json beside it ({one_line(error)}). "
            "Save them again with save_pretrained, or prepare the rows in a function: --model FILE.py::NAME."
        ) from error


class OnnxImageModel(OnnxModel):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        preprocessor = ImagePreprocessor(*_load_processor_and_config(self._folder, spec.file))
        self.preprocess = preprocessor
        self.input_shape = preprocessor.shape
        self.use_preprocessing(preprocessor.preprocessing)
        self._recipe = preprocessor.recipe

    def export(self) -> Exported:
        if self._recipe is None:
            raise NotConvertible("its image processor cannot be reproduced without its library")
        return replace(super().export(), image_recipe=asdict(self._recipe))


class OnnxTextModel(OnnxModel):
    """A batch is (rows, kinds of token, length), as `TextPreprocessor` makes it."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self.tokenize = self._text = text_preprocessor(*_load_processor_and_config(self._folder, spec.file))
        self._fixed_length = self.input_shape[0] if self.input_shape else None
        self._text.limit_tokens(self._fixed_length)
        self.input_shape = (None,)
        if self.fixed_batch:  # a batch cannot be split by length, so it has to be padded
            self._text.padding = "right"
        elif "attention_mask" not in spec.file.input_names:  # it would read the padding as words
            self._text.padding = "none"
        else:
            self._text.choose_padding(lambda batch: self._run(batch, [])[self._graph.output])

    def _feed(self, batch: np.ndarray) -> dict[str, np.ndarray]:
        values = self._text.model_inputs(batch, self._fixed_length)
        values.setdefault("token_type_ids", np.zeros_like(values["input_ids"]))
        values["position_ids"] = (values["attention_mask"].cumsum(axis=1) - 1).clip(0)
        if unknown := [value.name for value in self._inputs if value.name not in values]:
            raise InputError(
                f"{self.name}: takes {unknown[0]!r}, which its tokenizer does not give. "
                "Export it with the tokenizer's outputs as its only inputs, or feed it in a function of your "
                "own: --model FILE.py::NAME."
            )
        return {value.name: values[value.name].astype(self._dtype(value)) for value in self._inputs}

    def _probe(self) -> np.ndarray:
        return np.repeat(self._text.example()[:1], self.fixed_batch or 3, axis=0)

    def forward(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        return self._text.in_groups(batch, lambda rows: OnnxModel.forward(self, rows, columns))

    def export(self) -> Exported:
        if self._fixed_length:
            raise NotConvertible("it takes texts of one length only")
        for value in self._inputs:
            if value.name not in (*self._text.kinds, "attention_mask") or self._dtype(value) != np.int64:
                raise NotConvertible(f"its tokenizer does not give {value.name!r} as the graph takes it")
        return Exported(self._standalone_graph(), {}, tokenizer=self._text.to_json())
