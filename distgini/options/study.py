"""The options of the paper's experiments: a subject, its attacks and its retraining.

The paper is DeepGini (Feng et al., ISSTA 2020). A *subject* is a data set with an architecture. Retraining
splits the pool into T, which is ranked and trained on, and V, which validates. A *sweep* has a *trial* for
each method, seed and *prefix*, which is a share of the ranking of T.
"""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from distgini.options.base import Options, option
from distgini.options.ranking import PoolOptions, RankingOptions, RayOptions
from distgini.options.values import (
    DISTINCT,
    REPEATS,
    Attacks,
    Count,
    FilePath,
    Names,
    Numbers,
    Paths,
    Percent,
    Positive,
    Whole,
    Word,
)
from distgini.study import datasets
from distgini.study.subjects import Subject

# Coverage criteria with their parameters. ctm ranks by a row's total coverage, and cam by what it adds.
_SWEPT = ("deepgini", "nac-0.75-ctm", "nac-0.75-cam", "nbc-0-ctm", "nbc-0-cam", "snac-0-ctm", "snac-0-cam")
_SWEPT_BY_CAM_ALONE = ("lsc-1000-100-cam", "dsc-1000-2-cam", "tknc-1-cam")


class SweepOptions(Options):
    prefix: Annotated[tuple[Percent, ...], REPEATS, DISTINCT, Field(min_length=1)] = option(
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


class AttackOptions(PoolOptions):
    attack: Attacks = option(("fgsm", "bim", "jsma", "cw"), "NAME", "fgsm, bim, jsma or cw.")
    epsilon: Positive | None = option(
        None, "E", "A fixed L∞ size for fgsm and bim. Default: the least that fools."
    )
    steps: Count = option(10, "N", "BIM's steps at a fixed --epsilon.")
    bounds: Numbers = option((0.0, 1.0), "LOW,HIGH", "The range of valid values; uint8 pixels count as 0..1.")

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if len(self.bounds) != 2 or self.bounds[0] >= self.bounds[1]:
            raise ValueError("--bounds takes two numbers, the lower first, such as 0,255.")
        if self.epsilon and not {"fgsm", "bim"} & set(self.attack):
            raise ValueError("--epsilon applies to fgsm and bim only: jsma and cw seek the least change.")
        return self


class RetrainOptions(SweepOptions, RankingOptions):
    method: Annotated[Names, Field(min_length=1)] = option(
        ("deepgini", "random"), "NAME", "How to rank; see `distgini methods`."
    )
    train: Annotated[Paths, Field(min_length=1)] = option(
        ..., "PATH", "The rows that the model was trained on."
    )
    clean: Paths = option((), "PATH", "Labelled clean rows, on which forgetting shows.")
    epochs: Count = option(10, "N", "Epochs for each trial, or for each round.")
    train_batch_size: Count = option(128, "N", "Rows per training step.")
    learning_rate: Positive = option(0.001, "F", "The optimiser's learning rate.")
    optimizer: Annotated[Literal["adam", "sgd"], Word] = option(
        "adam", "NAME", "adam, or sgd with Nesterov momentum 0.9."
    )
    best_epoch: bool = option(False, "", "Keep the epoch that is best on V, not the last.")
    train_on_sample: bool = option(False, "", "Also train on the random sample among the --labels.")
    rounds: bool = option(False, "", "Make each --prefix a round: rank again, add rows, and train on.")
    selection: Annotated[Literal["add", "replace", "fixed"], Word] = option(
        "add",
        "HOW",
        "A round's rows: add to the earlier ones, replace them, or keep the first ranking fixed.",
    )
    split: Annotated[Literal["source", "row", "none"], Word] = option(
        "source",
        "BY",
        "source keeps an image's variants on one side of T and V; row does not; none makes both the pool.",
    )

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.rounds and self.labels:
            raise ValueError(
                "--rounds chooses which rows to add, but --labels adds those labelled. Give one."
            )
        if self.selection != "add" and not self.rounds:
            raise ValueError("--selection applies to --rounds only.")
        return self


class ReproduceOptions(RayOptions, SweepOptions, SubjectOptions):
    out: FilePath = option(..., "PATH", "The folder for the results.")
    model: FilePath | None = option(None, "PATH", "Use this trained model instead of training one.")
    attack: Attacks = option(("fgsm", "bim", "jsma", "cw"), "NAME", "fgsm, bim, jsma or cw.")
    retrain_method: Annotated[Names, Field(min_length=1)] = option(
        _SWEPT + _SWEPT_BY_CAM_ALONE, "NAME", "A method of the sweep; random is always among them."
    )
    retrain_epochs: Count = option(10, "N", "Epochs for each trial or round of the sweep.")
    protocol: Annotated[Literal["paper", "rounds", "authors"], Word] = option(
        "paper",
        "NAME",
        "Retrain as the paper's text says, in rounds on held-out rows, or as the authors' script does.",
    )
