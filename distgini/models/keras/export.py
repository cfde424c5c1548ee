"""Exporting a Keras model to ONNX, with tf2onnx."""

import logging
from collections.abc import Callable
from typing import Any

from distgini.core.shapes import Shape
from distgini.models.export import INPUT, OPSET
from distgini.models.keras.runtime import tensorflow

tf = tensorflow()


def to_onnx(function: Callable[[Any], list[Any]], shape: Shape) -> bytes:
    """Export a function from a batch of float rows to a list of tensors."""
    import tf2onnx

    logging.getLogger("tf2onnx").setLevel(logging.CRITICAL)
    signature = [tf.TensorSpec((None, *shape), tf.float32, name=INPUT)]
    graph, _ = tf2onnx.convert.from_function(tf.function(function, autograph=False), signature, opset=OPSET)
    return bytes(graph.SerializeToString())
