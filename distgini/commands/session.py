"""A command's inputs, worked out as far as they are asked for: model, columns, labels and ranker."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from distgini.algorithms import neighbours
from distgini.algorithms.outputs import class_count
from distgini.commands import opinions
from distgini.commands.inputs import Inputs
from distgini.commands.opinions import Opinion
from distgini.commands.options import PoolOptions, QueueOptions
from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.threads import cores
from distgini.core.types import ACTIVATIONS, DROPOUT, EMBEDDINGS, FEATURES, OPINIONS, UNKNOWN, Runner
from distgini.data import arrays, reshape
from distgini.data.dataset import Dataset
from distgini.data.labels import Labels
from distgini.execution.local import LocalRunner
from distgini.execution.resources import Request
from distgini.execution.runner import RayRunner
from distgini.methods.base import MethodOptions
from distgini.methods.catalogue import FAISS, HEAD, TRAIN, Method
from distgini.models import backends
from distgini.models.base import ModelSpec
from distgini.pipeline import checks, description, inference, joining, scoring
from distgini.pipeline.columns import Columns, from_files
from distgini.pipeline.description import DescribedModel
from distgini.pipeline.inference import InferenceStats
from distgini.pipeline.joining import Take
from distgini.pipeline.ranking import Ranker
from distgini.storage.folder import Folder, provenance


def _check_needs(method: Method, given: QueueOptions) -> None:
    needs = method.entry.needs
    if OPINIONS in needs and not given.second_opinion:
        raise InputError(
            f"{method.name} needs another classifier. Pass it, or its saved outputs, as --second-opinion."
        )
    for need in () if given.model else needs:
        if need in (ACTIVATIONS, HEAD, DROPOUT) or (need == FEATURES and not given.embeddings):
            saved = ", or saved features as --embeddings" if HEAD not in needs and need == FEATURES else ""
            raise InputError(
                f"{method.name} needs the model's {need}. Give --model and --inputs, not "
                f"--probabilities{saved}."
            )
    if TRAIN in needs and not (given.train if given.model else given.train_embeddings):
        raise InputError(
            f"{method.name} needs training rows. Pass them as "
            f"{'--train' if given.model else '--train-embeddings'}."
        )
    if FAISS in needs:
        neighbours.require(method.name)


class Session(Inputs):
    """Turns options into the few values that each stage takes. Each property is worked out once."""

    def __init__(
        self, options: PoolOptions, folder: Folder, methods: Sequence[Method] = (), trains: bool = False
    ) -> None:
        self._options, self.folder, self.methods = options, folder, methods
        given = QueueOptions.of(options.shared_with(QueueOptions))
        for method in methods:
            _check_needs(method, given)
        if given.thin and not (given.model or given.embeddings):
            raise InputError(
                "--thin compares the rows' features. Give --model and --inputs, or --embeddings."
            )
        self._wanted = {need for method in methods for need in method.entry.needs + method.entry.uses}
        self.last_run = folder.latest()
        super().__init__(given, self.last_run, trains or TRAIN in self._wanted)
        self._opinions = [opinions.second_opinion(path, self) for path in dict.fromkeys(given.second_opinion)]
        self._embedder = opinions.embedder(given.embedder, self) if given.embedder else None
        if (self._embedder and EMBEDDINGS not in self._wanted) or (
            self._opinions and OPINIONS not in self._wanted
        ):
            console.warn(
                f"{methods[0].name} does not use --embedder or --second-opinion to rank. `consensus` and "
                "`adaptive` do."
            )
        self.inference, self._readings = InferenceStats(), list[dict[str, Any]]()

    def require_keras(self, command: str) -> None:
        if self.model_file and (self.model_file.backend != "keras" or self.model_file.fields):
            raise InputError(
                f"`distgini {command}` takes only Keras models with one input for now, and "
                f"{self.model_file} is none."
            )

    @cached_property
    def spec(self) -> ModelSpec:
        assert self.model_file
        return self.options.model_spec(
            self.model_file, self.datasets, self.options.layer, self.options.features
        )

    @contextmanager
    def running(self, planned: Sequence[str]) -> Iterator[Path]:
        """Hold the output folder and Ray. Yields the folder in which to stage the results."""
        given = self.options
        specs = [
            one
            for one in (
                self.model_file and self.spec,
                self._embedder,
                *(own.source for own in self._opinions),
            )
            if isinstance(one, ModelSpec)
        ]
        files = [file for spec in specs for file in spec.file.all_files]
        files += [file for rows in self.datasets + self.saved for file in rows.files]
        request = Request(given.workers, given.gpus_per_worker, given.cpus_per_worker, given.wait)
        find_gpu = partial(backends.gpu_name, specs[0].file.backend) if specs else None
        self.ray = RayRunner(self.folder, files, given.address, request, find_gpu)
        self.runner: Runner = self.ray if given.model else LocalRunner(given.workers or cores())
        self._readings = self.readings()
        try:
            with self.folder.claimed(planned), self.ray, self.folder.staging() as stage:
                yield stage
        except InputError:
            self.check_unchanged()  # a file that is being rewritten looks like a damaged one
            raise
        finally:
            arrays.close_all()

    def _described(self, spec: ModelSpec, datasets: Sequence[Dataset]) -> DescribedModel:
        model = description.describe(
            spec, self.ray, self.folder.cache, sum(map(len, datasets)), DROPOUT in self._wanted
        )
        for rows in datasets:
            reshape.check_fits(rows, model.info.input_shape, bool(spec.resize) or spec.file.preprocesses)
        return model

    @cached_property
    def model(self) -> DescribedModel:
        return self._described(self.spec, self.datasets)

    @cached_property
    def labels(self) -> Labels:
        width = self.model.info.width if self.options.model else self.own_columns.width
        return self.labels_for(self.classes(class_count(width)))

    def _infer(
        self, rows: Dataset, role: str, model: DescribedModel, names: frozenset[str]
    ) -> tuple[Columns, InferenceStats]:
        return inference.infer(rows, role, model, names, self.ray, self.folder.cache, self.options.shard_rows)

    @cached_property
    def own_columns(self) -> Columns:
        """From the model, or from its saved outputs."""
        if not self.options.model:
            return from_files(self.pool, self.options.shard_rows)
        needs = [(method.name, need) for method in self.methods for need in method.entry.needs]
        if self.options.thin:
            needs.append(("--thin", FEATURES))
        names = description.columns_for(self.model, needs, self._wanted)
        columns, self.inference = self._infer(self.pool, "pool", self.model, names)
        checks.of_inputs(self.model, self.pool, self.inference)
        return columns

    def _with_opinion(self, pool: Columns, opinion: Opinion) -> Columns:
        name = f"second opinion {opinion.title}"
        source = opinion.source
        rows = None
        if isinstance(source, ModelSpec):
            model = self._described(source, [self.pool])
            order = joining.class_order(
                opinion.title, opinion.class_names, model.info.width, self.labels.classes
            )
            other = self._infer(self.pool, f"pool, for {opinion.title}", model, frozenset())[0]
        else:
            other, rows = from_files(source, None), joining.rows_of(source, self.pool)
            order = joining.class_order(opinion.title, opinion.class_names, other.width, self.labels.classes)
        take = Take("outputs", scoring.are_logits(other, self.runner, "auto"), tuple(order.tolist()))
        return replace(
            joining.joined(pool, other, [name], take, opinion.title, rows), opinions=(*pool.opinions, name)
        )

    def _with_embeddings(self, columns: Columns, rows: Dataset, role: str) -> Columns:
        if not self._embedder or EMBEDDINGS not in self._wanted:
            return columns
        model = self._described(self._embedder, self.datasets)
        name = FEATURES if model.info.features and not self._embedder.is_encoder else "outputs"
        other = self._infer(rows, f"{role}, for the embedder", model, frozenset([name]) - {"outputs"})[0]
        return joining.joined(columns, other, [EMBEDDINGS], Take(name), self._embedder.file)

    @cached_property
    def columns(self) -> Columns:
        columns = self.own_columns
        if self.embeddings:
            saved = from_files(self.embeddings, None)
            rows = joining.rows_of(self.embeddings, self.pool)
            scoring.check_finite(saved, self.runner)
            columns = joining.joined(columns, saved, [FEATURES, EMBEDDINGS], Take(), "--embeddings", rows)
        for opinion in self._opinions:
            columns = self._with_opinion(columns, opinion)
        return self._with_embeddings(columns, self.pool, "pool")

    @cached_property
    def train_columns(self) -> Columns | None:
        if not (self.train and TRAIN in self._wanted):
            return None
        if self.embeddings:
            saved = from_files(self.train, None)
            width = from_files(self.embeddings, None).width
            if saved.width != width:
                raise InputError(
                    f"--train-embeddings has {saved.width} columns, but --embeddings has {width}."
                )
            if self.labels.train is None or (self.labels.train == UNKNOWN).any():
                raise InputError(
                    "--train-embeddings needs a class for every row. Pass them as --train-labels."
                )
            scoring.check_finite(saved, self.runner)
            return joining.as_features(saved, [FEATURES, EMBEDDINGS])
        compared = self.own_columns.names & {ACTIVATIONS, FEATURES}
        if not (compared or self._embedder):
            return None
        columns, _ = self._infer(self.train, "training rows", self.model, compared)
        scoring.check_finite(columns, self.runner)
        return self._with_embeddings(columns, self.train, "training rows")

    @cached_property
    def logits(self) -> bool:
        gives_logits = self.options.outputs == "auto" and self.model_file and self.model_file.preprocesses
        logits = scoring.are_logits(
            self.own_columns, self.runner, "logits" if gives_logits else self.options.outputs
        )
        if logits and self.options.outputs == "auto" and not gives_logits:
            console.say("The outputs are taken as logits, since they do not lie between 0 and 1.")
        return logits

    def ranker(self, seed: int, only: np.ndarray | None = None, budget: int | None = None) -> Ranker:
        """For the whole pool, or for the rows that a mask keeps. Bad labels are refused before inference."""
        given, known = self.options, self.labels
        pool = self.columns if only is None else self.columns.only(only)
        train = self.train_columns
        options = MethodOptions(
            given.approximate,
            int(given.cam_memory * 2**20),
            budget or given.budget_of(len(pool)),
            given.random_share,
        )
        inputs = scoring.method_input(pool, train, known, self.logits, self.runner, seed, options)
        return self.ray.enter_context(closing(Ranker(pool, known, inputs, seed)))

    def provenance(self) -> dict[str, Any]:
        """How the command's summary begins."""
        checks.of_devices(self.ray.devices)
        file, tallies = self.model_file, self.labels.tallies.items()
        return provenance(self._options.model_dump(mode="json"), self.ray.devices) | {
            "model": file and {"framework": file.backend, "digest": file.digest, "revision": file.revision},
            "reading": self._readings,
            "label_files": {
                name: [asdict(one) | {"ignored": one.ignored} for one in own] for name, own in tallies if own
            },
        }
