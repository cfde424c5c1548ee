"""The tie rule: of two rows with equal scores, the one whose id has the lower seeded hash goes first.

The hash is part of the output format, since changing it would reorder every stored ranking's ties and
move the recorded random samples.
"""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core.types import Arrays


def scramble(keys: np.ndarray) -> np.ndarray:
    """Hash uint64 keys with one round of SplitMix64 (Steele et al., 2014), which is a bijection."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def tie_keys(ids: pa.Array, seed: int) -> np.ndarray:
    """Return the (n,) uint64 hashes of n ids, which depend on an id's UTF-8 bytes and the seed alone."""
    if not len(ids):
        return np.empty(0, np.uint64)
    lengths = pc.binary_length(ids).to_numpy()
    # Pad the ids with zeros to one length, and read each as a row of 8-byte words.
    n_words = max(1, (int(lengths.max()) + 7) // 8)
    padded = pc.ascii_rpad(ids, 8 * n_words, "\0")
    _, _, characters = padded.buffers()
    words = np.frombuffer(characters, "<u8", len(ids) * n_words).reshape(len(ids), n_words)

    # Hash the seed, the length, and then each word. Padding is skipped, so other ids have no effect.
    seed_hash = scramble(np.full(1, seed % 2**64, np.uint64))
    keys = scramble(seed_hash ^ lengths.astype(np.uint64))
    for word in range(n_words):
        keys = np.where(lengths > 8 * word, scramble(keys ^ words[:, word]), keys)
    return keys


def order(scores: Arrays, ties: np.ndarray | Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return row indexes, best first: by `score`, then by `then` if present, then by the tie rule.

    `ties` is the (n,) tie keys, or a function that computes them for just the rows that are tied.
    """
    best_first = np.argsort(-scores["score"])
    ranked = scores["score"][best_first]
    equals_next = ranked[1:] == ranked[:-1]
    if not equals_next.any():
        return best_first

    # Sorting on several keys is slow, so only the rows that share a score pay for it.
    tied_positions = np.flatnonzero(np.r_[equals_next, False] | np.r_[False, equals_next])
    rows = best_first[tied_positions]
    keys = [ties(rows) if callable(ties) else ties[rows]]  # `lexsort` sorts by its last key first
    if "then" in scores:
        keys.append(-scores["then"][rows])
    keys.append(-scores["score"][rows])
    best_first[tied_positions] = rows[np.lexsort(keys)]
    return best_first
