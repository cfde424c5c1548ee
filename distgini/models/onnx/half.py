"""Making an ONNX graph compute in half precision."""

from typing import Any


def to_half(model: Any) -> Any:
    """Convert to float16, but for the inputs, the outputs and the nodes that make probabilities."""
    from onnxruntime.transformers import float16
    from onnxruntime.transformers.onnx_model import OnnxModel

    kept = [*float16.DEFAULT_OP_BLOCK_LIST, "Softmax", "LogSoftmax", "Sigmoid"]
    for number, node in enumerate(model.graph.node):  # the casts that it adds are named after the nodes
        node.name = node.name or f"distgini_node_{number}"
    converted = OnnxModel(float16.convert_float_to_float16(model, keep_io_types=True, op_block_list=kept))
    converted.topological_sort()
    return converted.model
