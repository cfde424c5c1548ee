"""--second-opinion and --embedder: from what the user wrote to a model or to saved outputs."""

from dataclasses import dataclass, replace

from distgini.commands import config_file
from distgini.commands.inputs import Inputs, content_for
from distgini.commands.options import ModelOptions, Titles, option
from distgini.core.errors import InputError
from distgini.data.dataset import Dataset
from distgini.models import backends
from distgini.models.base import ModelFile, ModelSpec


class _OtherModel(ModelOptions):
    classes: Titles = option((), "A,B,…", "")


@dataclass(frozen=True)
class Opinion:
    title: str
    source: ModelSpec | Dataset
    class_names: tuple[str, ...]


def _model(path: str, inputs: Inputs) -> Opinion:
    """It takes the first model's preprocessing, unless it brings its own or comes with a TOML file."""
    given = inputs.options
    if not given.inputs:
        raise InputError(
            f"{path} is a model, which needs --model and --inputs. Beside --probabilities, give its saved "
            "outputs."
        )
    if path.endswith(".toml"):
        options = _OtherModel.of(
            {"trust": given.trust} | config_file.read(path, lambda: _OtherModel.model_fields)
        )
        if not options.model:
            raise InputError(f"{path}: names no `model`.")
    else:
        options = _OtherModel.of({"model": path, "trust": given.trust, "batch_size": given.batch_size})
    file = options.model_file() if path.endswith(".toml") else _file(path, inputs)
    if not (path.endswith(".toml") or file.preprocesses):
        inherited = {"scale", "mean", "std", "resize", *(() if file.input_shape else ["input_shape"])}
        options = options.model_copy(update=given.model_dump(include=inherited))
    if (content := content_for(file, ())[0]) != inputs.pool.content:
        raise InputError(f"{file}: takes {content}, but the pool holds {inputs.pool.content}.")
    return Opinion(path, options.model_spec(file, [inputs.pool]), options.classes or file.class_names)


def _file(path: str, inputs: Inputs) -> ModelFile:
    """Last month's weights are built by the same code as today's."""
    given, first = inputs.options, inputs.model_file
    file = backends.inspect(path, given.model_code, given.trust)
    return file if first and first.backend == file.backend else backends.inspect(path, None, given.trust)


def second_opinion(path: str, inputs: Inputs) -> Opinion:
    shares_code = "::" in (inputs.options.model_code or "") and backends.holds_weights(path)
    if path.endswith(".toml") or backends.is_model(path) or shares_code:
        return _model(path, inputs)
    saved = inputs.open_saved([path], "outputs")
    return Opinion(path, saved, saved.sources[0].class_names)


def embedder(path: str, inputs: Inputs) -> ModelSpec:
    spec = _model(path, inputs).source
    assert isinstance(spec, ModelSpec)
    return replace(spec, is_encoder=spec.file.preprocesses)
