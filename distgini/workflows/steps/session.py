"""A command's work, computed as far as it is asked for: the model, the columns, the labels and the ranker."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from distgini.algorithms import neighbours
from distgini.algorithms.outputs import class_count
from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.threads import cores
from distgini.core.types import ACTIVATIONS, DROPOUT, EMBEDDINGS, FEATURES, OPINIONS, UNKNOWN, Arrays, Runner
from distgini.data import arrays
from distgini.data.dataset import Dataset
from distgini.data.metadata.reading import PoolMetadata
from distgini.data.schema.classes import Classes
from distgini.execution.local import LocalRunner
from distgini.inference import checks, description, incremental, joining, output_kind, precision, reshape
from distgini.inference.columns import Columns, from_files, gather_digests
from distgini.inference.description import DescribedModel
from distgini.inference.engine import EngineChoice, EngineChooser
from distgini.inference.incremental import InferenceStats
from distgini.inference.joining import ColumnSelector
from distgini.labels.known import KnownLabels
from distgini.labels.store import CollectedLabels
from distgini.methods.base import MethodOptions
from distgini.methods.catalogue import FAISS, HEAD, TRAIN, Method
from distgini.models import backends
from distgini.models.base import NATIVE, ONNX_RUNTIME, ModelSpec
from distgini.options.ranking import PoolOptions, QueueOptions
from distgini.ranking.method_input import build_method_input
from distgini.ranking.ranker import Ranker
from distgini.runs.run import Run
from distgini.storage.folder import Folder, provenance
from distgini.workflows.runners import make_ray_runner
from distgini.workflows.steps import opinions
from distgini.workflows.steps.inputs import Inputs
from distgini.workflows.steps.opinions import Opinion


def _check_needs(method: Method, options: QueueOptions) -> None:
    """Refuse a method whose inputs the options do not give."""
    needs = method.entry.needs
    if OPINIONS in needs and not options.second_opinion:
        raise InputError(
            f"{method.name} needs another classifier. Pass it, or its saved outputs, as --second-opinion."
        )
    for need in () if options.model else needs:
        if need in (ACTIVATIONS, HEAD, DROPOUT) or (need == FEATURES and not options.embeddings):
            saved = ", or saved features as --embeddings" if HEAD not in needs and need == FEATURES else ""
            raise InputError(
                f"{method.name} needs the model's {need}. Give --model and --inputs, not "
                f"--probabilities{saved}."
            )
    if TRAIN in needs and not (options.train if options.model else options.train_embeddings):
        train_option = "--train" if options.model else "--train-embeddings"
        raise InputError(f"{method.name} needs training rows. Pass them as {train_option}.")
    if FAISS in needs:
        neighbours.require(method.name)


class Session(Inputs):
    """Turns options into the few values that each stage takes. Each property is computed once."""

    def __init__(
        self, options: PoolOptions, folder: Folder, methods: Sequence[Method] = (), trains: bool = False
    ) -> None:
        self._command_options = options
        self.folder = folder
        self.methods = methods
        self._trains = trains
        options = QueueOptions.from_values(options.given_to(QueueOptions))
        for method in methods:
            _check_needs(method, options)
        if options.margin and options.margin < 0.5:
            console.warn(
                f"--margin counts percentage points, so this asks for ±{options.margin:g}%. For ±3%, pass 3."
            )
        if options.thin and not (options.model or options.embeddings):
            raise InputError(
                "--thin compares the rows' features. Give --model and --inputs, or --embeddings."
            )
        self._wanted = {need for method in methods for need in method.entry.needs + method.entry.uses}
        self.last_run = Run.latest_in(folder.location)
        super().__init__(options, trains or TRAIN in self._wanted, is_for_a_run=True)
        self._opinions = [
            opinions.second_opinion(path, self) for path in dict.fromkeys(options.second_opinion)
        ]
        self._embedder = opinions.embedder(options.embedder, self) if options.embedder else None
        is_embedder_unused = self._embedder and EMBEDDINGS not in self._wanted
        if is_embedder_unused or (self._opinions and OPINIONS not in self._wanted):
            console.warn(
                f"{methods[0].name} does not use --embedder or --second-opinion to rank. `consensus` and "
                "`adaptive` do."
            )
        self.inference = InferenceStats()
        self._schemas: list[dict[str, Any]] = []

    def require_keras(self, command: str) -> None:
        if self.model_file and (self.model_file.backend != "keras" or self.model_file.fields):
            raise InputError(
                f"`distgini {command}` takes only Keras models with one input, and {self.model_file} is not "
                "one."
            )

    @contextmanager
    def running(self, planned: Sequence[str]) -> Iterator[Path]:
        """Hold the output folder and Ray. Yield the folder in which to stage the results."""
        options = self.options
        specs = [self.model_spec] if self.model_file else []
        specs += [other.spec for other in (self._embedder, *self._opinions) if other and other.spec]
        files = [file for spec in specs for file in spec.file.all_files]
        files += [file for rows in self.all_datasets for file in rows.files]
        self.ray = make_ray_runner(options, self.folder, specs, files, self._trains)
        self.runner: Runner = self.ray if options.model else LocalRunner(options.workers or cores())
        self._schemas = self.report_schemas()
        try:
            with self.folder.claimed(planned), self.ray, self.folder.staging() as stage:
                yield stage
        except InputError:
            self.check_unchanged()  # a file that is being rewritten looks like a damaged one
            raise
        finally:
            arrays.close_all()
            backends.forget_models()

    def _describe(
        self, spec: ModelSpec, datasets: Sequence[Dataset], converted: DescribedModel | None = None
    ) -> DescribedModel:
        with backends.advising_a_function(str(spec.file)):
            model = converted or description.describe(spec, self.ray, self.folder.cache, datasets)
        for rows in () if spec.raw_rows else datasets:
            reshape.check_fits(rows, model.info.input_shape, bool(spec.resize) or spec.file.preprocesses)
        return model

    @cached_property
    def engine(self) -> EngineChoice:
        """What runs the model. Commands that train or attack it have no choice."""
        asked = self.options.engine if isinstance(self._command_options, QueueOptions) else NATIVE
        spec = replace(self.model_spec, precision=self.options.precision)
        wanted = self._wanted | ({FEATURES} if self.options.thin else set())
        chooser = EngineChooser(spec, self.pool, wanted, self.ray, self.folder.cache)
        return chooser.choose(asked, self.last_run.engine if self.last_run else None)

    @cached_property
    def model(self) -> DescribedModel:
        model = self._describe(self.model_spec, self.datasets, self.engine.model)
        return replace(model, spec=replace(model.spec, precision=self.options.precision))

    @cached_property
    def _full_precision_outputs(self) -> Arrays:
        if self.model.spec.file.is_called:
            raise InputError(
                f"{self.model_file}: distgini cannot change its precision. Leave out --precision."
            )
        return precision.full_outputs(self.model.spec, self.pool, self.ray, self.folder.cache)

    def engine_summary(self) -> dict[str, Any]:
        """Return the summary's entries on how the model was run."""
        if not self.options.model:
            return dict.fromkeys(("engine", "engine_reason", "half_precision"))
        half = None
        if self.options.precision == "half":
            half = precision.compare(self._full_precision_outputs, self.model_columns, self.are_logits)
            is_on_this_cpu = any(worker["device"] == "CPU" for worker in self.ray.devices)
            if is_on_this_cpu and (
                self.model.spec.runtime == ONNX_RUNTIME or precision.lacks_half_instructions()
            ):
                console.warn(
                    "Half precision was emulated on this CPU, which is slower than --precision full."
                )
        return {"engine": self.engine.name, "engine_reason": self.engine.reason, "half_precision": half}

    @cached_property
    def classes(self) -> Classes:
        width = self.model.info.width if self.options.model else self.model_columns.width
        return self.name_classes(class_count(width))

    def digests_of(self, pool_indexes: np.ndarray) -> np.ndarray:
        """Return the digests of some rows of the pool, from their shards. Saved outputs have none."""
        if not self.model_columns.inferred:
            return np.zeros(len(pool_indexes), np.uint64)
        return gather_digests(self.model_columns.parts, pool_indexes)

    @cached_property
    def collected(self) -> CollectedLabels | None:
        """The labels collected so far. Files with a wrong label are refused before the model runs."""
        matched = self.label_store.match(self.pool, self.classes)
        # After a first night, every labelled row may well have been deleted.
        must_match = not (self.last_run and self.folder.kind == "nightly")
        collected = self.label_store.merge(matched, self.pool, self.classes, self.digests_of, must_match)
        self.note_counts("labels", collected.counts if collected else [])
        return collected

    @cached_property
    def labels(self) -> KnownLabels:
        labels = self.read_truth_and_train(self.classes)
        return replace(labels, collected=self.collected.classes if self.collected else None)

    @cached_property
    def pool_metadata(self) -> PoolMetadata:
        return self.read_metadata(self.labels)

    def _infer(
        self, rows: Dataset, role: str, model: DescribedModel, names: frozenset[str]
    ) -> tuple[Columns, InferenceStats]:
        return incremental.infer(
            rows, role, model, names, self.ray, self.folder.cache, self.options.shard_rows
        )

    @cached_property
    def model_columns(self) -> Columns:
        """The pool's columns from the model itself, or from its saved outputs."""
        if not self.options.model:
            return from_files(self.pool, self.options.shard_rows)
        needs = [(method.name, need) for method in self.methods for need in method.entry.needs]
        if self.options.thin:
            needs.append(("--thin", FEATURES))
        names = description.columns_for(self.model, needs, self._wanted)
        if self.options.precision == "half":
            _ = self._full_precision_outputs  # while the workers still hold the model in full precision
        columns, self.inference = self._infer(self.pool, "pool", self.model, names)
        checks.warn_about_inputs(self.model, self.pool, self.inference)
        return columns

    def _with_opinion(self, pool: Columns, opinion: Opinion) -> Columns:
        name = f"second opinion {opinion.title}"
        rows = None
        if opinion.spec:
            model = self._describe(opinion.spec, [opinion.rows])
            order = joining.class_order(opinion.title, opinion.class_names, model.info.width, self.classes)
            other = self._infer(opinion.rows, f"pool, for {opinion.title}", model, frozenset())[0]
        else:
            other, rows = from_files(opinion.rows, None), joining.align_rows(opinion.rows, self.pool)
            order = joining.class_order(opinion.title, opinion.class_names, other.width, self.classes)
        are_logits = output_kind.are_logits(other, self.runner, "auto")
        selector = ColumnSelector("outputs", are_logits, tuple(order.tolist()))
        columns = joining.join_columns(pool, other, [name], selector, opinion.title, rows)
        return replace(columns, opinions=(*pool.opinions, name))

    def _with_embeddings(self, columns: Columns, rows: Dataset, role: str) -> Columns:
        if not self._embedder or EMBEDDINGS not in self._wanted:
            return columns
        spec = self._embedder.spec
        assert spec
        if spec.file.fields and spec.file.fields != rows.choices.data:
            rows = self.open_other(rows.uris, "records", spec.file.fields)
        model = self._describe(spec, [rows])
        name = FEATURES if model.info.features and not spec.is_encoder else "outputs"
        other = self._infer(rows, f"{role}, for the embedder", model, frozenset([name]) - {"outputs"})[0]
        return joining.join_columns(columns, other, [EMBEDDINGS], ColumnSelector(name), spec.file)

    @cached_property
    def columns(self) -> Columns:
        """The model's columns, joined with saved embeddings, second opinions and the embedder's vectors."""
        columns = self.model_columns
        if self.embeddings:
            saved = from_files(self.embeddings, None)
            rows = joining.align_rows(self.embeddings, self.pool)
            output_kind.check_finite(saved, self.runner)
            names = [FEATURES, EMBEDDINGS]
            columns = joining.join_columns(columns, saved, names, ColumnSelector(), "--embeddings", rows)
        for opinion in self._opinions:
            columns = self._with_opinion(columns, opinion)
        return self._with_embeddings(columns, self.pool, "pool")

    def _saved_train_columns(self, train: Dataset, embeddings: Dataset) -> Columns:
        saved = from_files(train, None)
        width = from_files(embeddings, None).width
        if saved.width != width:
            raise InputError(f"--train-embeddings has {saved.width} columns, but --embeddings has {width}.")
        if self.labels.train is None or (self.labels.train == UNKNOWN).any():
            raise InputError("--train-embeddings needs a class for every row. Pass them as --train-labels.")
        output_kind.check_finite(saved, self.runner)
        return joining.as_features(saved, [FEATURES, EMBEDDINGS])

    @cached_property
    def train_columns(self) -> Columns | None:
        """The training rows' columns, if a method compares the pool with them."""
        if not (self.train and TRAIN in self._wanted):
            return None
        if self.embeddings:
            return self._saved_train_columns(self.train, self.embeddings)
        compared = self.model_columns.names & {ACTIVATIONS, FEATURES}
        if not (compared or self._embedder):
            return None
        columns, _ = self._infer(self.train, "training rows", self.model, compared)
        output_kind.check_finite(columns, self.runner)
        return self._with_embeddings(columns, self.train, "training rows")

    @cached_property
    def are_logits(self) -> bool:
        kind = self.options.outputs
        if kind == "auto" and self.model_file and self.model_file.preprocesses:
            kind = "logits"
        are_logits = output_kind.are_logits(self.model_columns, self.runner, kind)
        if are_logits and kind == "auto":
            console.say("The outputs are taken as logits, since they do not lie between 0 and 1.")
        return are_logits

    def ranker(self, seed: int, only: np.ndarray | None = None, budget: int | None = None) -> Ranker:
        """Return a ranker of the whole pool, or of the rows that the mask `only` keeps."""
        labels = self.labels
        pool = self.columns if only is None else self.columns.only(only)
        method_options = MethodOptions(
            approximate=self.options.approximate,
            cam_bytes=int(self.options.cam_memory * 2**20),
            budget=budget or self.options.queue_length(len(pool)),
            random_share=self.options.random_share,
            margin=self.options.margin,
        )
        inputs = build_method_input(
            pool,
            self.train_columns,
            labels,
            are_logits=self.are_logits,
            runner=self.runner,
            seed=seed,
            options=method_options,
            samples=self.label_store.samples,
            digests_of=self.digests_of,
            metadata=self.pool_metadata.metadata,
        )
        return self.ray.enter_context(closing(Ranker(pool, labels, inputs, seed)))

    def columns_of_reference(self, paths: Sequence[str]) -> tuple[Dataset, Columns]:
        """Open other rows like the pool's, and return them with their outputs and the pool's kind of
        features.
        """
        if not self.options.model:
            rows = self.open_other(paths, "outputs", self.options.output_columns)
            columns = from_files(rows, None)
            order = joining.class_order(
                "--reference", rows.sources[0].class_names, columns.width, self.classes
            )
            selector = ColumnSelector(
                "outputs", output_kind.are_logits(columns, self.runner, "auto"), tuple(order.tolist())
            )
            return rows, joining.join_columns(columns, columns, ["outputs"], selector, "--reference")
        rows = self.open(paths)
        columns = self._infer(rows, "reference", self.model, self.model_columns.names & {FEATURES})[0]
        selector = ColumnSelector("outputs", self.are_logits, tuple(range(self.classes.count)))
        return rows, joining.join_columns(columns, columns, ["outputs"], selector, "--reference")

    def provenance(self) -> dict[str, Any]:
        """Return the entries with which the command's summary begins."""
        checks.warn_about_devices(self.ray.devices)
        file = self.model_file
        return provenance(self._command_options.model_dump(mode="json"), self.ray.devices) | {
            "model": file and {"framework": file.framework, "digest": file.digest, "revision": file.revision},
            "reading": self._schemas,
            "label_files": {
                option: [file_counts.summary() for file_counts in counts]
                for option, counts in self.label_counts.items()
            },
        }
