"""The first step of a job: open its inputs, and refuse all that is wrong before any work is done."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distgini.algorithms import neighbours
from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.types import ACTIVATIONS, DROPOUT, EMBEDDINGS, FEATURES, OPINIONS
from distgini.data.dataset import Dataset
from distgini.data.schema.file_schema import NONE
from distgini.labels import trained_on
from distgini.methods import catalogue
from distgini.methods.catalogue import FAISS, HEAD, TRAIN, Method
from distgini.models.base import NATIVE, ModelSpec
from distgini.models.language.file import check_text_columns
from distgini.options.ranking import PoolOptions, QueueOptions
from distgini.runs.run import Run
from distgini.runs.workspace import Workspace
from distgini.storage.folder import JOURNAL, Folder
from distgini.tasks.base import Task
from distgini.tasks.catalogue import TASKS, name_in
from distgini.workflows.steps import keras_only, model_rows
from distgini.workflows.steps.files import Files, open_files
from distgini.workflows.steps.labels import kind_of_task
from distgini.workflows.steps.opinions import OtherModel, SavedOpinion, open_embedder, open_second_opinion


@dataclass(frozen=True)
class Inputs:
    """All that a job was given, opened and checked. No model has been loaded, and nothing is written."""

    options: QueueOptions  # with the defaults of those that the command does not take
    settings: dict[str, Any]  # the command's own options, for the summary
    methods: Sequence[Method]
    wanted: frozenset[str]  # what the methods need, or use if it is there
    files: Files
    model: ModelSpec | None  # None for saved outputs
    second_opinions: list[OtherModel | SavedOpinion]
    embedder: OtherModel | None
    clean: Dataset | None  # the rows on which `retrain` looks for forgetting
    needs_gradients: bool  # as attacks and training do
    trains: bool
    folder: Folder
    last_run: Run | None  # in that folder
    trained_on: np.ndarray | None  # hashes of the ids or contents that the model has learnt, if anything says

    @property
    def is_night(self) -> bool:
        return isinstance(self.folder, Workspace)

    @property
    def pool(self) -> Dataset:
        return self.files.pool

    @property
    def has_content(self) -> bool:
        """Whether the pool is the rows themselves, such as images, and not only their saved outputs."""
        return self.pool.content != "outputs"

    @property
    def all_models(self) -> list[ModelSpec]:
        """Every model that the job loads, its own first."""
        others = [
            other.spec for other in (self.embedder, *self.second_opinions) if isinstance(other, OtherModel)
        ]
        return [self.model, *others] if self.model else others


def _check_needs_of_saved_outputs(method: Method, options: QueueOptions) -> None:
    """Refuse a method that needs more of the model than was saved."""
    needs = method.entry.needs
    for need in needs:
        is_missing = need in (ACTIVATIONS, HEAD, DROPOUT) or (need == FEATURES and not options.embeddings)
        if not is_missing:
            continue
        remedy = "Give --model and --inputs, not --probabilities"
        if need == FEATURES and HEAD not in needs:
            remedy += ", or saved features as --embeddings"
        raise InputError(f"{method.name} needs the model's {need}. {remedy}.")


def _check_needs(method: Method, options: QueueOptions) -> None:
    """Refuse a method whose inputs the options do not give."""
    needs = method.entry.needs
    if OPINIONS in needs and not options.second_opinion:
        raise InputError(
            f"{method.name} needs another classifier. Pass it, or its saved outputs, as --second-opinion."
        )
    if not options.model:
        _check_needs_of_saved_outputs(method, options)
    train_paths = options.train if options.model else options.train_embeddings
    if TRAIN in needs and not train_paths:
        flag = "--train" if options.model else "--train-embeddings"
        raise InputError(f"{method.name} needs training rows. Pass them as {flag}.")
    if FAISS in needs:
        neighbours.require(method.name)


def _check_options(options: QueueOptions, methods: Sequence[Method]) -> None:
    for method in methods:
        _check_needs(method, options)
    if options.margin and options.margin < 0.5:
        console.warn(
            f"--margin counts percentage points, so this asks for ±{options.margin:g}%. For ±3%, pass 3."
        )
    if options.thin and not (options.model or options.embeddings):
        raise InputError("--thin compares the rows' features. Give --model and --inputs, or --embeddings.")


def _methods_for(task: type[Task], methods: Sequence[Method], options: QueueOptions) -> Sequence[Method]:
    """Return the methods, with the task's own in place of the default, or refuse one that cannot serve it."""
    if methods and not task.has_one_class_a_row and options.has_default_method:
        return [catalogue.parse(task.default_method)]
    for method in methods:
        method.check_serves(task)
    return methods


