"""--second-opinion and --embedder: from what the user wrote to a model or to saved outputs.

A *second opinion* is another classifier of the same rows. The *embedder* is a model that gives each row a
vector. The *first model* is that of --model, and `job` holds the options of the whole command.
"""

from dataclasses import dataclass, replace

from distgini.core.errors import InputError
from distgini.data.dataset import Dataset
from distgini.models import backends
from distgini.models.base import ModelFile, ModelSpec
from distgini.models.language.file import SERVED, with_prompt
from distgini.models.wrappers import TEXT_GENERATION
from distgini.options import settings_file
from distgini.options.base import option
from distgini.options.ranking import ModelOptions, QueueOptions
from distgini.options.values import FilePath, Titles
from distgini.workflows.steps import language, model_rows
from distgini.workflows.steps.files import Files


class _OtherModelOptions(ModelOptions):
    """The keys of the TOML file that describes another model."""

    classes: Titles = option((), "A,B,…", "Class names, in the order of this model's outputs.")
    prompt: FilePath | None = option(None, "FILE", "The prompt, if this is a language model.")
    base_url: str | None = option(None, "URL", "The server of a model openai:NAME.")


@dataclass(frozen=True)
class OtherModel:
    title: str  # as the user named it
    spec: ModelSpec
    rows: Dataset  # the pool, read as this model takes it
    class_names: tuple[str, ...]


@dataclass(frozen=True)
class SavedOpinion:
    title: str
    outputs: Dataset


def _from_settings_file(path: str, job: QueueOptions) -> tuple[ModelFile, _OtherModelOptions]:
    settings = settings_file.read(path, lambda: _OtherModelOptions.model_fields)
    options = _OtherModelOptions.from_values({"trust": job.trust} | settings)
    if not options.model:
        raise InputError(f"{path}: names no `model`.")
    as_job = job.model_copy(
        update={
            "prompt": options.prompt,
            "base_url": options.base_url,
            "classes": options.classes or job.classes,
        }
    )
    if language.is_asked_for(options.model, as_job):
        return language.open_model(options, as_job), options
    return model_rows.with_own_preprocessing(options.model_file(), options, job.inputs), options


def _like_first_model(
    path: str, first: ModelFile | None, job: QueueOptions
) -> tuple[ModelFile, _OtherModelOptions]:
    """Open a model that has no options of its own, and so borrows from the first model what it can use."""
    options = _OtherModelOptions.from_values(
        {"model": path, "trust": job.trust, "batch_size": job.batch_size}
    )
    if path.startswith(SERVED):
        return language.open_model(options, job), options
    file = backends.inspect(path, job.model_code, job.trust)
    if first and first.prompt and file.other_task == TEXT_GENERATION:
        return with_prompt(file, first.prompt), options
    if first is None or first.backend != file.backend:  # --model-code is written for the first's framework
        file = backends.inspect(path, None, job.trust)
    file = model_rows.with_own_preprocessing(file, options, job.inputs)
    if file.preprocesses or file.is_called:
        return file, options

    borrowed = {"scale", "mean", "std", "resize"}
    if not any(file.input_shape or ()):
        borrowed.add("input_shape")
    return file, options.model_copy(update=job.model_dump(include=borrowed & job.model_fields_set))


def _open_model(path: str, files: Files, job: QueueOptions, must_classify: bool) -> OtherModel:
    if not job.inputs:
        raise InputError(
            f"{path} is a model, which needs --model and --inputs. "
            "Beside --probabilities, give its saved outputs."
        )
    if path.endswith(".toml"):
        file, options = _from_settings_file(path, job)
    else:
        file, options = _like_first_model(path, files.model, job)
    if must_classify:
        model_rows.check_is_classifier(file, options.classes or job.classes)
        if file.task and job.task != "single-label":
            raise InputError(
                f"{file}: is {file.task}, but a second opinion must give one class for each row. "
                "Pass another model, or use this one as --embedder."
            )
    rows = files.datasets.pool_for(file)
    spec = model_rows.model_spec(options, file, [rows])
    return OtherModel(path, spec, rows, options.classes or file.class_names)


def open_second_opinion(path: str, files: Files, job: QueueOptions) -> OtherModel | SavedOpinion:
    """Open another classifier, the TOML file of its options, or its saved outputs."""
    are_weights_for_model_code = "::" in (job.model_code or "") and backends.holds_weights(path)
    is_model = path.endswith(".toml") or path.startswith(SERVED) or backends.is_model(path)
    if is_model or are_weights_for_model_code:
        return _open_model(path, files, job, must_classify=True)
    return SavedOpinion(path, files.datasets.open_other([path], "outputs"))


def open_embedder(path: str, files: Files, job: QueueOptions) -> OtherModel:
    """Open a model whose vectors are wanted: a pretrained encoder, or any classifier that has features."""
    model = _open_model(path, files, job, must_classify=False)
    file = model.spec.file
    return replace(model, spec=replace(model.spec, is_encoder=file.preprocesses or file.backend == "onnx"))
