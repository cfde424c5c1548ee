"""The protocol that each framework implements, and the plain data that says what to load."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, astuple, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from distgini.core.errors import InputError, format_shape
from distgini.core.shapes import Shape, channels_first
from distgini.core.types import ACTIVATIONS, FEATURES, Arrays
from distgini.models.loaded_files import LoadedFiles
from distgini.storage.location import File, Location


@dataclass(frozen=True)
class ModelFile:
    """A model's files, and what they tell without being loaded."""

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
    library_versions: tuple[str, ...] = ()  # of the framework and of Pillow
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
                    f"--{option} has {len(values)} values, but the model takes {format_shape(shape)}. "
                    "Give one value, or one per channel."
                )

    def __call__(self, rows: Any, shape: Shape) -> Any:
        """Return (rows · scale − mean) / std for float rows, as an array or a TensorFlow tensor."""
        if self == Preprocessing():
            return rows
        over = (-1, 1, 1) if channels_first(shape) else (-1,)
        scale, mean, std = (np.array(values, np.float32).reshape(over) for values in astuple(self))
        return (rows * scale - mean) / std

    def apply_to_batch(self, batch: np.ndarray, shape: Shape, integers: bool) -> np.ndarray:
        """Preprocess a batch.

        A model that takes `integers`, such as token ids, gets them unchanged by default.
        """
        if integers and self == Preprocessing():
            return batch if batch.dtype.kind in "iub" else batch.round()
        return self(as_float_rows(batch), shape).round() if integers else self(as_float_rows(batch), shape)


@dataclass(frozen=True)
class ModelSpec:
    """Everything that a worker needs in order to load a model and feed it."""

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
    loaded_files: LoadedFiles = ()  # that the model's code reads; known once the model is described

    def __str__(self) -> str:
        return f"loading {self.file}"

    @cached_property
    def _settings(self) -> dict[str, Any]:
        """Every field that can change a shard. A new field is in the cache key unless it is listed here."""
        left_out = ("file", "batch_size", "layers", "feature_layer")
        settings = {
            item.name: repr(getattr(self, item.name)) for item in fields(self) if item.name not in left_out
        }
        return settings | {
            "model": [self.file.backend, self.file.digest, bool(self.file.hub) and self.file.trust],
            "loaded_files": [(os.path.basename(path), digest) for path, digest in self.loaded_files],
            "libraries": self.file.library_versions,
        }

    def identity(self, columns: frozenset[str] = frozenset()) -> list[Any]:
        """Return everything that these columns of a shard depend on, apart from its rows."""
        layers = self.layers if ACTIVATIONS in columns else ()
        feature_layer = self.feature_layer if FEATURES in columns else None
        return [self._settings, sorted(columns), layers, feature_layer]


@dataclass(frozen=True)
class ModelInfo:
    """What is known about a model once it is loaded."""

    input_shape: Shape
    width: int  # of the output
    layers: list[dict[str, Any]]  # all that can be reached: name, kind, neurons, counted
    features: str | None  # where they are taken from
    has_head: bool  # the output follows from the features through one dense layer
    takes_images: bool
    rescales: bool
    has_dropout: bool = False  # that can be turned on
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
        """Return the device that it really computes on, which a GPU granted by Ray does not prove."""

    @abstractmethod
    def describe(self) -> tuple[ModelInfo, Arrays]:
        """Return its `ModelInfo`, and the `kernel` and `bias` of its last dense layer if it ends in one."""

    @abstractmethod
    def forward(self, batch: np.ndarray, columns: frozenset[str]) -> Arrays:
        """Return a batch's `outputs` and, if they are among `columns`, its `activations` and `features`."""

    def forward_with_dropout(self, batch: np.ndarray, seed: int) -> np.ndarray:
        """Return the outputs under dropout masks that depend on the seed alone. It needs `has_dropout`."""
        raise NotImplementedError

    @abstractmethod
    def is_out_of_memory(self, error: Exception) -> bool:
        """Return whether a smaller batch could avoid this error."""


def as_float_rows(rows: np.ndarray) -> np.ndarray:
    """Convert rows to float32, with uint8 scaled to 0..1. Attacks and `Preprocessing` work on these."""
    return rows * np.float32(1 / 255) if rows.dtype == np.uint8 else rows.astype(np.float32, copy=False)
