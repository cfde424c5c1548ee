"""Finding rows again in an earlier record, by hashes of their ids, and of their content (*digests*)."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def find_keys(keys: np.ndarray, old_keys: np.ndarray) -> np.ndarray:
    """Return the first index of each key among the old ones, or −1. Keys past an equal start are quick."""
    n_common = min(len(keys), len(old_keys))
    differing = np.flatnonzero(keys[:n_common] != old_keys[:n_common])
    n_equal = int(differing[0]) if len(differing) else n_common  # a pool mostly grows at its end
    if n_equal == n_common:  # nothing is left to search
        indexes = np.arange(len(keys))
        indexes[n_equal:] = -1
        return indexes
    found = pc.index_in(pa.array(keys[n_equal:]), value_set=pa.array(old_keys[n_equal:]))
    later = found.fill_null(-1).to_numpy()
    return np.r_[np.arange(n_equal), np.where(later >= 0, later + n_equal, -1)]


def find_rows(
    id_hashes: np.ndarray, digests: np.ndarray, old_id_hashes: np.ndarray, old_digests: np.ndarray
) -> np.ndarray:
    """Return the index of each row among the old ones, or −1. The content counts if both sides know it."""
    if digests.any() and old_digests.any():
        return find_keys(id_hashes ^ digests, old_id_hashes ^ old_digests)
    return find_keys(id_hashes, old_id_hashes)
