"""The protocol that each framework implements, and the plain data that says what to load."""

from dataclasses import astuple, dataclass
from typing import Any, Protocol

import numpy as np

from distgini.core.shapes import Shape
from distgini.core.types import Arrays
from distgini.storage.location import File, Location
from distgini.storage.shards import file_digest, fingerprint


@dataclass(frozen=True)
class ModelFile:
    location: Location
    backend: str
    kind: str  # of file, in the back end's own words
    files: tuple[tuple[str, File], ...]  # by their path inside the model
    code: File | None  # the user's Python file that defines custom layers or models
    trust: bool
    digest: str
    input_shape: Shape | None  # where the file tells

    def __str__(self) -> str:
        return str(self.location)

    @property
    def all_files(self) -> list[File]:
        return [file for _, file in self.files] + ([self.code] if self.code else [])


def content_digest(locations: list[Location]) -> str:
    return fingerprint([file_digest(location) for location in locations])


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
    resize: int | None = None  # the shorter side of an image, before the centre is cropped

    def __str__(self) -> str:
        return f"loading {self.file}"

    def identity(self, columns: frozenset[str] = frozenset()) -> list[Any]:
        """All that the given columns of a shard depend on, apart from its rows."""
        layers = self.layers if "activations" in columns else ()
        features = self.feature_layer if "features" in columns else None
        return [self.file.digest, astuple(self.preprocessing), sorted(columns), layers, features]


@dataclass(frozen=True)
class ModelInfo:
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


class Model(Protocol):
    """A loaded classifier with its preprocessing. It need not batch, pad or make views: `Predictor` does."""

    name: str
    input_shape: Shape

    def device(self) -> str:
        """What it really computes on, which a GPU granted by Ray does not prove."""

    def describe(self) -> tuple[ModelInfo, Arrays]:
        """What it is, and the `kernel` and `bias` of its head if it has one."""

    def forward(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        """`outputs` and, if they are among `columns`, `activations` and `features`."""

    def is_out_of_memory(self, error: Exception) -> bool:
        """Whether a smaller batch could avoid this error."""


def float_rows(rows: np.ndarray) -> np.ndarray:
    """The space in which attacks work and `Preprocessing` applies: uint8 becomes 0..1, other types stay."""
    return rows * np.float32(1 / 255) if rows.dtype == np.uint8 else rows.astype(np.float32, copy=False)
