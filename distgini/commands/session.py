"""What a command reads, opened and checked before Ray starts, and then worked out as it is asked for."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from distgini.algorithms import neighbours
from distgini.algorithms.outputs import class_count
from distgini.commands.options import PoolOptions, QueueOptions
from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.types import FEATURES, VIEWS, Runner
from distgini.data import arrays, labels, reshape
from distgini.data.dataset import Dataset
from distgini.data.labels import Labels
from distgini.execution.local import LocalRunner
from distgini.execution.runner import RayRunner
from distgini.methods.base import MethodOptions
from distgini.methods.catalogue import FAISS, TRAIN, Method
from distgini.models.base import ModelSpec
from distgini.pipeline import description, inference, scoring
from distgini.pipeline.columns import Columns, from_files
from distgini.pipeline.description import DescribedModel
from distgini.pipeline.inference import InferenceStats
from distgini.pipeline.ranking import Ranker
from distgini.storage.folder import Folder, provenance


def _check_needs(method: Method, has_model: bool, has_train: bool) -> None:
    needs = method.entry.needs
    if needs and not has_model:
        raise InputError(
            f"{method.name} needs the model's {needs[0]}. Give --model and --inputs, not --probabilities."
        )
    if TRAIN in needs and not has_train:
        raise InputError(f"{method.name} needs training rows. Pass them as --train.")
    if FAISS in needs:
        neighbours.require(method.name)


class Session:
    """Turns options into the few values that each stage takes. Each property is worked out once."""

    def __init__(
        self, options: PoolOptions, folder: Folder, methods: Sequence[Method] = (), trains: bool = False
    ) -> None:
        self._options, self.folder, self.methods = options, folder, methods
        self.options = given = QueueOptions.of(options.shared_with(QueueOptions))
        for method in methods:
            _check_needs(method, bool(given.model), bool(given.train))
        if given.thin and not given.model:
            raise InputError(
                "--thin compares the rows' features. Give --model and --inputs, not --probabilities."
            )
        self.pool = Dataset(
            given.probabilities or given.inputs, given.trust, outputs=bool(given.probabilities)
        )
        self.datasets = [self.pool]
        self._wanted = {need for method in methods for need in method.entry.needs + method.entry.uses}
        wants_train = trains or (TRAIN in self._wanted and given.model)
        self.train = self.open(given.train) if given.train and wants_train else None
        self._truth = labels.read_complete(given.truth, self.pool, given.trust)
        self._train_labels = (
            labels.read_complete(given.train_labels, self.train, given.trust) if self.train else None
        )
        self._collected = labels.read_collected(given.labels, given.trust)
        self.labels_must_match = True  # labels that match no row at all are taken for a mistake
        self.inference = InferenceStats()

    def open(self, paths: Sequence[str]) -> Dataset:
        """More rows for the same model."""
        self.datasets.append(Dataset(paths, self.options.trust))
        return self.datasets[-1]

    @cached_property
    def spec(self) -> ModelSpec:
        return self.options.model_spec(self.datasets, self.options.layer, self.options.features)

    @contextmanager
    def running(self, planned: Sequence[str]) -> Iterator[Path]:
        """Hold the output folder and Ray. Yields the folder in which to stage the results."""
        given = self.options
        files = self.spec.file.all_files if given.model else []
        files += [file for rows in self.datasets for file in rows.files]
        self.ray = RayRunner(
            self.folder, files, given.address, given.workers, given.gpus_per_worker, given.wait
        )
        self.runner: Runner = self.ray if given.model else LocalRunner()
        try:
            with self.folder.claimed(planned), self.ray, self.folder.staging() as stage:
                yield stage
        except InputError:
            self.check_unchanged()  # a file that is being rewritten looks like a damaged one
            raise
        finally:
            arrays.close_all()

    def check_unchanged(self) -> None:
        for rows in self.datasets:
            rows.check_unchanged()

    @cached_property
    def model(self) -> DescribedModel:
        model = description.describe(self.spec, self.ray, self.folder.cache, sum(map(len, self.datasets)))
        for rows in self.datasets:
            reshape.check_fits(rows, model.info.input_shape)
        return model

    @cached_property
    def labels(self) -> Labels:
        width = self.model.info.width if self.options.model else self.columns.width
        classes = labels.classes_of(self.pool, class_count(width), self.options.classes)
        return Labels(
            classes,
            truth=labels.of(self.pool, self._truth, classes),
            collected=labels.collected(self.pool, self._collected, classes, self.labels_must_match),
            train=labels.of(self.train, self._train_labels, classes) if self.train else None,
        )

    def _infer(self, rows: Dataset, role: str, names: frozenset[str]) -> tuple[Columns, InferenceStats]:
        return inference.infer(
            rows, role, self.model, names, self.ray, self.folder.cache, self.options.shard_rows
        )

    @cached_property
    def columns(self) -> Columns:
        if not self.options.model:
            return from_files(self.pool, self.options.shard_rows)
        needs = [(method.name, need) for method in self.methods for need in method.entry.needs]
        if self.options.thin:
            needs.append(("--thin", FEATURES))
        columns, self.inference = self._infer(
            self.pool, "pool", description.columns_for(self.model, needs, self._wanted)
        )
        description.warn_of_scale(self.model, self.inference.highest)
        return columns

    @cached_property
    def train_columns(self) -> Columns | None:
        compared = self.columns.names - {VIEWS}
        if not (self.train and TRAIN in self._wanted and compared):
            return None
        columns, _ = self._infer(self.train, "training rows", compared)
        scoring.are_logits(columns, self.runner, "logits")  # only to refuse what is not finite
        return columns

    @cached_property
    def logits(self) -> bool:
        logits = scoring.are_logits(self.columns, self.runner, self.options.outputs)
        if logits and self.options.outputs == "auto":
            console.say("The outputs are taken as logits, since they do not lie between 0 and 1.")
        return logits

    def ranker(self, seed: int, only: np.ndarray | None = None, budget: int | None = None) -> Ranker:
        """For the whole pool, or for the rows that a mask keeps. Bad labels are refused before inference."""
        given, known = self.options, self.labels
        pool, train = self.columns if only is None else self.columns.only(only), self.train_columns
        options = MethodOptions(
            given.approximate,
            int(given.cam_memory * 2**20),
            budget or given.budget_of(len(pool)),
            given.random_share,
        )
        inputs = scoring.method_input(pool, train, known, self.logits, self.runner, seed, options)
        return self.ray.enter_context(closing(Ranker(pool, known, inputs)))

    def provenance(self) -> dict[str, Any]:
        """How the command's summary begins."""
        if any(worker["gpu"] and worker["device"] == "CPU" for worker in self.ray.devices):
            console.warn(
                "Ray gave a worker a GPU that the model's framework cannot use, so it ran on the CPU."
            )
        return provenance(self._options.model_dump(mode="json"), self.ray.devices)
