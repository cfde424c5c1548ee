"""What this machine's processor is, as far as that decides which way of running a model is fastest."""

import platform
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def _first_core() -> dict[str, str]:
    """Return what Linux says of the first core. On other systems it is empty."""
    with suppress(OSError):
        first_block, _, _ = Path("/proc/cpuinfo").read_text().partition("\n\n")
        entries = (line.partition(":") for line in first_block.splitlines())
        return {name.strip(): value.strip() for name, _, value in entries}
    return {}


def _instructions() -> str:
    """Return the names of the instruction sets, which x86 calls flags and Arm calls features."""
    return _first_core().get("flags") or _first_core().get("Features", "")


def identity() -> list[str]:
    """Return what tells this kind of processor from those on which timings would differ."""
    return [platform.machine(), _first_core().get("model name", ""), _instructions()]


def has_bfloat16() -> bool:
    return "bf16" in _instructions()


def lacks_bfloat16() -> bool:
    """Return whether it is known to have no bfloat16 arithmetic, which only Linux can tell."""
    return bool(_instructions()) and not has_bfloat16()


def has_int8_products() -> bool:
    """Return whether it multiplies and sums bytes in one instruction: VNNI on x86, or Arm's dot product."""
    return "vnni" in _instructions() or "asimddp" in _instructions()
