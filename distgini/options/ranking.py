"""The options of a job that runs a model over a pool. Each class adds to the one before it."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from distgini.models import backends
from distgini.models.base import ModelFile, Preprocessing
from distgini.options.base import Options, option
from distgini.options.thresholds import as_option_text
from distgini.options.values import (
    COMMAS,
    Count,
    FilePath,
    Margin,
    Names,
    Number,
    Numbers,
    Paths,
    Positive,
    Titles,
    Whole,
    Word,
)
from distgini.tasks.catalogue import TASKS

MODEL_HELP = "The classifier: a model's file or Hugging Face folder, hf:OWNER/NAME, or FILE.py::NAME."
NO_CLASS = "N/A"  # in a detector's list of classes, a number that is not used
INPUTS_BESIDE_OUTPUTS = (
    "--probabilities takes the place of --model and --inputs, and so does --predictions. Give one or the "
    "other. To see the rows while labelling, pass them to `distgini label --inputs`. Only the predictions "
    "for --task detection or entities go with --inputs."
)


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
        None, "HOST:PORT", "A Ray cluster. Default: $RAY_ADDRESS, else this machine."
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
    input_shape: Annotated[tuple[Count, ...], COMMAS] = option(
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
        real_names = [name for name in names if name != NO_CLASS]
        if len(set(real_names)) < len(real_names):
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
    predictions: Paths = option(
        (), "PATH", "Another name for --probabilities. Saved boxes or tags may have --inputs beside them."
    )
    task: Annotated[Literal["single-label", "multi-label", "detection", "entities"], Word] | None = option(
        None,
        "NAME",
        "single-label, multi-label, detection or entities. Default: what the model or the file declares, "
        "else single-label.",
    )
    iou: Annotated[Number, Field(gt=0, le=1)] = option(
        0.5, "F", "The intersection over union from which a box matches a true object."
    )
    box_format: Annotated[Literal["auto", "xywh", "xyxy", "cxcywh", "yolo"], Word] = option(
        "auto",
        "NAME",
        "The four numbers of a predicted box: xywh, xyxy, cxcywh, or yolo for cxcywh relative to the image. "
        "Default: by the file's format, checked against the data.",
    )
    first_class: Annotated[Whole, Field(ge=0)] | None = option(
        None,
        "N",
        "The number by which predicted boxes name the first class. Default: checked against the data.",
    )
    types: Titles = option(
        (),
        "A=B,…",
        "For entities, how the labels' types map to the model's, as in person=PER,product=O. "
        "O leaves a type out.",
    )
    offsets: Annotated[Literal["auto", "characters", "utf-16", "utf-8", "inclusive"], Word] = option(
        "auto",
        "KIND",
        "For entities, what the offsets of the labels' spans count: characters, utf-16, utf-8, or inclusive "
        "for characters with the end inside the span. Default: checked against the texts.",
    )
    prompt: FilePath | None = option(
        None, "FILE", "A prompt with {text} in it, by which a language model chooses among --classes."
    )
    base_url: str | None = option(
        None, "URL", "The server of --model openai:NAME, such as http://localhost:8000/v1."
    )
    concurrency: Count = option(8, "N", "The most requests that the server of --base-url gets at a time.")
    check_answers: bool = option(
        False, "", "Ask that server again about a few rows, to check that their stored answers still hold."
    )
    output_columns: Titles = option(
        (), "A,B,…", "The columns of --probabilities, in the order of the classes; * matches any text."
    )
    prediction_column: str | None = option(
        None, "NAME", "The column of --probabilities that holds the class that was predicted, or none."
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
        0.1,
        "F",
        "The share of the queue that is drawn at random, to estimate the accuracy. "
        "Unless it is given, only adaptive and the labelling page draw.",
    )
    threshold: Annotated[str, BeforeValidator(as_option_text)] | None = option(
        None,
        "T|FILE",
        "The probability from which the second of two classes is predicted, or CLASS=T,… or a file with one "
        "for each class. Under multi-label or detection, one number serves every class. "
        "Default: the model's own.",
    )
    window: Count | None = option(None, "N", "Also estimate the accuracy of the last N batches of new rows.")
    trained_on: FilePath | None = option(
        None,
        "FILE|none",
        "The ids of the labelled rows that this model has learnt. It is remembered with it.",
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
    screen: bool = option(
        False, "", "Run a cheap copy of the model over the pool, and the model over the rows that matter."
    )
    thin: bool = option(False, "", "Leave near-duplicates out of the queue.")
    thin_distance: Positive = option(
        0.1, "F", "How near a duplicate is for --thin, relative to its features' length."
    )

    @model_validator(mode="before")
    @classmethod
    def _predictions_as_probabilities(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Move --predictions to --probabilities, so that the rest of the code knows only one name."""
        if not values.get("predictions"):
            return values
        if values.get("probabilities"):
            raise ValueError("--predictions is another name for --probabilities. Give one of them.")
        return values | {"probabilities": values["predictions"], "predictions": ()}

    @field_validator("budget")
    @classmethod
    def _count_or_share(cls, text: str) -> str:
        text = text.replace(" ", "")
        percent = re.fullmatch(r"(\d+\.?\d*|\.\d+)%", text, re.ASCII)
        is_share = percent is not None and 0 < float(percent[1]) <= 100
        is_count = re.fullmatch(r"0*[1-9]\d*", text, re.ASCII) is not None
        if not (is_share or is_count):
            raise ValueError("must be a number of rows such as 200, or a share of the pool such as 5%")
        return text

    @model_validator(mode="after")
    def _has_rows(self) -> Self:
        is_classifier = self.task is not None and not TASKS[self.task].has_regions
        if self.probabilities and (self.model or (self.inputs and is_classifier)):
            raise ValueError(INPUTS_BESIDE_OUTPUTS)
        if not (self.probabilities or (self.model and self.inputs)):
            raise ValueError("Give --model and --inputs, or saved outputs as --probabilities.")
        if (self.embeddings or self.output_columns) and not self.probabilities:
            raise ValueError("--embeddings and --output-columns go with --probabilities.")
        if self.prediction_column not in (None, "none"):
            if not self.probabilities:
                raise ValueError(
                    "--prediction-column goes with --probabilities. For a model, pass --threshold."
                )
            if self.threshold is not None:
                raise ValueError("--prediction-column and --threshold both say what is predicted. Give one.")
        if self.train_embeddings and not self.embeddings:
            raise ValueError("--train-embeddings needs --embeddings.")
        if self.embedder and not self.inputs:
            raise ValueError(
                "--embedder runs on --inputs. Beside --probabilities, pass its vectors as --embeddings."
            )
        return self

    @property
    def has_default_method(self) -> bool:
        """Whether neither --method nor --margin has chosen a method, so that the task does."""
        return not self.margin and "method" not in self.model_fields_set

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods to run. With a margin, one that draws a sample makes the queue."""
        if self.task and self.has_default_method:
            return (TASKS[self.task].default_method,)
        if not self.margin or self.method[0].lower() == "disagreement":
            return self.method
        others = self.method if "method" in self.model_fields_set else ()
        return "adaptive", *(name for name in others if name.lower() != "adaptive")

    @property
    def named_random_share(self) -> float | None:
        """The share that the user has given, which then holds for every method."""
        return self.random_share if "random_share" in self.model_fields_set else None

    def queue_length(self, rows: int) -> int:
        """Return the number of rows in the queue, for a pool of this many rows."""
        if self.budget.endswith("%"):
            return max(1, round(rows * float(self.budget[:-1]) / 100))
        return min(int(self.budget), rows)
