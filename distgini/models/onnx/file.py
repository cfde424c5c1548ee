"""What can be learnt from an ONNX file without running it."""

import posixpath
from typing import Any

from distgini.core.errors import InputError, reading
from distgini.core.shapes import Shape
from distgini.models import files
from distgini.models.base import ModelFile
from distgini.storage.location import File, Location


def recognises(location: Location) -> bool:
    return location.suffix == ".onnx"


def inputs(graph: Any) -> list[Any]:
    constants = {tensor.name for tensor in graph.initializer}
    return [value for value in graph.input if value.name not in constants]


def shape_of(value: Any) -> Shape:
    """With the batch."""
    return tuple(size.dim_value if size.dim_value > 0 else None for size in value.type.tensor_type.shape.dim)


def _external(location: Location, graph: Any) -> list[tuple[str, File]]:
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
    """scikit-learn's exports carry them."""
    from onnx import helper, numpy_helper

    named = [
        helper.get_attribute_value(one)
        for node in graph.node
        for one in node.attribute
        if one.name.startswith("classlabels_")
    ]
    named += [
        numpy_helper.to_array(tensor).tolist() for tensor in graph.initializer if tensor.name == "classes"
    ]
    return (
        files.distinct([one.decode() if isinstance(one, bytes) else str(one) for one in named[-1]])
        if named
        else ()
    )


def inspect(location: Location, _code: File | None, trust: bool) -> ModelFile:
    files.require(location, "onnx", "onnx", "onnxruntime")
    import onnx

    file = files.existing(location.uri)
    with reading(file, "ONNX"):
        graph = onnx.load_from_string(location.read()).graph
        own = [(".model.onnx", file), *_external(location, graph)]
        fed = inputs(graph)
        shape, names = shape_of(fed[0])[1:], _class_names(graph)
    fields = tuple(value.name for value in fed) if len(fed) > 1 else ()
    return ModelFile(
        location,
        "onnx",
        "onnx",
        tuple(own),
        None,
        trust,
        files.digest_of(own, None),
        None if fields else shape or None,
        fields=fields,
        class_names=names,
        shard_rows=files.shard_rows(sum(one.size for _, one in own)),
    )
