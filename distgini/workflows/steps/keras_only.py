"""Refusing a model that `attack` and `retrain` cannot take, with the way to the same end."""

from distgini.core.errors import InputError
from distgini.models import backends
from distgini.models.base import ModelFile
from distgini.models.onnx import file as onnx_file
from distgini.models.python import file as python_file
from distgini.models.torch import file as torch_file
from distgini.models.transformers import file as transformers_file
from distgini.storage.location import Location
from distgini.tasks.base import Task

_OTHER_WAYS = {
    "retrain": (
        "Train it in your own code: distgini.open_run(RUN).training_set() gives the labelled rows that it "
        "may learn from. Save their ids as FILE, and pass --trained-on FILE to `prioritize` or `nightly` "
        "with the new model, so that its accuracy is measured on other rows."
    ),
    "attack": (
        "Make the adversarial rows with a library for its framework, such as Foolbox or ART, and pass them "
        "to `prioritize` as --inputs."
    ),
}


def _refusal(model: object, command: str) -> InputError:
    message = f"`distgini {command}` takes only Keras models with one input, and {model} is not one."
    return InputError(f"{message} {_OTHER_WAYS.get(command, '')}".strip())


def check_path(path: str | None, command: str) -> None:
    """Refuse the file of another framework before it is opened, which may need --trust or a download."""
    if path is None:
        return
    if path.startswith(transformers_file.HUB) or python_file.names_object(path):
        raise _refusal(path, command)
    location = Location.parse(path.partition("::")[0])
    is_other = any(backend.recognises(location) for backend in (transformers_file, onnx_file, torch_file))
    if is_other or backends.holds_weights(path) or python_file.may_be_pickle(location):
        raise _refusal(path, command)


def check_model(model: ModelFile | None, command: str) -> None:
    """Refuse an opened model unless it is a Keras model with one input."""
    if model and (model.backend != "keras" or model.fields):
        raise _refusal(model, command)


def check_task(task: type[Task], command: str) -> None:
    """Refuse a task other than single-label, since the attacks and the training loss need one class a row."""
    if not task.has_one_class_a_row:
        raise InputError(
            f"The model is {task.name}, but `attack`, `retrain` and `reproduce` need one class for each row. "
            f"{_OTHER_WAYS.get(command, '')}".strip()
        )
