"""The protocol that each framework implements, and the plain data that says what to load."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, astuple, dataclass
from typing import Any

import numpy as np

from distgini.core.errors import InputError, dimensions
from distgini.core.shapes import Shape, channels_first
from distgini.core.types import Arrays
from distgini.storage.location import File, Location


@dataclass(frozen=True)
class ModelFile:
    location: Location
    backend: str
    kind: str  # of file, in the back end's own words
    files: tuple[tuple[str, File], ...]  # by their path inside the model
    code: File | None  # the user's Python file that defines custom layers or models
    trust: bool
    digest: str
    input_shape: Shape | None = None  # where the file tells
    function: str = ""  # in `code`, that builds the module
    takes_text: bool = False
    fields: tuple[str, ...] = ()  # the names of its inputs, if it has several
    class_names: tuple[str, ...] = ()
    hub: str = ""  # the name under which each node fetches it
    revision: str | None = None
    shard_rows: int = 4096  # fewer for a large model, so that work spreads and an interruption loses little

    def __str__(self) -> str:
        return f"hf:{self.hub}" if self.hub else str(self.location)

    @property
    def preprocesses(self) -> bool:
        return self.backend == "transformers"

    @property
    def all_files(self) -> list[File]:
        return [file for _, file in self.files] + ([self.code] if self.code else [])


@dataclass(frozen=True)
class Preprocessing:
    """uint8 first becomes 0..1; then (x·scale − mean) / std, each one value or one per channel."""

    scale: tuple[float, ...] = (1.0,)
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)

    def check(self, shape: Shape) -> None:
        channels = shape[0 if channels_first(shape) else -1] if shape else 1
        for option, values in asdict(self).items():
            if len(values) not in (1, channels):
                raise InputError(
                    f"--{option} has {len(values)} values, but the model takes {dimensions(shape)}. "
                    "Give one value, or one per channel."
                )

    def __call__(self, rows: Any, shape: Shape) -> Any:
        """For float rows, as an array or a TensorFlow tensor."""
        if self == Preprocessing():
            return rows
        over = (-1, 1, 1) if channels_first(shape) else (-1,)
        scale, mean, std = (np.array(values, np.float32).reshape(over) for values in astuple(self))
        return (rows * scale - mean) / std

    def of_batch(self, batch: np.ndarray, shape: Shape, integers: bool) -> np.ndarray:
        """A model that takes `integers`, such as token ids, gets them unchanged by default."""
        if integers and self == Preprocessing():
            return batch if batch.dtype.kind in "iub" else batch.round()
        return self(float_rows(batch), shape).round() if integers else self(float_rows(batch), shape)


@dataclass(frozen=True)
class ModelSpec:
    file: ModelFile
    preprocessing: Preprocessing = Preprocessing()
    layers: tuple[str, ...] = ()  # whose neurons count; empty for the paper's rule
    feature_layer: str | None = None
    row_shape: Shape | None = None  # for a model that does not declare its input
    batch_size: int | None = None
    resize: int | None = None  # the shorter side of an image, before the centre is cropped
    output: str | None = None  # of several
    is_shape_given: bool = False  # `row_shape` is the user's word, not just that of the pool
    is_encoder: bool = False

    def __str__(self) -> str:
        return f"loading {self.file}"

    def identity(self, columns: frozenset[str] = frozenset()) -> list[Any]:
        """All that the given columns of a shard depend on, apart from its rows."""
        layers = self.layers if "activations" in columns else ()
        features = self.feature_layer if "features" in columns else None
        later = [self.resize, self.output, self.is_shape_given and self.row_shape, self.is_encoder]
        # Options that are not used leave the fingerprints of earlier releases as they were.
        return [
            self.file.digest,
            astuple(self.preprocessing),
            sorted(columns),
            layers,
            features,
            *(later if any(later) else ()),
        ]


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
    has_dropout: bool | None = None  # that can be turned on; None in what earlier releases stored
    takes_integers: bool = False

    @property
    def neurons(self) -> list[int]:
        return [layer["neurons"] for layer in self.layers if layer["counted"]]


class Model(ABC):
    """A loaded classifier with its preprocessing. It need not decode, batch, pad or make views."""

    name: str
    input_shape: Shape
    fixed_batch: int | None = None
    takes_raw_integers = False  # uint8 is not to become 0..1
    # Of a model that brings its own: from a Pillow image to a row, or from texts to tokens (see `Batcher`).
    preprocess: Callable[[Any], np.ndarray] | None = None
    tokenize: Callable[[list[list[str]]], tuple[list[np.ndarray], list[int]]] | None = None

    @abstractmethod
    def device(self) -> str:
        """What it really computes on, which a GPU granted by Ray does not prove."""

    @abstractmethod
    def describe(self) -> tuple[ModelInfo, Arrays]:
        """What it is, and the `kernel` and `bias` of its head if it has one."""

    @abstractmethod
    def forward(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        """`outputs` and, if they are among `columns`, `activations` and `features`."""

    def forward_with_dropout(self, batch: np.ndarray, seed: int) -> np.ndarray:
        """The outputs under masks that depend on the seed alone. Only for a model that `has_dropout`."""
        raise NotImplementedError

    @abstractmethod
    def is_out_of_memory(self, error: Exception) -> bool:
        """Whether a smaller batch could avoid this error."""


def float_rows(rows: np.ndarray) -> np.ndarray:
    """The space in which attacks work and `Preprocessing` applies: uint8 becomes 0..1, other types stay."""
    return rows * np.float32(1 / 255) if rows.dtype == np.uint8 else rows.astype(np.float32, copy=False)
