"""From a model's path to its framework, which only the process that runs the model imports."""

from functools import lru_cache

from distgini.models.base import Model, ModelFile, ModelSpec
from distgini.models.keras import file as keras_file
from distgini.models.predictor import Predictor


def inspect(path: str, code_path: str | None, trust: bool) -> ModelFile:
    """What can be learnt without loading the model, so that a bad file is refused at once."""
    return keras_file.inspect(path, code_path, trust)


def load(spec: ModelSpec) -> Model:
    from distgini.models.keras.model import KerasModel

    return KerasModel.load(spec)


@lru_cache(maxsize=1)
def predictor(spec: ModelSpec) -> Predictor:
    """A worker loads its model once."""
    return Predictor(load(spec), spec.batch_size)
