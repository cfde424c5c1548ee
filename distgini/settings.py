"""Every command's options, stated once: the command line, the settings file and Python all read these."""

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

from distgini.errors import InputError, suggestion


def _path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _several(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _commas(value: Any) -> Any:
    return tuple(part.strip() for part in value.split(",")) if isinstance(value, str) else _several(value)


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


REPEATS = BeforeValidator(_several)  # the option may be given several times
Word = BeforeValidator(_lower)
Path = Annotated[str, BeforeValidator(_path), Field(min_length=1)]
Paths = Annotated[tuple[Path, ...], REPEATS]
Names = Annotated[tuple[str, ...], REPEATS]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Count = Annotated[Whole, Field(ge=1)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Numbers = Annotated[tuple[Number, ...], BeforeValidator(_commas), Field(min_length=1)]
Percent = Annotated[float, BeforeValidator(_percent), Field(gt=0, le=100)]
Attacks = Annotated[
    tuple[Annotated[Literal["fgsm", "bim", "jsma", "cw"], Word], ...],
    REPEATS,
    AfterValidator(_distinct),
    Field(min_length=1),
]


def option(default: Any, metavar: str, about: str) -> Any:
    """A default of `...` makes the option required."""
    return Field(default, title=metavar, description=about)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        protected_namespaces=(),
        defer_build=True,
    )

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Checked settings, or an error that names the option. None stands for an option not given."""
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
            return f"There is no option {name!r}.{suggestion(name, cls.model_fields)}"
        if error["type"] == "missing":
            return f"{flag(name)} is missing: {cls.model_fields[name].description}"
        return f"{flag(name)} is {error['input']!r}: {reason[0].lower()}{reason[1:]}."

    def shared_with(self, other: type["Settings"]) -> dict[str, Any]:
        """The values that another command takes too."""
        return {name: value for name, value in self if name in other.model_fields}


class OnRay(Settings):
    workers: Count | None = option(
        None, "N", "Actors that run the model. Default: every GPU, else every core."
    )
    gpus_per_worker: Annotated[Number, Field(ge=0)] | None = option(
        None, "F", "1, a fraction, or 0 for the CPU. Default: 1 where there are GPUs."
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


class OfModel(Settings):
    model: Path | None = option(None, "PATH", "The classifier: .keras, .h5 or a SavedModel folder.")
    model_code: Path | None = option(None, "PATH", "A Python file that defines the model's custom classes.")
    trust: bool = option(False, "", "Let pickles and Lambda layers run code.")
    scale: Numbers = option((1.0,), "X[,X…]", "uint8 first becomes 0..1; then (x·scale − mean) / std.")
    mean: Numbers = option((0.0,), "X[,X…]", "One value, or one per channel.")
    std: Numbers = option((1.0,), "X[,X…]", "One value, or one per channel.")
    batch_size: Count | None = option(None, "N", "Rows per forward pass. Default: up to 256, by their size.")

    @field_validator("scale", "std")
    @classmethod
    def _not_zero(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        if 0 in values:
            raise ValueError("must not be 0")
        return values


class OfPool(OnRay, OfModel):
    inputs: Paths = option((), "PATH", "The pool: a file, folder, glob or URI.")
    out: Path = option(..., "PATH", "The folder for the results.")
    truth: Path | None = option(None, "PATH", "Every row's true class. Default: the pool's own labels.")
    classes: Annotated[tuple[Annotated[str, Field(min_length=1)], ...], BeforeValidator(_commas)] = option(
        (), "A,B,…", "Class names, in the order of the model's outputs."
    )
    outputs: Annotated[Literal["auto", "probabilities", "logits"], Word] = option(
        "auto", "KIND", "What the model gives: auto, probabilities or logits."
    )
    shard_rows: Count | None = option(None, "N", "The most rows in a shard.")
    seed: Whole = option(0, "N", "For ties and random choices.")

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


class OfRanking(OfPool):
    method: Annotated[Names, Field(min_length=1)] = option(("deepgini",), "NAME", "See `distgini methods`.")
    train: Paths = option((), "PATH", "Training rows, for the methods that need them.")
    train_labels: Path | None = option(None, "PATH", "Their classes, if the training files hold none.")
    labels: Paths = option((), "PATH", "Labels collected so far: id,label or a Label Studio export.")
    layer: Names = option((), "NAME", "A layer whose neurons count. See `distgini layers`.")
    features: str | None = option(None, "LAYER", "Take features from this layer's output.")
    approximate: bool = option(False, "", "Search neighbours approximately, for very large sets.")
    cam_memory: Positive = option(128, "MB", "Profiles larger than this are sharded over actors.")


class Prioritize(OfRanking):
    probabilities: Paths = option((), "PATH", "Saved outputs, in place of --model and --inputs.")
    budget: str = option("100", "N|P%", "Rows in queue.csv and the report.")
    random_share: Annotated[Number, Field(ge=0, le=1)] = option(0.1, "F", "Of adaptive's queue.")
    thin: bool = option(False, "", "Leave near-duplicates out of the queue.")
    thin_distance: Positive = option(0.1, "F", "How near, relative to the length of the rows' features.")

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
        return self

    def budget_of(self, rows: int) -> int:
        if self.budget.endswith("%"):
            return max(1, round(rows * float(self.budget[:-1]) / 100))
        return min(int(self.budget), rows)


class Nightly(Prioritize):
    keep: Count = option(7, "N", "How many runs stay in the workspace.")
    prometheus: Path | None = option(None, "PATH", "Also write the night's figures to this text file.")


class Attack(OfPool):
    attack: Attacks = option(("fgsm", "bim", "jsma", "cw"), "NAME", "fgsm, bim, jsma or cw.")
    epsilon: Positive | None = option(
        None, "E", "A fixed L∞ size for fgsm and bim. Default: the least that fools."
    )
    steps: Count = option(10, "N", "BIM's steps at a fixed --epsilon.")
    bounds: Numbers = option((0.0, 1.0), "LOW,HIGH", "The range of valid values; uint8 pixels count as 0..1.")

    @model_validator(mode="after")
    def _sensible(self) -> Self:
        if len(self.bounds) != 2 or self.bounds[0] >= self.bounds[1]:
            raise ValueError("--bounds takes two numbers, the lower first, such as 0,255.")
        if self.epsilon and not {"fgsm", "bim"} & set(self.attack):
            raise ValueError("--epsilon applies to fgsm and bim only: jsma and cw seek the least change.")
        return self


class OfSweep(Settings):
    prefix: Annotated[tuple[Percent, ...], REPEATS, AfterValidator(_distinct), Field(min_length=1)] = option(
        tuple(map(float, range(1, 11))), "P%", "A share of the ranking to train on."
    )
    seeds: Count = option(1, "N", "Trials for each method and prefix, with seeds from --seed up.")


class Retrain(OfSweep, OfRanking):
    method: Annotated[Names, Field(min_length=1)] = option(
        ("deepgini", "random"), "NAME", "See `distgini methods`."
    )
    train: Annotated[Paths, Field(min_length=1)] = option(
        ..., "PATH", "The rows that the model was trained on."
    )
    clean: Paths = option((), "PATH", "Labelled clean rows, on which forgetting shows.")
    epochs: Count = option(10, "N", "Per trial.")
    train_batch_size: Count = option(128, "N", "Rows per training step.")
    learning_rate: Positive = option(0.001, "F", "Adam's.")
    split: Annotated[Literal["source", "row"], Word] = option(
        "source", "BY", "source keeps an image's variants on one side of T and V; row does not."
    )


class OfSubject(Settings):
    dataset: Annotated[
        Literal["mnist", "fashion-mnist", "cifar10", "svhn", "svhn-extra", "mnist-5k"], Word
    ] = option(..., "NAME", "mnist, fashion-mnist, cifar10, svhn, svhn-extra or mnist-5k.")
    architecture: Annotated[Literal["lenet1", "lenet5", "resnet20", "vgg16"], Word] = option(
        ..., "NAME", "lenet1, lenet5, resnet20 or vgg16."
    )
    data: Path | None = option(None, "PATH", "A folder of the official files. Default: download them once.")
    mirror: str | None = option(None, "URL", "Download from here instead of the official site.")
    epochs: Count = option(10, "N", "Of training.")
    seed: Whole = option(0, "N", "For weights, ties and random choices.")

    @field_validator("dataset", "architecture", mode="before")
    @classmethod
    def _as_the_paper_spells_it(cls, name: Any) -> Any:
        if not isinstance(name, str):
            return name
        name = re.sub(r"(lenet|resnet|vgg|cifar)[-_]", r"\1", name.lower()).replace("_", "-")
        return "fashion-mnist" if name == "fashion" else name


class Train(OfSubject):
    out: Path = option(..., "PATH", "The .keras file to write.")


class Reproduce(OnRay, OfSweep, OfSubject):
    out: Path = option(..., "PATH", "The folder for the results.")
    model: Path | None = option(None, "PATH", "Use this trained model instead of training one.")
    attack: Attacks = option(("fgsm", "bim", "jsma", "cw"), "NAME", "fgsm, bim, jsma or cw.")
    retrain_method: Annotated[Names, Field(min_length=1)] = option(
        (
            *(
                "deepgini",
                "nac-0.75-ctm",
                "nac-0.75-cam",
                "nbc-0-ctm",
                "nbc-0-cam",
                "snac-0-ctm",
                "snac-0-cam",
            ),
            *("lsc-1000-100-cam", "dsc-1000-2-cam", "tknc-1-cam"),
        ),
        "NAME",
        "A method of the sweep; random is always among them.",
    )
    retrain_epochs: Count = option(10, "N", "Per trial of the sweep.")


class Export(Settings):
    run: Path = option(..., "PATH", "A run folder, or a nightly workspace.")
    out: Path = option(..., "PATH", "The folder for the images and their table or tasks.")
    format: Annotated[Literal["images", "label-studio"], Word] = option(
        "images", "NAME", "images or label-studio."
    )
    document_root: Path | None = option(
        None, "PATH", "Label Studio's local files root. Default: above --out."
    )
    inputs: Paths = option((), "PATH", "The pool, if it has moved since the run.")
    trust: bool = option(False, "", "Let pickles run code.")


class Layers(OfModel):
    model: Path = option(..., "PATH", "The classifier: .keras, .h5 or a SavedModel folder.")
    layer: Names = option((), "NAME", "A layer whose neurons count.")
    inputs: Paths = option((), "PATH", "Rows, for a model that does not declare its input's shape.")


class Demo(OnRay):
    out: Path = option("demo", "PATH", "The folder for the model and the run.")
