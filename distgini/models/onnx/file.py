"""What can be learnt from an ONNX file without running it."""

import posixpath
from typing import Any

from distgini.core.errors import InputError, parsing
from distgini.core.shapes import Shape
from distgini.models import files
from distgini.models.base import ModelFile
from distgini.storage.location import File, Location


def recognises(location: Location) -> bool:
    return location.suffix == ".onnx"


def inputs(graph: Any) -> list[Any]:
    constants = {tensor.name for tensor in graph.initializer}
    return [value for value in graph.input if value.name not in constants]


def declared_shape(value: Any) -> Shape:
    """Return the shape of a graph's input or output, including the batch axis."""
    return tuple(size.dim_value if size.dim_value > 0 else None for size in value.type.tensor_type.shape.dim)


def _external(location: Location, graph: Any) -> list[tuple[str, File]]:
    """Return the files beside the model that hold its weights."""
    tensors = [*graph.initializer, *(attribute.t for node in graph.node for attribute in node.attribute)]
    names = sorted(
        {entry.value for tensor in tensors for entry in tensor.external_data if entry.key == "location"}
    )
    for name in names:
        if posixpath.normpath(name).startswith(("/", "..")):
            raise InputError(f"{location}: refers to {name}, which lies outside its folder.")
        if (location.parent / name).file() is None:
            raise InputError(
                f"{location}: keeps its weights in {name}, which is not beside it. Copy that file too."
            )
    return [(name, files.existing((location.parent / name).uri)) for name in names]


def _class_names(graph: Any) -> tuple[str, ...]:
    """Return the class names that an export from scikit-learn carries."""
    from onnx import helper, numpy_helper

    named = [
        helper.get_attribute_value(item)
        for node in graph.node
        for item in node.attribute
        if item.name.startswith("classlabels_")
    ]
    named += [
        numpy_helper.to_array(tensor).tolist() for tensor in graph.initializer if tensor.name == "classes"
    ]
    return (
        files.distinct([item.decode() if isinstance(item, bytes) else str(item) for item in named[-1]])
        if named
        else ()
    )


def inspect(location: Location, _code: File | None, trust: bool) -> ModelFile:
    files.require(location, "onnx", "onnx", "onnxruntime")
    import onnx

    file = files.existing(location.uri)
    with parsing(file, "ONNX"):
        graph = onnx.load_from_string(location.read()).graph
        model_files = [(".model.onnx", file), *_external(location, graph)]
        graph_inputs = inputs(graph)
        shape, names = declared_shape(graph_inputs[0])[1:], _class_names(graph)
    fields = tuple(value.name for value in graph_inputs) if len(graph_inputs) > 1 else ()
    return ModelFile(
        location,
        "onnx",
        "onnx",
        tuple(model_files),
        None,
        trust,
        files.model_digest(model_files, None),
        None if fields else shape or None,
        fields=fields,
        class_names=names,
        shard_rows=files.shard_rows(sum(part.size for _, part in model_files)),
    )
