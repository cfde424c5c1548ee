"""What an ONNX file's metadata and graph say about its task, classes, columns and pixels."""

import ast
from contextlib import suppress
from typing import Any

import numpy as np

from distgini.models import files

_CLASS_KEYS = ("names", "class_names", "classes", "labels", "id2label")
_FEATURE_KEYS = ("feature_names", "features", "columns")
_TASKS = {
    "detect": "object detection",
    "obb": "object detection",
    "segment": "segmentation",
    "pose": "pose estimation",
}
_TASKS_BY_OPERATION = {
    "LinearRegressor": "regression",
    "SVMRegressor": "regression",
    "NonMaxSuppression": "object detection",
}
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
    if isinstance(value, dict) and all(str(key).isdecimal() for key in value):
        return [str(value[key]) for key in sorted(value, key=int)]
    if isinstance(value, str) and ("\n" in value.strip() or "," in value):
        return [name.strip() for name in value.strip().split("\n" if "\n" in value.strip() else ",")]
    return list(map(str, value)) if isinstance(value, list | tuple) else []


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
    names = [name.decode() if isinstance(name, bytes) else str(name) for name in (lists[-1] if lists else ())]
    return files.distinct(names)


def feature_names(model: Any) -> tuple[str, ...]:
    return tuple(_names(_literal(model, _FEATURE_KEYS)))


def other_task(model: Any) -> str:
    """Return the model's task if it plainly is not classification, or else ""."""
    if task := _TASKS.get(str(_literal(model, ("task",)))):
        return task
    operations = {node.op_type for node in model.graph.node}
    # A calibrated or boosted classifier may be built from regressors, but then has a second output, its
    # label.
    if (
        len(model.graph.output) == 1
        and model.graph.output[0].name == "variable"
        and "Softmax" not in operations
    ):
        return "regression"
    tasks = (task for operation, task in _TASKS_BY_OPERATION.items() if operation in operations)
    return next(tasks, "") if len(model.graph.output) == 1 or "NonMaxSuppression" in operations else ""


def image_size(model: Any) -> tuple[int, int] | None:
    """Return the height and width in the metadata, as Ultralytics writes them."""
    size = _literal(model, ("imgsz", "image_size"))
    size = [size, size] if isinstance(size, int) else size
    is_valid = (
        isinstance(size, list | tuple) and len(size) == 2 and all(isinstance(side, int) for side in size)
    )
    return (size[0], size[1]) if is_valid else None


def crops_centre(model: Any) -> bool:
    """Return whether its library scales an image's shorter side and crops the centre, as Ultralytics does."""
    return bool(
        _literal(model, ("task",)) == "classify" and "Ultralytics" in str(_literal(model, ("author",)))
    )


def takes_missing_values(model: Any) -> bool:
    return any(node.domain == "ai.onnx.ml" or node.op_type == "IsNaN" for node in model.graph.node)


def depends_on_batch(model: Any) -> bool:
    """Return whether it is dynamically quantised, with scales that it computes from the whole batch."""
    return any(node.op_type.startswith("DynamicQuantize") for node in model.graph.node)


def _small_constant(graph: Any, name: str) -> np.ndarray | None:
    from onnx import numpy_helper

    tensors = [tensor for tensor in graph.initializer if tensor.name == name]
    tensors += [
        node.attribute[0].t for node in graph.node if node.op_type == "Constant" and name in node.output
    ]
    if not tensors or tensors[0].external_data or not tensors[0].data_type or np.prod(tensors[0].dims) > 4:
        return None
    return np.asarray(numpy_helper.to_array(tensors[0]), float)


def rescales_pixels(graph: Any, input_name: str) -> bool:
    """Return whether the graph's first arithmetic divides by about 255, or subtracts a mean on that scale."""
    tensor = input_name
    for node in graph.node:
        if tensor not in node.input or node.op_type == "Shape":
            continue
        if node.op_type not in _RELABELLING:
            constants = [_small_constant(graph, name) for name in node.input if name != tensor]
            if (
                len(constants) != 1
                or constants[0] is None
                or not (size := float(np.abs(constants[0]).mean()))
            ):
                return False
            scale = {"Mul": 1 / size, "Div": size, "Sub": size, "Add": size}.get(node.op_type, 0)
            return 50 <= scale <= 256
        tensor = node.output[0]
    return False
