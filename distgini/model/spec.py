"""What to run and what to extract, as plain data that travels to workers and into fingerprints."""

from dataclasses import astuple, dataclass
from typing import Any

from distgini.model.file import ModelFile
from distgini.shapes import Shape


@dataclass(frozen=True)
class Preprocessing:
    """uint8 first becomes 0..1; then (x·scale − mean) / std, each one value or one per channel."""

    scale: tuple[float, ...] = (1.0,)
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)


@dataclass(frozen=True)
class ModelSpec:
    file: ModelFile
    preprocessing: Preprocessing = Preprocessing()
    layers: tuple[str, ...] = ()  # whose neurons count; empty for the paper's rule
    feature_layer: str | None = None
    row_shape: Shape | None = None  # for a model that does not declare its input
    batch_size: int | None = None

    def __str__(self) -> str:
        return f"loading {self.file}"

    def identity(self, columns: frozenset[str] = frozenset()) -> list[Any]:
        """All that the given columns of a shard depend on, apart from its rows."""
        layers = self.layers if "activations" in columns else ()
        features = self.feature_layer if "features" in columns else None
        return [self.file.digest, astuple(self.preprocessing), sorted(columns), layers, features]


@dataclass(frozen=True)
class Card:
    """What a loaded model turns out to be."""

    input_shape: Shape
    width: int  # of the output
    layers: list[dict[str, Any]]  # all that can be reached: name, kind, neurons, counted
    features: str | None  # where they are taken from
    has_head: bool  # the output follows from the features through one dense layer
    takes_images: bool
    rescales: bool

    @property
    def neurons(self) -> list[int]:
        return [layer["neurons"] for layer in self.layers if layer["counted"]]
