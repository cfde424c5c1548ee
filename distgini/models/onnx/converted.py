"""A model of another framework that was converted to ONNX. It runs without importing that framework."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from distgini.core.types import FEATURES, Arrays
from distgini.models import batch_sizes
from distgini.models.base import Model, ModelInfo, ModelSpec, Preprocessing
from distgini.models.export import Exported
from distgini.models.image_recipe import ImageRecipe
from distgini.models.onnx import runtime
from distgini.models.onnx.feeder import Feeder
from distgini.models.tokens import TextPreprocessor
from distgini.storage.shards import ArrowFile


class ConvertedModel(Model):
    """The graph's first output is the model's, and its second, if it has one, is the features."""

    def __init__(self, name: str, exported: Exported, info: ModelInfo) -> None:
        self.name, self._info = name, info
        self.input_shape = info.input_shape
        self._session = runtime.new_session(exported.graph)
        self._inputs = [value.name for value in self._session.get_inputs()]
        self._outputs = [value.name for value in self._session.get_outputs()]
        batch = self._session.get_inputs()[0].shape[0]
        self.fixed_batch = batch if isinstance(batch, int) else None
        preprocessing = Preprocessing(
            **{name: tuple(values) for name, values in exported.preprocessing.items()}
        )
        self._feeder = Feeder(preprocessing, self.input_shape)
        if exported.image_recipe:
            self.preprocess = ImageRecipe.from_json(exported.image_recipe)
        self._text = TextPreprocessor.from_json(exported.tokenizer) if exported.tokenizer else None
        self.tokenize = self._text

    @property
    def gives_features(self) -> bool:
        return len(self._outputs) > 1

    def cpu_batch_values(self) -> int:
        return super().cpu_batch_values() if self._text else batch_sizes.cache_values()

    def stage(self, batch: np.ndarray) -> Any:
        return batch if self._text else self._feeder.stage(batch)

    def _run(self, feed: dict[str, Any], columns: frozenset[str]) -> Arrays:
        names = ["outputs", FEATURES] if FEATURES in columns else ["outputs"]
        results = self._session.run(self._outputs[: len(names)], {name: feed[name] for name in self._inputs})
        return dict(zip(names, results, strict=True))

    def forward(self, batch: Any, columns: frozenset[str]) -> Arrays:
        text = self._text
        if text:
            return text.in_groups(batch, lambda rows: self._run(text.model_inputs(rows), columns))
        return self._run({self._inputs[0]: self._feeder.preprocessed(batch)}, columns)

    def feeds(self, rows: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
        """Yield the graph's input for each row of floats alone, as a quantiser wants them."""
        for row in rows:
            batch = np.repeat(row[None], self.fixed_batch or 1, axis=0)
            values = self._feeder.preprocessed(self.stage(batch))
            yield {self._inputs[0]: values if isinstance(values, np.ndarray) else values.numpy()}

    def forward_views(self, batch: Any) -> list[np.ndarray]:
        """Return the outputs for each slightly altered copy of the images."""
        return [self.forward(view, frozenset())["outputs"] for view in self._feeder.views(batch)]

    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        """Return what the original model said. The weights of its last layer are stored apart."""
        return self._info, {}

    def is_out_of_memory(self, error: Exception) -> bool:
        return runtime.is_out_of_memory(error)

    def device(self) -> str:
        return runtime.gpu_name() or "CPU"


def load(spec: ModelSpec) -> ConvertedModel:
    """Load the graph that the conversion has stored, with its preprocessing and its `ModelInfo`."""
    assert spec.converted
    file = ArrowFile(spec.converted)
    graph = file.load()["graph"].tobytes()
    stored = file.metadata()
    exported = Exported(graph, **stored["exported"])
    return ConvertedModel(str(spec.file), exported, ModelInfo.from_json(stored["info"]))