def _check_task(task: type[Task], options: QueueOptions, last_run: Run | None, folder: Folder) -> None:
    """Refuse options that the task cannot follow, and a folder whose labels are of another task."""
    if last_run and name_in(last_run) != task.name and (folder.location / JOURNAL).parent.children():
        raise InputError(
            f"{folder.location}: holds a {name_in(last_run)} run, but this one is {task.name}, and their "
            f"labels do not mean the same. Pass --task {name_in(last_run)}, or another folder."
        )
    if task.has_one_class_a_row:
        return
    given = {
        "--second-opinion": options.second_opinion,
        "--embedder": options.embedder,
        "--prompt": options.prompt,
        "--prediction-column": options.prediction_column not in (None, NONE),
    }
    for flag, is_given in given.items():
        if is_given:
            raise InputError(f"{flag} needs one class for each row, but the task is {task.name}.")


def _warn_about_unused_models(
    options: QueueOptions, methods: Sequence[Method], wanted: frozenset[str]
) -> None:
    is_embedder_unused = options.embedder and EMBEDDINGS not in wanted
    is_opinion_unused = options.second_opinion and OPINIONS not in wanted
    if is_embedder_unused or is_opinion_unused:
        console.warn(
            f"{methods[0].name} does not use --embedder or --second-opinion to rank. "
            "`consensus` and `adaptive` do."
        )


def model_spec(files: Files, options: QueueOptions) -> ModelSpec | None:
    """Return how to load and feed the model, if there is one, after checking that its rows fit it."""
    if files.model is None:
        return None
    datasets = files.datasets.for_model
    spec = model_rows.model_spec(options, files.model, datasets, options.layer, options.features)
    n_text_columns = len(files.pool.sources[0].schema.data)
    if files.model.prompt:
        check_text_columns(files.model.prompt, n_text_columns)
    hypotheses = model_rows.zero_shot_hypotheses(
        files.model, options.classes, options.hypothesis_template, n_text_columns
    )
    return replace(spec, hypotheses=hypotheses)


def _read_trained_on(files: Files, options: QueueOptions, last_run: Run | None) -> np.ndarray | None:
    """Return the rows that --trained-on names, with those that `retrain` has recorded in the model's file."""
    recorded = None
    if files.model and files.model.backend == "keras" and not files.model.held:
        recorded = trained_on.read_record(files.model.location)
    if options.trained_on is None:
        return recorded
    # The rows of a file that the last run took may have left the pool since.
    is_new_file = last_run is None or last_run.summary["settings"].get("trained_on") != options.trained_on
    named = trained_on.read_keys(
        options.trained_on, files.pool, options.trust, files.datasets.choices, is_new_file
    )
    if recorded is None:
        return named
    if not len(named):
        console.warn(
            "--trained-on is none, but `retrain` has recorded rows in the model's file. Those count."
        )
    return np.r_[named, recorded]


def open_inputs(
    command_options: PoolOptions,
    folder: Folder,
    methods: Sequence[Method] = (),
    *,
    needs_gradients: bool = False,
    trains: bool = False,
    clean_paths: Sequence[str] = (),
) -> Inputs:
    """Open all that a job into `folder` reads. One that `needs_gradients` takes only a Keras model."""
    # A command without --engine attacks or trains the model, which only its own framework can do.
    options = QueueOptions.from_values({"engine": NATIVE} | command_options.given_to(QueueOptions))
    if options.task:
        methods = _methods_for(TASKS[options.task], methods, options)
    _check_options(options, methods)
    last_run = Run.newest_in(folder.location)

    if needs_gradients:
        keras_only.check_path(options.model, folder.kind)
    wants_train = trains or any(TRAIN in method.entry.needs + method.entry.uses for method in methods)
    files = open_files(options, wants_train=wants_train, watches_content=True)
    task = kind_of_task(files, options)
    if needs_gradients:
        keras_only.check_task(task, folder.kind)
    if not options.task and not task.has_one_class_a_row:
        if files.regions:
            console.say(f"The task is taken to be {task.name}. If it is not, pass --task.")
        else:
            console.say(f"{files.model} is taken to be {task.name}. If it is not, pass --task single-label.")
    _check_task(task, options, last_run, folder)
    methods = _methods_for(task, methods, options)
    wanted = frozenset(need for method in methods for need in method.entry.needs + method.uses(task))
    paths = dict.fromkeys(options.second_opinion)
    second_opinions = [open_second_opinion(path, files, options) for path in paths]
    embedder = open_embedder(options.embedder, files, options) if options.embedder else None
    _warn_about_unused_models(options, methods, wanted)
    if needs_gradients:
        keras_only.check_model(files.model, folder.kind)
    clean = files.datasets.open_for_model(clean_paths) if clean_paths else None

    settings = command_options.model_dump(mode="json")
    if options.has_default_method and not task.has_one_class_a_row:
        settings["method"] = [task.default_method]
    return Inputs(
        options=options,
        settings=settings,
        methods=methods,
        wanted=wanted,
        files=files,
        model=model_spec(files, options),
        second_opinions=second_opinions,
        embedder=embedder,
        clean=clean,
        needs_gradients=needs_gradients,
        trains=trains,
        folder=folder,
        last_run=last_run,
        trained_on=_read_trained_on(files, options, last_run),
    )
