"""What a back end hands over when it exports its network to ONNX."""

from dataclasses import dataclass, field
from typing import Any

INPUT, OPSET = "rows", 17


class NotConvertible(Exception):
    """The model has to run in its own framework. The message completes "…, since"."""


@dataclass(frozen=True)
class Exported:
    """An ONNX graph, with what is needed to feed it.

    The graph takes preprocessed float32 `rows`, or else tokens. It gives the outputs, and perhaps features.
    """

    graph: bytes
    preprocessing: dict[str, Any]  # the fields of a `Preprocessing`
    image_recipe: dict[str, Any] | None = None  # the fields of an `ImageRecipe`
    tokenizer: dict[str, Any] = field(default_factory=dict)  # from `TextPreprocessor.to_json`

    @property
    def settings(self) -> dict[str, Any]:
        """All but the graph, as JSON can hold it."""
        return {name: value for name, value in vars(self).items() if name != "graph"}
