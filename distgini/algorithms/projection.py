"""Making wide features narrow."""

import numpy as np

_MOST_DIMENSIONS = 64


def narrowed(vectors: np.ndarray) -> np.ndarray:
    """Return (n, d) vectors as float32 with at most 64 dimensions.

    A random projection nearly keeps distances (Johnson and Lindenstrauss, 1984). It depends on d alone.
    """
    if vectors.shape[1] > _MOST_DIMENSIONS:
        shape = (vectors.shape[1], _MOST_DIMENSIONS)
        vectors = vectors @ np.random.default_rng(0).standard_normal(shape, np.float32)
    return vectors.astype(np.float32)
