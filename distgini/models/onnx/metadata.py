"""What an ONNX file's metadata and graph say about its task, classes, columns and pixels."""

import ast
import re
from contextlib import suppress
from typing import Any

import numpy as np

from distgini.models import files, wrappers

_CLASS_KEYS = ("names", "class_names", "classes", "labels", "id2label")
_FEATURE_KEYS = ("feature_names", "features", "columns")
_TASKS = {
    "detect": wrappers.DETECTION,
    "obb": wrappers.DETECTION,
    "segment": wrappers.SEGMENTATION,
    "pose": "pose estimation",
}
_TASKS_BY_OPERATION = {
    "LinearRegressor": "regression",
    "SVMRegressor": "regression",
    "NonMaxSuppression": wrappers.DETECTION,
}
_TASKS_BY_OUTPUT = {
    "pred_boxes": wrappers.DETECTION,
    "start_logits": "question answering",
    "waveform": "generating speech or sound",
}
EMBEDDINGS = re.compile(
    r"last_hidden_state|pooler_output|(sentence_|image_|text_|token_)?embed(ding)?s?"
)  # as the names of outputs
_RELABELLING = ("Identity", "Transpose", "Cast", "Reshape", "Flatten", "Resize")


def _literal(model: Any, keys: tuple[str, ...]) -> Any:
    """Return the value of the first of these metadata keys, parsed if it is a Python literal."""
    for entry in model.metadata_props:
        if entry.key.lower() in keys:
            with suppress(ValueError, SyntaxError, MemoryError, RecursionError):
                return ast.literal_eval(entry.value)
            return entry.value
    return None


def _names(value: Any) -> list[str]:
    """Read names from a dictionary by index, a list, or a text with line breaks or commas between them."""
    if isinstance(value, dict) and all(str(key).isdecimal() for key in value):
        return [str(value[key]) for key in sorted(value, key=int)]
    if isinstance(value, list | tuple):
        return [str(name) for name in value]
    if isinstance(value, str):
        for separator in ("\n", ","):
            if separator in value.strip():
                return [name.strip() for name in value.strip().split(separator)]
    return []


def class_names(model: Any) -> tuple[str, ...]:
    """Return the names in the metadata, or else those that an export from scikit-learn has in its graph."""
    from onnx import helper, numpy_helper

    if names := _names(_literal(model, _CLASS_KEYS)):
        return files.distinct(names)
    attributes = (attribute for node in model.graph.node for attribute in node.attribute)
    lists = [helper.get_attribute_value(item) for item in attributes if item.name.startswith("classlabels_")]
    lists += [
        numpy_helper.to_array(item).tolist() for item in model.graph.initializer if item.name == "classes"
    ]
    if not lists:
        return ()
    return files.distinct([name.decode() if isinstance(name, bytes) else str(name) for name in lists[-1]])


def feature_names(model: Any) -> tuple[str, ...]:
    return tuple(_names(_literal(model, _FEATURE_KEYS)))


def _task_by_interface(graph: Any) -> str:
    """Return the task that the names and shapes of a graph's inputs and outputs show, or else ""."""
    input_names = [value.name for value in graph.input]
    output_names = [value.name for value in graph.output]
    takes_tokens = "input_ids" in input_names
    if any(name.startswith("past_key_values") for name in input_names) and takes_tokens:
        return wrappers.TEXT_GENERATION
    for name in output_names:
        if name in _TASKS_BY_OUTPUT:
            return _TASKS_BY_OUTPUT[name]
    if output_names and all(map(EMBEDDINGS.fullmatch, output_names)):
        return wrappers.TEXT_EMBEDDING if takes_tokens else wrappers.EMBEDDING
    if len(output_names) != 1:  # --model-output may choose a classifier's among them
        return ""
    # A size that the graph leaves open is 0, and may turn out to be 1.
    sizes = [size.dim_value for size in graph.output[0].type.tensor_type.shape.dim[1:]]
    if len(sizes) == 3 and sum(size > 1 for size in sizes) > 1:
        return wrappers.SEGMENTATION
    return ""


def other_task(model: Any) -> str:
    """Return the model's task if it plainly is not classification, or else ""."""
    declared_task = str(_literal(model, ("task",)))
    if declared_task in _TASKS:
        return _TASKS[declared_task]
    operations = {node.op_type for node in model.graph.node}
    has_one_output = len(model.graph.output) == 1
    # An export from scikit-learn gives a regressor's output the name "variable".
    if has_one_output and model.graph.output[0].name == "variable" and "Softmax" not in operations:
        return "regression"
    # A calibrated or boosted classifier may be built from regressors, but then it also outputs a label.
    if has_one_output or "NonMaxSuppression" in operations:
        for operation, task in _TASKS_BY_OPERATION.items():
            if operation in operations:
                return task
    return _task_by_interface(model.graph)


def image_size(model: Any) -> tuple[int, int] | None:
    """Return the height and width in the metadata, as Ultralytics writes them."""
    size = _literal(model, ("imgsz", "image_size"))
    if isinstance(size, int):
        return size, size
    if isinstance(size, list | tuple) and len(size) == 2 and all(isinstance(side, int) for side in size):
        return size[0], size[1]
    return None


def crops_centre(model: Any) -> bool:
    """Return whether its library scales an image's shorter side and crops the centre, as Ultralytics does."""
    task = _literal(model, ("task",))
    author = str(_literal(model, ("author",)))
    return task == "classify" and "Ultralytics" in author


def takes_missing_values(model: Any) -> bool:
    return any(node.domain == "ai.onnx.ml" or node.op_type == "IsNaN" for node in model.graph.node)


def depends_on_batch(model: Any) -> bool:
    """Return whether it is dynamically quantised, with scales that it computes from the whole batch."""
    return any(node.op_type.startswith("DynamicQuantize") for node in model.graph.node)


def _small_constant(graph: Any, name: str) -> np.ndarray | None:
    """Return the values of a constant that has at most one for each of four channels, or else None."""
    from onnx import numpy_helper

    tensors = [tensor for tensor in graph.initializer if tensor.name == name]
    tensors += [
        node.attribute[0].t for node in graph.node if node.op_type == "Constant" and name in node.output
    ]
    if not tensors or tensors[0].external_data or not tensors[0].data_type or np.prod(tensors[0].dims) > 4:
        return None
    return np.asarray(numpy_helper.to_array(tensors[0]), float)


def _works_on_bytes(graph: Any, node: Any, tensor: str) -> bool:
    """Return whether a node combines `tensor` with a constant that makes sense only for pixels in 0..255."""
    constants = [_small_constant(graph, name) for name in node.input if name != tensor]
    if len(constants) != 1 or constants[0] is None:
        return False
    size = float(np.abs(constants[0]).mean())
    if node.op_type == "Mul":
        return size != 0 and 50 <= 1 / size <= 256
    return node.op_type in ("Div", "Sub", "Add") and 50 <= size <= 256


def rescales_pixels(graph: Any, input_name: str) -> bool:
    """Return whether the graph's first arithmetic divides by about 255, or subtracts a mean on that scale."""
    tensor = input_name
    for node in graph.node:
        if tensor not in node.input or node.op_type == "Shape":
            continue
        if node.op_type not in _RELABELLING:
            return _works_on_bytes(graph, node, tensor)
        tensor = node.output[0]
    return False
