"""The protocol that each framework implements, and the plain data that says what to load.

A model's results are named arrays, its *columns*: always `outputs`, and on request others, such as its
`features`. They are cached in *shards*, which are files of some rows each. The *head* is the last dense
layer, and the features are normally its input.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, astuple, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from distgini.core.errors import InputError, format_shape
from distgini.core.shapes import Shape, channels_first
from distgini.core.types import ACTIVATIONS, FEATURES, Arrays
from distgini.models import batch_sizes
from distgini.models.export import Exported, NotConvertible
from distgini.models.held_object import HeldObject
from distgini.models.loaded_files import LoadedFiles
from distgini.models.prompt import Prompt, Server
from distgini.models.views import views
from distgini.storage.location import File, Location
from distgini.tasks.detection import Detection
from distgini.tasks.entities import Entities

NATIVE, ONNX_RUNTIME = "native", "onnxruntime"  # the engines


class NoHalfPrecision(InputError):
    """A model cannot be made to compute in half precision."""


@dataclass(frozen=True)
class ModelFile:
    """A model's files, or the object that stands in for them, and what they say about the model."""

    location: Location
    backend: str
    kind: str  # of file, in the back end's own words
    files: tuple[tuple[str, File], ...]  # by their path inside the model
    code: File | None  # the user's Python file that defines custom layers or models
    trust: bool
    digest: str  # a hash of its content, for cache keys

    function: str = ""  # in `code`: builds the module for PyTorch weights, or is the model itself
    key: str = ""  # from PATH::KEY, for a checkpoint with several sets of weights
    base: "ModelFile | None" = None  # the model that an adapter changes
    held: HeldObject | None = field(default=None, compare=False)  # a model that the caller has in memory
    hub: str = ""  # the name under which each node fetches it
    hub_token: str | None = field(default=None, repr=False, compare=False)
    revision: str | None = None
    prompt: Prompt | None = None  # by which a language model classifies
    server: Server | None = None  # that runs it, so that no worker loads it
    libraries: tuple[str, ...] = ()  # the packages that run it
    library_versions: tuple[str, ...] = ()
    shard_rows: int = 4096  # fewer for a large model, so that work spreads and an interruption loses little

    class_names: tuple[str, ...] = ()
    task: str = ""  # "multi-label", if it says that it is that; "detection" or "entities" if it is run so
    other_task: str = ""  # such as "regression", if it says that it is no classifier
    numbered_titles: tuple[tuple[int, str], ...] = ()  # as it declares them, such as in id2label
    class_numbers: tuple[int, ...] = ()  # by which a detector's boxes name its classes, if it declares any
    box_format: str = ""  # in which a detector returns its boxes
    tags: tuple[str, ...] = ()  # of a tagger, in the order of its outputs
    input_shape: Shape | None = None
    input_names: tuple[str, ...] = ()
    fields: tuple[str, ...] = ()  # the names of its inputs, if it has several
    feature_names: tuple[str, ...] = ()  # the titles of the columns that make up its one input
    takes_text: bool = False
    is_transformer: bool = False  # its configuration names attention heads
    takes_missing_values: bool = False
    preprocesses: bool = False  # it brings its own tokenizer or image processor
    rescales_pixels: bool = False  # its graph takes 0..255
    resize: int | None = None

    def __str__(self) -> str:
        if self.held:
            return self.held.name
        if self.server:
            return f"openai:{self.server.model_name}"
        if self.backend == "python" and self.function:
            return f"{self.location}::{self.function}"
        return f"hf:{self.hub}" if self.hub else str(self.location)

    @property
    def is_called(self) -> bool:
        """Whether it is a function or has `predict_proba`, so that nothing but its outputs can be seen."""
        return self.backend == "python" and self.kind in ("predict_proba", "function")

    @property
    def is_detector(self) -> bool:
        return self.task == Detection.name

    @property
    def has_regions(self) -> bool:
        """Whether it is run as a detector or a tagger, whose outputs are a ragged array."""
        return self.task in (Detection.name, Entities.name)

    @property
    def is_callers_object(self) -> bool:
        return self.held is not None and self.held.is_original

    @property
    def framework(self) -> str:
        """The back end that runs it. For a network that is a Python object, that is the object's own."""
        if self.backend == "python" and not self.is_called:
            return self.kind
        return self.backend

    @property
    def is_changed_by_half_precision(self) -> bool:
        """Whether it is a Keras object, whose layers keep half precision once they have been given it."""
        return self.backend == "python" and self.framework == "keras"

    @property
    def entailment_class(self) -> int | None:
        """The index of the class `entailment`, if it is a PyTorch model of natural language inference."""
        if not self.takes_text or self.framework != "transformers" or self.prompt:
            return None
        indexes = (index for index, name in enumerate(self.class_names) if name.lower().startswith("entail"))
        return next(indexes, None)

    @property
    def first_file_name(self) -> str:
        """The name, inside a local copy, of the file that is loaded. Any others are read through it."""
        name, _ = self.files[0]
        return name

    @property
    def all_files(self) -> list[File]:
        own_files = [file for _, file in self.files] + ([self.code] if self.code else [])
        return own_files + (self.base.all_files if self.base else [])


