"""The groups of options that commands share, for the command line, the settings file and Python alike."""

import os
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from distgini.core.errors import InputError, did_you_mean
from distgini.models import backends
from distgini.models.base import ModelFile, Preprocessing
from distgini.study import datasets
from distgini.study.subjects import Subject


def _path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_tuple(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _split_at_commas(value: Any) -> Any:
    return tuple(part.strip() for part in value.split(",")) if isinstance(value, str) else _as_tuple(value)


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _percent(value: Any) -> Any:
    return value.strip().removesuffix("%") if isinstance(value, str) else _not_boolean(value)


def _distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(values))


REPEATS = BeforeValidator(_as_tuple)  # the option may be given several times
Word = BeforeValidator(_lower)
FilePath = Annotated[str, BeforeValidator(_path), Field(min_length=1)]
Paths = Annotated[tuple[FilePath, ...], REPEATS]
Names = Annotated[tuple[str, ...], REPEATS]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Count = Annotated[Whole, Field(ge=1)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Numbers = Annotated[tuple[Number, ...], BeforeValidator(_split_at_commas), Field(min_length=1)]
Percent = Annotated[float, BeforeValidator(_percent), Field(gt=0, le=100)]
Margin = Annotated[float, BeforeValidator(_percent), Field(gt=0, lt=50)]
Attacks = Annotated[
    tuple[Annotated[Literal["fgsm", "bim", "jsma", "cw"], Word], ...],
    REPEATS,
    AfterValidator(_distinct),
    Field(min_length=1),
]


def option(default: Any, metavar: str, description: str) -> Any:
    """Declare an option. A default of `...` makes it required."""
    return Field(default, title=metavar, description=description)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


MODEL_HELP = "The classifier: a model's file or Hugging Face folder, hf:OWNER/NAME, or FILE.py::NAME."
Titles = Annotated[tuple[Annotated[str, Field(min_length=1)], ...], BeforeValidator(_split_at_commas)]


class Options(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        protected_namespaces=(),
        defer_build=True,
    )

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> Self:
        """Check the values, or raise an error that names the option. None stands for an option not given."""
        try:
            return cls(**{name: value for name, value in values.items() if value is not None})
        except ValidationError as invalid:
            errors = sorted(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
            raise InputError(cls._explain(errors[0])) from None

    @classmethod
    def _explain(cls, error: Mapping[str, Any]) -> str:
        reason = re.sub("^Input should", "must", error["msg"].removeprefix("Value error, "))
        if not error["loc"]:
            return reason
        name = str(error["loc"][0])
        if error["type"] == "extra_forbidden":
            return f"There is no option {name!r}.{did_you_mean(name, cls.model_fields)}"
        if error["type"] == "missing":
            return f"{flag(name)} is missing: {cls.model_fields[name].description}"
        return f"{flag(name)} is {error['input']!r}: {reason[0].lower()}{reason[1:]}."

    def shared_with(self, other: type["Options"]) -> dict[str, Any]:
        """Return the values of those options that another command takes too."""
        return {name: value for name, value in self if name in other.model_fields}

    def given_to(self, other: type["Options"]) -> dict[str, Any]:
        """Like `shared_with`, but without a --scale that was not given, which lets the model decide."""
        values = self.shared_with(other)
        return values if "scale" in self.model_fields_set else values | {"scale": None}


class RayOptions(Options):
    workers: Count | None = option(
        None, "N", "Actors that run the model. Default: every GPU, else every core."
    )
    gpus_per_worker: Annotated[Number, Field(ge=0)] | None = option(
        None, "F", "GPUs for each actor: 1, a fraction, or 0 for the CPU. Default: 1 where there are GPUs."
    )
    cpus_per_worker: Annotated[Whole, Field(ge=0)] | None = option(
        None,
        "N",
        "Cores beside each GPU worker, to decode its inputs. Default: its share of the node, up to 8.",
    )
    address: str | None = option(
        None, "HOST:PORT", "A Ray cluster. Default: $RAY_ADDRESS, else an embedded Ray."
    )
    wait: Positive = option(600, "SECONDS", "How long to wait for a GPU or a core before giving up.")

    @field_validator("gpus_per_worker")
    @classmethod
    def _at_most_one(cls, value: float | None) -> float | None:
        if value and not 0.01 <= value <= 1:
            raise ValueError("must be 0, or from 0.01 to 1, since a worker uses one GPU")
        return value


class ModelOptions(Options):
    model: FilePath | None = option(None, "PATH", MODEL_HELP)
    model_code: FilePath | None = option(
        None, "PATH", "A Python file of custom classes; FILE::FUNCTION builds the module for PyTorch weights."
    )
    trust: bool = option(
        False, "", "Let a file run code: pickles, Lambda layers, .pt2, TorchScript, remote code."
    )
    scale: Numbers = option((1.0,), "X[,X…]", "uint8 first becomes 0..1; then (x·scale − mean) / std.")
    mean: Numbers = option((0.0,), "X[,X…]", "Subtracted from the inputs: one value, or one per channel.")
    std: Numbers = option((1.0,), "X[,X…]", "Divides the inputs: one value, or one per channel.")
    resize: Count | None = option(
        None, "N", "Scale an image's shorter side to N and crop the centre. Default: squash it."
    )
    input_shape: Annotated[tuple[Count, ...], BeforeValidator(_split_at_commas)] = option(
        (), "C,H,W", "The shape of a row, for a model that does not declare it."
    )
    model_output: str | None = option(None, "NAME", "The classifier's output, for a model that has several.")
    batch_size: Count | None = option(None, "N", "Rows per forward pass. Default: up to 256, by their size.")

    @field_validator("scale", "std")
    @classmethod
    def _not_zero(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        if 0 in values:
            raise ValueError("must not be 0")
        return values

    @property
    def has_preprocessing(self) -> bool:
        is_scaled = Preprocessing(self.scale, self.mean, self.std) != Preprocessing()
        return bool(is_scaled or self.resize or self.input_shape)

    def model_file(self) -> ModelFile:
        assert self.model
        return backends.inspect(self.model, self.model_code, self.trust)


class PoolOptions(RayOptions, ModelOptions):
    inputs: Paths = option((), "PATH", "The pool: a file, folder, glob or URI.")
    out: FilePath = option(..., "PATH", "The folder for the results.")
    truth: FilePath | None = option(None, "PATH", "Every row's true class. Default: the pool's own labels.")
    id_column: str | None = option(None, "NAME", "The column of ids in each file that has it, or none.")
    label_column: str | None = option(None, "NAME", "The column of labels in each file that has it, or none.")
    text_column: Annotated[Names, Field(max_length=2)] = option(
        (), "NAME", "The column of texts, by default `text`; twice for pairs."
    )
    classes: Titles = option((), "A,B,…", "Class names, in the order of the model's outputs.")
    hypothesis_template: str | None = option(
        None, "TEXT", "To classify zero-shot with a model of entailment. Default: 'This example is {}.'"
    )
    outputs: Annotated[Literal["auto", "probabilities", "logits"], Word] = option(
        "auto", "KIND", "What the model gives: auto, probabilities or logits."
    )
    shard_rows: Count | None = option(None, "N", "The most rows in a shard.")
    seed: Whole = option(0, "N", "The seed for ties and random choices.")

    @field_validator("classes")
    @classmethod
    def _each_once(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(names)) < len(names):
            raise ValueError("must name each class once")
        return names

    @model_validator(mode="after")
    def _has_rows(self) -> Self:
        if not (self.model and self.inputs):
            raise ValueError("Give --model and --inputs.")
        return self


class RankingOptions(PoolOptions):
    method: Annotated[Names, Field(min_length=1)] = option(
        ("deepgini",), "NAME", "How to rank; see `distgini methods`."
    )
    train: Paths = option((), "PATH", "Training rows, for the methods that need them.")
    train_labels: FilePath | None = option(
        None, "PATH", "The classes of the --train rows, if their files hold none."
    )
    labels: Paths = option(
        (), "PATH", "Labels beside those from the page: an id,label table or a Label Studio export."
    )
    layer: Names = option((), "NAME", "A layer whose neurons count. See `distgini layers`.")
    features: str | None = option(None, "LAYER", "Take features from this layer's output.")
    approximate: bool | None = option(
        None, "", "Search neighbours approximately. Default: in a pool of over 50,000 rows."
    )
    cam_memory: Positive = option(128, "MB", "Coverage profiles larger than this are sharded over actors.")


class QueueOptions(RankingOptions):
    probabilities: Paths = option((), "PATH", "Saved outputs, in place of --model and --inputs.")
    output_columns: Titles = option(
        (), "A,B,…", "The columns of --probabilities, in the order of the classes; * matches any text."
    )
    embeddings: Paths = option((), "PATH", "Saved features of the same rows, beside --probabilities.")
    train_embeddings: Paths = option((), "PATH", "Saved features of the training rows.")
    second_opinion: Paths = option(
        (), "PATH", "Another classifier, its saved outputs, or a TOML file of its options."
    )
    embedder: FilePath | None = option(
        None, "PATH", "A pretrained encoder, such as hf:facebook/dinov2-small."
    )
    metadata: Paths = option((), "PATH", "A table of ids and further columns, such as camera or customer.")
    budget: str = option("100", "N|P%", "Rows in queue.csv and the report.")
    random_share: Annotated[Number, Field(ge=0, le=1)] = option(
        0.1, "F", "The share of adaptive's queue that is drawn at random, to estimate the accuracy."
    )
    margin: Margin | None = option(
        None,
        "POINTS",
        "Queue the random rows that tell the accuracy to ± this many points soonest, such as 3.",
    )
    engine: Annotated[Literal["auto", "native", "onnxruntime"], Word] = option(
        "auto", "NAME", "What runs the model: auto, native (its own framework) or onnxruntime."
    )
    precision: Annotated[Literal["full", "half"], Word] = option(
        "full", "NAME", "full, or half for a GPU or a CPU with bfloat16."
    )
    thin: bool = option(False, "", "Leave near-duplicates out of the queue.")
    thin_distance: Positive = option(
        0.1, "F", "How near a duplicate is for --thin, relative to its features' length."
    )

    @field_validator("budget")
    @classmethod
    def _count_or_share(cls, text: str) -> str:
        text = text.replace(" ", "")
        share = re.fullmatch(r"(\d+\.?\d*|\.\d+)%", text, re.ASCII)
        if not (0 < float(share[1]) <= 100 if share else re.fullmatch(r"0*[1-9]\d*", text, re.ASCII)):
            raise ValueError("must be a number of rows such as 200, or a share of the pool such as 5%")
        return text

    @model_validator(mode="after")
    def _has_rows(self) -> Self:
        if self.probabilities and (self.model or self.inputs):
            raise ValueError(
                "--probabilities takes the place of --model and --inputs. Give one or the other."
            )
        if not (self.probabilities or (self.model and self.inputs)):
            raise ValueError("Give --model and --inputs, or saved outputs as --probabilities.")
        if (self.embeddings or self.output_columns) and not self.probabilities:
            raise ValueError("--embeddings and --output-columns go with --probabilities.")
        if self.train_embeddings and not self.embeddings:
            raise ValueError("--train-embeddings needs --embeddings.")
        if self.embedder and not self.inputs:
            raise ValueError(
                "--embedder runs on --inputs. Beside --probabilities, pass its vectors as --embeddings."
            )
        return self

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods to run. With a margin, one that draws a sample makes the queue."""
        if not self.margin or self.method[0].lower() == "disagreement":
            return self.method
        others = self.method if "method" in self.model_fields_set else ()
        return "adaptive", *(name for name in others if name.lower() != "adaptive")

    def queue_length(self, rows: int) -> int:
        """Return the number of rows in the queue, for a pool of this many rows."""
        if self.budget.endswith("%"):
            return max(1, round(rows * float(self.budget[:-1]) / 100))
        return min(int(self.budget), rows)


class StoredRunOptions(Options):
    run: FilePath = option(..., "PATH", "A run folder, or a nightly workspace.")
    inputs: Paths = option((), "PATH", "The pool, if it has moved or the run ranked saved outputs.")
    text_column: Annotated[Names, Field(max_length=2)] = option(
        (), "NAME", "The column of --inputs to show beside saved outputs; twice for pairs."
    )
    trust: bool = option(False, "", "Let pickles run code.")


class SweepOptions(Options):
    prefix: Annotated[tuple[Percent, ...], REPEATS, AfterValidator(_distinct), Field(min_length=1)] = option(
        tuple(map(float, range(1, 11))), "P%", "A share of the ranking to train on."
    )
    seeds: Count = option(1, "N", "Trials for each method and prefix, with seeds from --seed up.")


class SubjectOptions(Options):
    dataset: Annotated[
        Literal["mnist", "fashion-mnist", "cifar10", "svhn", "svhn-extra", "mnist-5k"], Word
    ] = option(..., "NAME", "mnist, fashion-mnist, cifar10, svhn, svhn-extra or mnist-5k.")
    architecture: Annotated[Literal["lenet1", "lenet5", "resnet20", "vgg16"], Word] = option(
        ..., "NAME", "lenet1, lenet5, resnet20 or vgg16."
    )
    data: FilePath | None = option(
        None, "PATH", "A folder of the official files. Default: download them once."
    )
    mirror: str | None = option(None, "URL", "Download from here instead of the official site.")
    epochs: Count = option(10, "N", "Epochs of training.")
    seed: Whole = option(0, "N", "The seed for weights, ties and random choices.")

    @field_validator("dataset", "architecture", mode="before")
    @classmethod
    def _as_the_paper_spells_it(cls, name: Any) -> Any:
        if not isinstance(name, str):
            return name
        name = re.sub(r"(lenet|resnet|vgg|cifar)[-_]", r"\1", name.lower()).replace("_", "-")
        return "fashion-mnist" if name == "fashion" else name

    def subject(self) -> Subject:
        return Subject(
            self.architecture, datasets.locate(self.dataset, self.data, self.mirror), self.epochs, self.seed
        )
