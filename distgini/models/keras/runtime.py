"""Importing TensorFlow quietly and quickly, set up for the share of the machine that this process has."""

import gc
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from distgini.core import console

# Keras imports each of these if it is installed, only to offer adapters that distgini does not use.
_UNUSED = ("pandas", "sklearn", "matplotlib", "IPython", "scipy", "jax", "torch")
gave_up_determinism = False


@contextmanager
def _without(modules: tuple[str, ...]) -> Iterator[None]:
    """Make importing these modules fail for a while, unless they are loaded already."""
    # SciPy, once loaded, trips over a hidden module when it looks for other libraries' array types.
    hidden = [name for name in modules if name not in sys.modules and "scipy" not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]


@contextmanager
def _uncollected() -> Iterator[None]:
    """Pause garbage collection. An import makes many objects and little garbage."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@cache
def tensorflow() -> Any:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")  # TensorFlow leaves it off on some processors
    os.environ["KERAS_BACKEND"] = "tensorflow"
    with console.silenced(), _without(_UNUSED), _uncollected():
        import keras  # noqa: F401
        import tensorflow as tf

        for name in ("tensorflow", "absl"):
            logging.getLogger(name).setLevel(logging.ERROR)
        with suppress(RuntimeError):  # a caller's program has started TensorFlow already; its choices stand
            gpus = tf.config.list_physical_devices("GPU")
            for gpu in gpus:
                tf.config.experimental.set_memory_growth(gpu, True)
            if gpus:  # else each process picks its convolutions by timing them
                tf.config.experimental.enable_op_determinism()
            # TF32 would make scores differ between GPU generations.
            tf.config.experimental.enable_tensor_float_32_execution(False)
            # Ray sets this to a worker's cores, but TensorFlow's own pools ignore it.
            if os.environ.get("OMP_NUM_THREADS") == "1" and not gpus:
                tf.config.threading.set_intra_op_parallelism_threads(1)
                tf.config.threading.set_inter_op_parallelism_threads(1)
    return tf


def run_graph(graph: Any, *arguments: Any) -> Any:
    """Call a compiled function. If an operation has no deterministic kernel, go on without that promise."""
    try:
        return graph(*arguments)
    except tensorflow().errors.UnimplementedError as error:
        if not allow_nondeterminism(error):
            raise
    return graph(*arguments)


def allow_nondeterminism(error: Exception) -> bool:
    """If this error is that of an operation with no deterministic kernel, go on without that promise."""
    global gave_up_determinism
    if "determinis" not in str(error).lower() or gave_up_determinism:
        return False
    from tensorflow.python.framework import config

    config.disable_op_determinism()
    gave_up_determinism = True
    return True
