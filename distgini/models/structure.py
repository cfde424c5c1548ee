"""What the back ends share in finding a network's output, layers and head.

The *head* is the kernel and bias of the last dense layer, if the output follows from that layer alone.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from distgini.algorithms.outputs import probabilities
from distgini.core.errors import InputError, did_you_mean, format_list, format_shape
from distgini.core.shapes import Shape, is_image
from distgini.core.types import Arrays, T
from distgini.models import wrappers


def chosen_output(model: object, outputs: Mapping[str, T], name: str | None) -> T:
    """Return the output that the user named, else that named logits or probabilities, else the only one."""
    if name is not None and name not in outputs:
        raise InputError(
            f"{model}: has no output {name!r}.{did_you_mean(name, outputs)} It has {format_list(outputs)}."
        )
    if name:
        return outputs[name]
    well_named = [output_name for output_name in outputs if output_name in ("logits", "probabilities")]
    candidates = well_named or list(outputs)
    if len(candidates) != 1:
        raise InputError(
            f"{model}: has {len(outputs)} outputs: {format_list(outputs)}. "
            "Name the classifier's with --model-output."
        )
    return outputs[candidates[0]]


def check_output_shape(model: object, shape: Shape) -> None:
    """Refuse an output that is not one value per class, and name the task that its shape suggests."""
    n_axes = sum(size != 1 for size in shape)
    if n_axes > 1 or None in shape:
        task = "segmentation" if len(shape) > 2 else "token classification, object detection or embedding"
        raise InputError(
            f"{model}: gives {format_shape(shape)} values a row, as for {task}, "
            f"but a classifier gives one per class. {wrappers.advice('')}"
        )


def check_layers(names: Collection[str], chosen: Sequence[str | None]) -> None:
    """Refuse a layer that the user has chosen and that is not among the model's `names`."""
    for name in chosen:
        if name and name not in names:
            raise InputError(
                f"The model has no layer {name!r}.{did_you_mean(name, names)} "
                f"It has {format_list(names, 40)}."
            )


def layer_entry(name: str, kind: str, neurons: int, is_counted: bool) -> dict[str, Any]:
    """Return an entry of `ModelInfo.layers`."""
    return {"name": name, "kind": kind, "neurons": neurons, "counted": is_counted}


def only_output(width: int) -> list[dict[str, Any]]:
    """Return the `ModelInfo.layers` of a model of which nothing but its outputs can be seen."""
    return [layer_entry("output", "Output", width, is_counted=True)]


def takes_images(shape: Shape, convolves: bool) -> bool:
    """Return whether rows are images. Two axes may as well be time and channels, unless they are equal."""
    return is_image(shape) and (len(shape) == 3 or convolves or shape[0] == shape[1])


def probe(shape: Shape, rows: int, integers: bool = False) -> np.ndarray:
    """Return a fixed batch of random rows, on which a model's structure is observed."""
    values = np.random.default_rng(0).random((rows, *(size or 64 for size in shape)), np.float32)
    return values.round().astype(np.int64) if integers else values


def check_is_for_inference(model: object, run: Callable[[np.ndarray], np.ndarray], batch: np.ndarray) -> None:
    """Refuse a model whose output for a row depends on chance or on the other rows of the batch."""
    # The first row runs twice: among other rows, and among copies of itself.
    copies = np.repeat(batch[:1], len(batch), axis=0)
    first = run(batch)[0]
    second = run(copies)[0]
    if not np.allclose(first, second, rtol=1e-3, atol=1e-4 * np.abs(first).max(), equal_nan=True):
        raise InputError(
            f"{model}: gives another output each time, so it was saved with dropout or batch normalisation "
            "in training mode. Call model.eval() before exporting it."
        )


def ends_model(dense_output: np.ndarray, output: np.ndarray) -> bool:
    """Return whether only a softmax or a sigmoid lies between a dense layer's product and the output."""
    if dense_output.shape != output.shape:
        return False
    # A single logit gives two probabilities, of which a sigmoid returns only the last.
    squashed = probabilities(dense_output, logits=True)[:, -output.shape[1] :]
    forms = (dense_output, squashed, np.log(squashed + 1e-300))
    return any(np.allclose(output, form, atol=1e-4) for form in forms)


def head(features: np.ndarray, kernel: np.ndarray, bias: Any, output: np.ndarray) -> Arrays:
    """Return the kernel and bias if they lead from these features to this output, and else nothing."""
    if kernel.shape != (features.shape[1], output.shape[1]):
        return {}
    bias = np.zeros(kernel.shape[1], kernel.dtype) + np.ravel(bias)
    return {"kernel": kernel, "bias": bias} if ends_model(features @ kernel + bias, output) else {}
