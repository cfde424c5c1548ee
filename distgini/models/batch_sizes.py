"""How many rows go into a batch, and how many into a shard so that no batch has to be padded.

A shard is the rows that a worker runs and saves at a time. Memory is counted in input *values*, such as
pixels times channels, and `room` is how many of them a batch may have.
"""

import math
from functools import cache
from pathlib import Path

from distgini.core.shapes import Shape

MOST_ROWS = 256
GPU_VALUES, CPU_VALUES = 1 << 24, 1 << 20  # of a batch's input
TEXT_VALUES = 1 << 16  # that a text counts for
TOKENS_PER_ROW = 32  # of the batch size, in a batch of texts
_GPU_SHARD_ROWS = 1024  # so that an object store's round trips are few


@cache
def cache_values() -> int:
    """Return how many floats fit a core's second-level cache, within the range in which that helps."""
    try:
        kibibytes = int(Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text().strip("K\n"))
    except (OSError, ValueError):
        kibibytes = 0
    return min(max(kibibytes * 256, 1 << 17), 1 << 19)


def row_values(shape: Shape) -> int:
    """Return the number of values in a row. A size that the model leaves open counts as 256."""
    return math.prod(size or 256 for size in shape)


def rows_that_fit(values_per_row: int, room: int) -> int:
    """Return the largest power of two, up to 256, of rows whose values fit the room."""
    return min(MOST_ROWS, 2 ** max(int(math.log2(room / values_per_row)), 0))


def texts_per_batch(batch_size: int, n_tokens: int) -> int:
    """Return how many texts of so many tokens make a batch. Short ones come in longer batches."""
    return min(max(batch_size * TOKENS_PER_ROW // max(n_tokens, 1), 1), 4 * batch_size)


def shard_rows(usual_rows: int, batch_size: int, may_use_gpu: bool) -> int:
    """Return the rows of a shard, which are a multiple of the batch size."""
    rows = max(usual_rows, _GPU_SHARD_ROWS) if may_use_gpu else usual_rows
    return max(rows // batch_size, 1) * batch_size