def _per_channel_shape(shape: Shape) -> tuple[int, ...]:
    """Return the shape in which one value for each channel broadcasts over rows of this shape."""
    return (-1, 1, 1) if channels_first(shape) else (-1,)


@dataclass(frozen=True)
class Preprocessing:
    """uint8 first becomes 0..1; then (x·scale − mean) / std, each one value or one per channel."""

    scale: tuple[float, ...] = (1.0,)
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)

    def check(self, shape: Shape) -> None:
        """Refuse values that are neither a single one nor one for each channel of rows of this shape."""
        channel_axis = 0 if channels_first(shape) else -1
        channels = shape[channel_axis] if shape else 1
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
        per_channel = _per_channel_shape(shape)
        scale, mean, std = (np.array(values, np.float32).reshape(per_channel) for values in astuple(self))
        return (rows * scale - mean) / std

    def coefficients(self, shape: Shape, are_bytes: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the factor and the offset for which stored rows · factor + offset are preprocessed."""
        scale, mean, std = np.broadcast_arrays(*astuple(self))
        factor = scale / std / (255 if are_bytes else 1)
        offset = -mean / std
        result_shape = () if scale.size == 1 else _per_channel_shape(shape)
        return factor.astype(np.float32).reshape(result_shape), offset.astype(np.float32).reshape(
            result_shape
        )

    def apply_to_batch(self, batch: np.ndarray, shape: Shape, integers: bool) -> np.ndarray:
        """Preprocess a batch.

        A model that takes `integers`, such as token ids, gets them unchanged by default.
        """
        if integers and self == Preprocessing():
            return batch if batch.dtype.kind in "iub" else batch.round()
        rows: np.ndarray = self(as_float_rows(batch), shape)
        return rows.round() if integers else rows


@dataclass(frozen=True)
class ModelSpec:
    """Everything that a worker needs in order to load a model and feed it."""

    file: ModelFile
    preprocessing: Preprocessing = Preprocessing()
    layers: tuple[str, ...] = ()  # whose neurons count; empty for the DeepGini paper's rule
    feature_layer: str | None = None
    row_shape: Shape | None = None  # for a model that does not declare its input
    batch_size: int | None = None
    resize: int | None = None  # the shorter side of an image, before the centre is cropped
    output: str | None = None  # of several
    is_shape_given: bool = False  # `row_shape` is the user's word, not just that of the pool
    is_encoder: bool = False  # it is run for its embeddings, and not to classify
    raw_rows: str = ""  # "arrays", "images", "texts" or "paths" for a model that gets its rows as they are
    hypotheses: tuple[str, ...] = ()  # one sentence for each class, to classify zero-shot
    loaded_files: LoadedFiles = ()  # that the model's code reads; known once the model is described
    precision: str = "full"  # or "half"; a cheap copy for screening may also be "int8"
    engine: str = NATIVE
    engine_versions: tuple[str, ...] = ()  # of ONNX Runtime and the converters, if they are used
    converted: Location | None = None  # the file of the converted model
    generation: str = ""  # changes when a check finds that what was cached of the model is out of date

    @property
    def native(self) -> "ModelSpec":
        """The same model in its own framework."""
        return replace(self, engine=NATIVE, engine_versions=(), converted=None)

    @property
    def runtime(self) -> str:
        """The library that holds the device's memory while the model runs."""
        framework = "onnx" if self.converted else self.file.framework
        return {"transformers": "torch", "onnx": ONNX_RUNTIME}.get(framework, framework)

    def __str__(self) -> str:
        return f"loading {self.file}"

    @cached_property
    def _settings(self) -> dict[str, Any]:
        """Every field that can change a shard. A new field is in the cache key unless it is listed here."""
        left_out = ["file", "batch_size", "layers", "feature_layer", "converted"]
        if not self.generation:  # so that the shards of releases without it keep their names
            left_out.append("generation")
        settings = {
            item.name: repr(getattr(self, item.name)) for item in fields(self) if item.name not in left_out
        }
        if self.file.has_regions:
            settings["regions"] = repr((self.file.task, self.file.box_format, self.file.tags))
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
    features: str | None = None  # where they are taken from
    has_head: bool = False  # the output follows from the features through one dense layer
    takes_images: bool = False
    rescales: bool = False
    has_dropout: bool = False  # that can be turned on
    takes_integers: bool = False
    note: str = ""  # for the user, such as which weights of a checkpoint were used

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ModelInfo":
        return replace(cls(**stored), input_shape=tuple(stored["input_shape"]))

    @property
    def counted_layers(self) -> list[str]:
        """The names of the layers whose outputs count as neurons."""
        return [layer["name"] for layer in self.layers if layer["counted"]]

    @property
    def neurons(self) -> list[int]:
        """The number of neurons in each counted layer."""
        return [layer["neurons"] for layer in self.layers if layer["counted"]]


class Model(ABC):
    """A loaded model with its preprocessing. It need not decode, batch or pad.

    The `batch` that its methods take is an array of rows, or what `stage` has made of one.
    """

    name: str
    input_shape: Shape
    fixed_batch: int | None = None
    preferred_batch: int | None = None
    pads_batches = True  # a short batch may be filled up with copies of a row
    has_half_weights = False  # so it rounds coarsely even in what is its full precision
    takes_raw_integers = False  # uint8 is not to become 0..1
    # Of a model that brings its own: from a Pillow image to a row, or from texts to tokens (see `Batcher`).
    preprocess: Callable[[Any], Any] | None = None
    tokenize: Callable[[list[list[str]]], tuple[list[np.ndarray], list[int]]] | None = None

    @abstractmethod
    def device(self) -> str:
        """Return the device that it really computes on, which a GPU granted by Ray does not prove."""

    @abstractmethod
    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        """Return its `ModelInfo`, and the `kernel` and `bias` of its last dense layer if it ends in one.

        `example` is a batch of real rows, for a model that would not accept made-up ones.
        """

    def cpu_batch_values(self) -> int:
        """Return how many input values a batch should have on a CPU."""
        return batch_sizes.CPU_VALUES

    def stage(self, batch: np.ndarray) -> Any:
        """Send a batch to the device. It may be called on another thread, while `forward` runs."""
        return batch

    @abstractmethod
    def forward(self, batch: Any, columns: frozenset[str]) -> Arrays:
        """Return a batch's `outputs` and, if they are among `columns`, its `activations` and `features`."""

    def forward_views(self, batch: Any) -> list[np.ndarray]:
        """Return the outputs for each view: the images shifted, blurred and mirrored.

        This makes the views on the host, which is slow.
        """
        images = batch.astype(np.float32) if self.takes_raw_integers else as_float_rows(batch)
        height_axis = 2 if channels_first(self.input_shape) else 1
        return [self.forward(view, frozenset())["outputs"] for view in views(images, height_axis)]

    def use_half_precision(self) -> None:
        raise NoHalfPrecision(
            f"{self.name}: distgini cannot change its precision. Leave out --precision half."
        )

    def export(self) -> Exported:
        """Export the network to ONNX, or raise `NotConvertible`."""
        raise NotConvertible("this kind of model has no converter")

    def forward_with_dropout(self, batch: Any, seed: int) -> np.ndarray:
        """Return the outputs under dropout masks that depend on the seed alone. It needs `has_dropout`."""
        raise NotImplementedError

    @abstractmethod
    def is_out_of_memory(self, error: Exception) -> bool:
        """Return whether a smaller batch could avoid this error."""


def as_float_rows(rows: np.ndarray) -> np.ndarray:
    """Convert rows to float32, with uint8 scaled to 0..1. Attacks and `Preprocessing` work on these."""
    return rows * np.float32(1 / 255) if rows.dtype == np.uint8 else rows.astype(np.float32, copy=False)
