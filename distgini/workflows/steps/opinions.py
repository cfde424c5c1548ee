"""--second-opinion and --embedder: from what the user wrote to a model or to saved outputs."""

from dataclasses import dataclass, replace

from distgini.core.errors import InputError
from distgini.data.dataset import Dataset
from distgini.models import backends
from distgini.models.base import ModelFile, ModelSpec
from distgini.options import settings_file
from distgini.options.base import option
from distgini.options.ranking import ModelOptions
from distgini.options.values import Titles
from distgini.workflows.steps import model_rows
from distgini.workflows.steps.inputs import Inputs


class _OtherModel(ModelOptions):
    classes: Titles = option((), "A,B,…", "")


@dataclass(frozen=True)
class Opinion:
    """Another model and the rows for it, or without a `spec` its saved outputs as `rows`."""

    title: str
    spec: ModelSpec | None
    rows: Dataset
    class_names: tuple[str, ...]


def _other_model(path: str, inputs: Inputs, must_classify: bool = True) -> Opinion:
    """Open another model. It takes the first one's preprocessing, unless it has its own or a TOML file."""
    run_options = inputs.options
    if not run_options.inputs:
        raise InputError(
            f"{path} is a model, which needs --model and --inputs. Beside --probabilities, give its saved "
            "outputs."
        )
    if path.endswith(".toml"):
        options = _OtherModel.from_values(
            {"trust": run_options.trust} | settings_file.read(path, lambda: _OtherModel.model_fields)
        )
        if not options.model:
            raise InputError(f"{path}: names no `model`.")
    else:
        options = _OtherModel.from_values(
            {"model": path, "trust": run_options.trust, "batch_size": run_options.batch_size}
        )
    file = options.model_file() if path.endswith(".toml") else _inspect_like_first(path, inputs)
    file = model_rows.with_own_preprocessing(file, options, run_options.inputs)
    if must_classify:
        model_rows.check_is_classifier(file, options.classes or run_options.classes)
    if not (path.endswith(".toml") or file.preprocesses or file.is_called):
        inherited = {"scale", "mean", "std", "resize", *(() if file.input_shape else ["input_shape"])}
        options = options.model_copy(
            update=run_options.model_dump(include=inherited & run_options.model_fields_set)
        )
    rows = inputs.open_for_model(file)
    return Opinion(
        path, model_rows.model_spec(options, file, [rows]), rows, options.classes or file.class_names
    )


def _inspect_like_first(path: str, inputs: Inputs) -> ModelFile:
    """Inspect a model's file. If it is of the first model's framework, it shares the --model-code."""
    run_options, first = inputs.options, inputs.model_file
    file = backends.inspect(path, run_options.model_code, run_options.trust)
    return (
        file if first and first.backend == file.backend else backends.inspect(path, None, run_options.trust)
    )


def second_opinion(path: str, inputs: Inputs) -> Opinion:
    shares_code = "::" in (inputs.options.model_code or "") and backends.holds_weights(path)
    if path.endswith(".toml") or backends.is_model(path) or shares_code:
        return _other_model(path, inputs)
    saved = inputs.open_other([path], "outputs")
    return Opinion(path, None, saved, saved.sources[0].class_names)


def embedder(path: str, inputs: Inputs) -> Opinion:
    model = _other_model(path, inputs, must_classify=False)
    assert model.spec
    return replace(
        model,
        spec=replace(
            model.spec, is_encoder=model.spec.file.preprocesses or model.spec.file.backend == "onnx"
        ),
    )
