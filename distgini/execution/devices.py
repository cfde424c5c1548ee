"""The entries of a summary's `devices`: one for each process that was given the model."""

from typing import Any

Device = dict[str, Any]


def new_device(node: str | None, pid: int, gpu: str | None) -> Device:
    """Return the entry of a process that has not run the model yet.

    `node` is Ray's id of the machine, and `gpu` the card that Ray gave. Both are None outside Ray.
    """
    return {
        "node": node,
        "pid": pid,
        "gpu": gpu,
        "device": None,  # what the model really ran on
        "rows": 0,
        "busy_seconds": 0,
        "input_wait_seconds": 0,
    }
