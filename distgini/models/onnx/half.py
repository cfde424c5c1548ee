"""Making an ONNX graph compute in half precision."""

from pathlib import Path
from typing import Any

import onnx

_WEIGHTS = ".distgini-half-weights"


def to_half(model: Any, path: Path) -> Any:
    """Convert to float16, but for the inputs, the outputs and the nodes that make probabilities.

    ONNX cannot serialise more than 2 GiB, so the converter reads the model from `path`, beside any external
    weights. That file is overwritten, and the returned graph keeps its weights in a new file beside it.
    """
    from onnxruntime.transformers import float16
    from onnxruntime.transformers.onnx_model import OnnxModel

    kept = [*float16.DEFAULT_OP_BLOCK_LIST, "Softmax", "LogSoftmax", "Sigmoid"]
    for number, node in enumerate(model.graph.node):  # the casts that it adds are named after the nodes
        node.name = node.name or f"distgini_node_{number}"
    path.write_bytes(model.SerializeToString())
    converted = OnnxModel(float16.convert_float_to_float16(str(path), keep_io_types=True, op_block_list=kept))
    converted.topological_sort()
    onnx.save(converted.model, path, save_as_external_data=True, location=_WEIGHTS, convert_attribute=True)
    # Loading it again frees the memory of the weights, which a message keeps for as long as it lives.
    return onnx.load(path, load_external_data=False)
