"""ONNX Runtime's sessions, on the GPU where it really can use one."""

import os
from functools import cache
from typing import Any

import numpy as np
import onnxruntime

_CUDA = "CUDAExecutionProvider"
_OUT_OF_MEMORY = ("Failed to allocate memory", "out of memory", "bad_alloc", "ALLOC_FAILED")
# A convolution, since cuDNN is loaded only once one is needed.
_PROBE = (
    '<ir_version: 8, opset_import: ["": 17]> g (float[1,1,3,3] x) => (float[1,1,1,1] y) { y = Conv(x, x) }'
)


def _new_session(content: bytes | str, on_gpu: bool) -> Any:
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = int(os.environ.get("OMP_NUM_THREADS", 0))  # which it ignores by itself
    options.log_severity_level = 4
    cuda = [(_CUDA, {"cudnn_conv_algo_search": "HEURISTIC", "use_tf32": 0})] if on_gpu else []
    providers = [*cuda, "CPUExecutionProvider"]
    return onnxruntime.InferenceSession(content, options, providers=providers, enable_fallback=0)


def new_session(content: bytes | str) -> Any:
    """Open a graph, which is given as its bytes or its path."""
    return _new_session(content, gpu_name() is not None)


def is_out_of_memory(error: Exception) -> bool:
    return any(sign in str(error) for sign in _OUT_OF_MEMORY)


@cache
def why_no_gpu() -> str | None:
    """Return why a session does not run on CUDA, or None if one does.

    It would fall back to the CPU silently.
    """
    if _CUDA not in onnxruntime.get_available_providers():
        return "this build of ONNX Runtime has no CUDA provider"
    if os.environ.get("CUDA_VISIBLE_DEVICES") == "":
        return "no GPU is visible"
    import onnx

    try:
        onnxruntime.preload_dlls()
        session = _new_session(onnx.parser.parse_model(_PROBE).SerializeToString(), on_gpu=True)
        session.run(None, {"x": np.ones((1, 1, 3, 3), np.float32)})
    except Exception as error:
        return str(error)
    return None if _CUDA in session.get_providers() else "its CUDA provider does not load"


def gpu_name() -> str | None:
    return None if why_no_gpu() else "CUDA GPU"
