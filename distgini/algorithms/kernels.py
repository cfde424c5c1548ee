"""The compiled loops of coverage and of greedy selection.

A profile is one row of a 2-D array, in one of two forms:

* a bitmap: uint64 words, one bit per item;
* section numbers: an unsigned integer per neuron, where the type's largest value means "none". Neuron j's
  section s is item j·sections + s.

Kernels take `sections`, which is 0 for bitmaps. What is covered so far is a bitmap of items in both cases.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils, event
from numba.extending import intrinsic

from distgini.core import console

_LOWEST_BIT = np.uint64(1)
_PREFETCH_BYTES = 1024
compiled = njit(cache=True, nogil=True)


class _CompileNotice(event.Listener):
    """Tells the user, once, why the first use of a kernel takes long."""

    printed = False

    def on_start(self, compiling: Any) -> None:
        if not self.printed and compiling.data["dispatcher"].py_func.__module__ == __name__:
            self.printed = True
            console.say("Compiling the coverage kernels, which takes some seconds the first time.")

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


@intrinsic
def _popcount(_context: Any, _word: Any) -> Any:
    """Count the set bits of a uint64, with LLVM's instruction for that."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), emit


@intrinsic
def _prefetch(_context: Any, _address: Any) -> Any:
    """Ask the CPU to fetch the data at an address. LLVM's three flags mean: to read, to keep, and data."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        pointer, flag = cgutils.voidptr_t, cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [builder.inttoptr(arguments[0], pointer), flag(0), flag(3), flag(1)])

    return types.void(types.int64), emit


@compiled
def _prefetch_row(profiles: np.ndarray, row: int) -> None:
    """Load a row into the cache. Greedy visits rows in random order, and would otherwise wait for memory."""
    start = np.int64(profiles.ctypes.data) + row * profiles.strides[0]
    for offset in range(0, min(profiles.strides[0], _PREFETCH_BYTES), 64):
        _prefetch(start + offset)


@compiled
def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's minimum, maximum, mean and sum of squared deviations, for (n, d) values."""
    first = values[0].astype(np.float64)
    low, high = values[0].copy(), values[0].copy()
    sums, squares = np.zeros_like(first), np.zeros_like(first)
    for row in range(values.shape[0]):
        for j in range(values.shape[1]):
            low[j], high[j] = min(low[j], values[row, j]), max(high[j], values[row, j])
        for j in range(values.shape[1]):
            deviation = values[row, j] - first[j]  # from a typical value, so that the sums do not cancel
            sums[j] += deviation
            squares[j] += deviation * deviation
    shift = sums / len(values)
    squared_deviations = np.maximum(squares - sums * shift, 0)
    return low.astype(np.float64), high.astype(np.float64), first + shift, squared_deviations


@compiled
def section_numbers(
    values: np.ndarray, low: np.ndarray, high: np.ndarray, sections: int, out: np.ndarray
) -> None:
    """Write ⌊(value − low) / (high − low) · sections⌋ for (n, d) values into `out`.

    A value outside its neuron's [low, high] gets the largest number of the type, which means no section.
    """
    none = np.iinfo(out.dtype).max
    width = np.where(high > low, high - low, 1.0)
    for row in range(values.shape[0]):
        for j in range(values.shape[1]):
            value = np.float64(values[row, j])
            inside = (low[j] <= value) & (value <= high[j]) & (low[j] < high[j])
            out[row, j] = min((value - low[j]) / width[j] * sections, sections - 1.0) if inside else none


@compiled
def _gain(profiles: np.ndarray, row: int, sections: int, covered: np.ndarray) -> int:
    """Return how many items of a row's profile are not covered yet."""
    gain = 0
    if sections == 0:
        for j in range(profiles.shape[1]):
            gain += _popcount(np.uint64(profiles[row, j]) & ~covered[j])
    else:
        for j in range(profiles.shape[1]):
            # This loop has no branch: "no section" reads the last section's bit, and is then masked out.
            section: Any = np.int64(profiles[row, j])
            item = np.uint64(j * sections + min(section, sections - 1))
            taken = covered[item >> np.uint64(6)] >> (item & np.uint64(63))
            gain += np.int64(~taken & np.uint64(section < sections))  # type: ignore[assignment]
    return gain


@compiled
def cover(profiles: np.ndarray, row: int, sections: int, covered: np.ndarray) -> None:
    """Add the items of a row's profile to `covered`, in place."""
    for j in range(profiles.shape[1]):
        if sections == 0:
            covered[j] |= np.uint64(profiles[row, j])
        elif profiles[row, j] < sections:
            item = np.uint64(j * sections + np.int64(profiles[row, j]))
            covered[item >> np.uint64(6)] |= _LOWEST_BIT << (item & np.uint64(63))


@compiled
def best_rows(
    profiles: np.ndarray,
    sections: int,
    by_tie: np.ndarray,
    stale: np.ndarray,
    covered: np.ndarray,
    max_rows: int,
    pick: bool,
    floor: int,
    floor_rows: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `max_rows` rows that add coverage, best first, with their gains.

    `stale[i]` is an upper bound on the gain of row `by_tie[i]`, and is tightened in place. Gains are small
    integers, so no heap is needed: sweep the rows whose bound is the highest, in tie order. One that
    keeps its gain is the best left; one that does not sinks to a later sweep.

    With `pick`, each row found is added to `covered` before the next is sought. The search ends below
    the gain `floor`, at which only the first `floor_rows` rows in tie order qualify.
    """
    rows, gains = np.empty(max_rows, np.int64), np.empty(max_rows, np.int64)
    n_found = 0
    level = stale.max() if len(stale) else 0
    while level >= max(floor, 1):
        n_eligible = floor_rows if level == floor else len(stale)
        sweep = np.flatnonzero(stale[:n_eligible] == level)
        for sweep_index, i in enumerate(sweep):
            upcoming = sweep[min(sweep_index + 2, len(sweep) - 1)]
            _prefetch_row(profiles, by_tie[upcoming])
            stale[i] = _gain(profiles, by_tie[i], sections, covered)
            if stale[i] == level:
                rows[n_found], gains[n_found] = by_tie[i], level
                n_found += 1
                if pick:
                    cover(profiles, by_tie[i], sections, covered)
                if n_found == max_rows:
                    return rows, gains
        # The next sweep is at the highest bound below this one.
        below = 0
        for bound in stale:
            below = max(below, bound if bound < level else 0)
        level = below
    return rows[:n_found], gains[:n_found]
