"""What can be learnt from an ONNX file without running it."""

import posixpath
from typing import Any

from distgini.core.errors import InputError, parsing
from distgini.core.shapes import Shape, channels_first, is_image
from distgini.models import files
from distgini.models.base import ModelFile
from distgini.models.onnx import metadata
from distgini.storage.location import File, Location


def recognises(location: Location) -> bool:
    return location.suffix == ".onnx"


def inputs(graph: Any) -> list[Any]:
    """Return the inputs that have to be fed. Older exporters list the weights among the inputs too."""
    constants = {tensor.name for tensor in graph.initializer}
    return [value for value in graph.input if value.name not in constants]


def declared_shape(value: Any) -> Shape:
    """Return the shape of a graph's input or output, including the batch axis."""
    return tuple(size.dim_value if size.dim_value > 0 else None for size in value.type.tensor_type.shape.dim)


def _external_files(location: Location, graph: Any) -> list[tuple[str, File]]:
    """Return the files beside the model that hold its weights."""
    tensors = [*graph.initializer, *(attribute.t for node in graph.node for attribute in node.attribute)]
    names = sorted(
        {entry.value for tensor in tensors for entry in tensor.external_data if entry.key == "location"}
    )
    for name in names:
        if posixpath.normpath(name).startswith(("/", "..")):
            raise InputError(
                f"{location}: refers to {name}, which lies outside its folder. "
                "Save the model again with its weights beside it."
            )
        if (location.parent / name).file() is None:
            raise InputError(
                f"{location}: keeps its weights in {name}, which is not beside it. Copy that file too."
            )
    return [(name, files.existing((location.parent / name).uri)) for name in names]


def _row_shape(model: Any) -> Shape:
    """Return the first input's shape, with a free height and width filled in from the metadata."""
    shape = declared_shape(inputs(model.graph)[0])[1:]
    if len(shape) != 3 or None not in shape:
        return shape
    size = metadata.image_size(model)
    if size is None:
        return shape
    is_channels_last = shape[2] in (1, 3, 4) and not channels_first(shape)
    return (*size, shape[2]) if is_channels_last else (shape[0] or 3, *size)


def inspect(location: Location, _code: File | None, trust: bool) -> ModelFile:
    """Describe an ONNX file from its graph and its metadata."""
    files.require(location, "onnx", "onnx", "onnxruntime")
    import onnx

    file = files.existing(location.uri)
    with parsing(file, "ONNX"):
        model = onnx.load_from_string(location.read())
        model_files = ((".model.onnx", file), *_external_files(location, model.graph))
        input_names = tuple(value.name for value in inputs(model.graph))
        has_fields = len(input_names) > 1  # a row is then a record, with a field for each input
        shape = _row_shape(model)
        is_text = inputs(model.graph)[0].type.tensor_type.elem_type == onnx.TensorProto.STRING
        takes_text = is_text and not has_fields and shape in ((), (1,))
        has_row_shape = bool(shape) and not has_fields and not takes_text
        return ModelFile(
            location=location,
            backend="onnx",
            kind="onnx",
            files=model_files,
            code=None,
            trust=trust,
            digest=files.model_digest(model_files, None),
            libraries=("onnxruntime", "onnxruntime-gpu"),
            takes_text=takes_text,
            input_shape=shape if has_row_shape else None,
            input_names=input_names,
            fields=input_names if has_fields else (),
            feature_names=() if has_fields else metadata.feature_names(model),
            class_names=metadata.class_names(model),
            other_task=metadata.other_task(model),
            takes_missing_values=metadata.takes_missing_values(model),
            rescales_pixels=is_image(shape) and metadata.rescales_pixels(model.graph, input_names[0]),
            resize=shape[1] if metadata.crops_centre(model) and len(shape) == 3 else None,
            shard_rows=files.shard_rows(sum(part.size for _, part in model_files)),
        )
