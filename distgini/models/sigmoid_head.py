"""Recognising a multi-label Keras model by the sigmoid over several classes in which it ends.

One that was trained with a categorical loss has one class a row, whatever its last activation.
"""

from typing import Any

from distgini.models.files import MULTI_LABEL

_KEEP_THE_WIDTH = ("Activation", "BatchNormalization", "Dropout")


def _task(layers: list[tuple[str, Any, Any]], loss: object) -> str:
    """Decide by the class name, activation and units of each layer, of which the last gives the output."""
    if not layers or layers[-1][1] != "sigmoid" or "categorical" in str(loss).lower():
        return ""
    for class_name, _, units in reversed(layers):
        if class_name not in _KEEP_THE_WIDTH:
            return MULTI_LABEL if class_name == "Dense" and units > 1 else ""
    return ""


def task_of_config(config: dict[str, Any], training_config: Any = None) -> str:
    """Return the task that a saved model's configuration shows, or "". HDF5 keeps the loss apart from it."""
    inner = config.get("config")
    layers = inner.get("layers", []) if isinstance(inner, dict) else inner or []
    outputs = inner.get("output_layers") if isinstance(inner, dict) else None
    # One output is [name, node, tensor], perhaps inside a list or a dictionary. A Sequential lists none.
    is_one_entry = isinstance(outputs, list) and outputs and isinstance(outputs[0], str)
    if outputs and not is_one_entry and len(outputs) > 1:
        return ""
    settings = [(layer.get("class_name"), layer.get("config") or {}) for layer in layers]
    described = [(name, values.get("activation"), values.get("units")) for name, values in settings]
    training = config.get("compile_config") or training_config or {}
    return _task(described, training.get("loss"))


def task_of_object(model: Any) -> str:
    """Return the task that a model in memory shows, or ""."""
    if len(getattr(model, "outputs", None) or ()) != 1:  # a subclassed model does not tell its last layer
        return ""
    described = []
    for layer in model.layers:
        activation = getattr(getattr(layer, "activation", None), "__name__", None)
        described.append((type(layer).__name__, activation, getattr(layer, "units", None)))
    return _task(described, getattr(model, "loss", None))
