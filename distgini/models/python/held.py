"""Models that the caller of `distgini.prioritize` holds in memory.

Options are text, so such a model gets a name of the form `python:TYPE` for as long as the call lasts.
"""

import io
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import ModuleType
from typing import Any

import cloudpickle

from distgini.models.held_object import HeldObject
from distgini.models.loaded_files import is_users_file
from distgini.models.python.input_style import InputStyle
from distgini.storage.shards import digest

PREFIX = "python:"
_held: dict[str, HeldObject] = {}


class _Pickler(cloudpickle.Pickler):
    """Pickles the user's own classes and functions with their code, and PyTorch's tensors by their values."""

    def reducer_override(self, value: Any) -> Any:
        torch = sys.modules.get("torch")
        if torch and type(value) is torch.Tensor:  # its own pickle holds a memory address
            values = value.detach().cpu().contiguous()
            content = values.reshape(-1).view(torch.uint8).numpy()
            return _rebuild_tensor, (content, str(value.dtype).removeprefix("torch."), tuple(value.shape))
        return super().reducer_override(value)


def _rebuild_tensor(content: Any, dtype: str, shape: tuple[int, ...]) -> Any:
    torch: Any = __import__("torch")
    return torch.from_numpy(content.copy()).view(getattr(torch, dtype)).reshape(shape)


def _users_modules() -> list[ModuleType]:
    """Return the imported modules that are the user's own files, which a worker may be unable to import."""
    modules = []
    for name, module in list(sys.modules.items()):
        path = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(path, str) and path.endswith(".py") and module.__name__ == name and is_users_file(path):
            modules.append(module)
    return modules


def _pickle(value: Any) -> bytes | None:
    """Return a pickle that changes with the object's state and code, or None if there can be none."""
    with ExitStack() as stack:
        registered = cloudpickle.list_registry_pickle_by_value()
        for module in _users_modules():
            if module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        content = io.BytesIO()
        try:
            _Pickler(content).dump(value)
        except Exception:  # objects refuse in countless ways
            return None
    return content.getvalue()


def _state_to_hash(model: Any, style: InputStyle, pickled: bytes | None) -> bytes | None:
    """Return the bytes from which a model's digest is made, which are usually its pickle.

    The pickle of a Keras model holds the time, so its graph and weights are pickled instead.
    """
    class_names = {base.__name__ for base in type(model).__mro__}
    if class_names & {"Functional", "Sequential"} and hasattr(model, "to_json"):
        with suppress(NotImplementedError, TypeError, ValueError):  # a custom layer may have no configuration
            layer_types = [type(layer) for layer in model._flatten_layers()]
            return _pickle((model.to_json(), model.get_weights(), layer_types, style))
    return pickled


@contextmanager
def holding(model: Any, style: InputStyle) -> Iterator[str]:
    """Yield the name by which options can refer to a model. Without a pickle, its digest never repeats."""
    subject = model[0] if isinstance(model, tuple) else model
    name = PREFIX + getattr(subject, "__name__", type(subject).__name__)
    while name in _held:
        name += "'"
    pickled = _pickle((model, style))
    state = _state_to_hash(model, style, pickled)
    model_digest = digest(state) if state else uuid.uuid4().hex
    _held[name] = HeldObject(name, model_digest, pickled, is_original=True, _content=(model, style))
    try:
        yield name
    finally:
        del _held[name]


def find(name: str) -> HeldObject | None:
    return _held.get(name)
