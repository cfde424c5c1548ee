"""Nearest neighbours by Euclidean distance, on FAISS: on a GPU where FAISS sees one, else on the CPU."""

import os
import re
from functools import cache
from importlib.metadata import distributions
from importlib.util import find_spec
from typing import Any

import numpy as np

from distgini.core.errors import InputError, one_line
from distgini.core.types import Arrays, SharedArrays

APPROXIMATE_FROM = 4096  # rows; a smaller set is searched exactly even when approximation is allowed
_PROBES = 16  # the cells that an approximate search looks into
_CELL_ROWS = 64
_EXTRA_CANDIDATES = 6  # beyond the neighbours wanted, in case FAISS's rounding has misordered them
_BLAS_FROM = 2048  # values in a batch of queries
_BLOCK_VALUES = 1 << 22
_ADVICE = "Install distgini with its `cpu` extra (pip install '.[cpu]'), or with `gpu` on NVIDIA hardware."


def available() -> bool:
    return find_spec("faiss") is not None


def has_gpu_build() -> bool:
    return any(distributions(name="faiss-gpu"))


def require(purpose: str) -> None:
    if not available():
        raise InputError(f"{purpose} searches for neighbours with FAISS, which is not installed. {_ADVICE}")


def _faiss() -> Any:
    try:
        import faiss
    except (ImportError, RuntimeError) as error:
        raise InputError(f"FAISS does not load ({one_line(error)}). {_ADVICE}") from error
    return faiss


@cache
def _gpu() -> Any:
    """Return FAISS's resources on the first visible GPU, which under Ray is the task's own, or None."""
    faiss = _faiss()
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") == ""
    if hidden or not hasattr(faiss, "StandardGpuResources") or not faiss.get_num_gpus():
        return None
    resources = faiss.StandardGpuResources()
    resources.setTempMemory(256 << 20)
    return resources


def on_gpu() -> bool:
    return _gpu() is not None


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale (n, d) vectors to length 1, so that distance orders them as cosine does. Zero rows stay zero."""
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors, dtype=np.float64))
    return (vectors / np.where(lengths > 0, lengths, 1)[:, None]).astype(np.float32)


def squared_distances(queries: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the (queries, vectors) float32 matrix of ‖a − b‖². It is precise only near the origin."""
    if _gpu() is not None:
        return _faiss().pairwise_distance_gpu(_gpu(), queries, vectors)
    return _faiss().pairwise_distances(queries, vectors)


def _cell_index(vectors: np.ndarray) -> Arrays:
    """Build an inverted-file index with cells of a fixed size, which an HNSW graph finds.

    A search then costs little more in a larger set. The cells' centres are a sample of the vectors, since
    k-means would itself take time in the square of the set.
    """
    faiss, width = _faiss(), vectors.shape[1]
    cells = vectors[::_CELL_ROWS].copy()
    graph = faiss.IndexHNSWFlat(width, 16)
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)  # else the graph would differ from run to run
    graph.add(cells)
    faiss.omp_set_num_threads(threads)
    index = faiss.IndexIVFFlat(graph, width, len(cells))
    graph.hnsw.efSearch = _PROBES
    index.add(vectors)
    graph.hnsw.efSearch = 2 * _PROBES  # queries search the graph more widely than adding did
    index.nprobe = _PROBES
    return {"cells": cells, "index": faiss.serialize_index(index)}


def pack(vectors: np.ndarray, approximate: bool, prefix: str = "") -> Arrays:
    """Return the arrays from which `Index` searches these (n, d) vectors, so that they can be stored."""
    centre = vectors.mean(axis=0, dtype=np.float64).astype(vectors.dtype)
    arrays = {"vectors": vectors, "centre": centre}
    if approximate and len(vectors) >= APPROXIMATE_FROM:
        arrays |= _cell_index(np.ascontiguousarray(vectors - centre, np.float32))
    return {prefix + name: array for name, array in arrays.items()}


class Index:
    """Searches packed vectors.

    FAISS expands ‖a − b‖² into norms and a product in float32, which loses the nearest neighbour far from
    the origin and varies with the batch. So the data are centred, FAISS only proposes candidates, a few
    more than needed, and their distances are computed again in float64.
    """

    def __init__(self, arrays: Arrays, prefix: str = "") -> None:
        self.vectors = arrays[f"{prefix}vectors"]
        self._centre = arrays[f"{prefix}centre"]
        self._stored = arrays.get(f"{prefix}index")
        cells = arrays.get(f"{prefix}cells")
        self._index = self._on_gpu(cells) or self._on_cpu(cells)

    def _filled(self, index: Any) -> Any:
        """Add the vectors in blocks, so that no centred copy of them all is made."""
        step = max(_BLOCK_VALUES // self.vectors.shape[1], 1)
        for start in range(0, len(self.vectors), step):
            index.add(self._centred(self.vectors[start : start + step]))
        return index

    def _empty(self, cells: np.ndarray | None) -> Any:
        """Return an index without vectors: an exact one, or an inverted file with these cells' centres."""
        flat = _faiss().IndexFlatL2(self.vectors.shape[1])
        if cells is None:
            return flat
        flat.add(cells)
        index = _faiss().IndexIVFFlat(flat, cells.shape[1], len(cells))
        index.nprobe = _PROBES
        return index

    def _on_gpu(self, cells: np.ndarray | None) -> Any:
        """Return the index on the GPU, or None if there is none or the vectors do not fit it."""
        if _gpu() is None:
            return None
        try:
            return self._filled(_faiss().index_cpu_to_gpu(_gpu(), 0, self._empty(cells)))
        except MemoryError:
            return None
        except RuntimeError as error:
            if re.search("out of memory|alloc", str(error), re.IGNORECASE):
                return None
            raise

    def _on_cpu(self, cells: np.ndarray | None) -> Any:
        if self._stored is None:
            return self._filled(self._empty(cells))
        # Read in place from the mapped file, so that all workers of a node share one copy.
        faiss = _faiss()
        reader = faiss.ZeroCopyIOReader(faiss.swig_ptr(self._stored), len(self._stored))
        return faiss.read_index(reader, faiss.IO_FLAG_MMAP_IFC)

    @classmethod
    def cached(cls, bundle: SharedArrays, prefix: str = "") -> "Index":
        """Return the index of these arrays, building it only once per process."""
        return bundle.cached(f"index {prefix}", lambda: cls(bundle, prefix))

    def _centred(self, vectors: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(vectors - self._centre, np.float32)

    def _candidates(self, queries: np.ndarray, count: int) -> np.ndarray:
        """Return the (queries, count) positions that FAISS proposes, rising, with −1 where it found none."""
        # By itself FAISS multiplies matrices only for large batches, and is many times slower without.
        settings = _faiss().cvar
        before = settings.distance_compute_blas_threshold
        settings.distance_compute_blas_threshold = _BLAS_FROM
        try:
            _, positions = self._index.search(self._centred(queries), count)
            return np.sort(positions, axis=1)
        finally:
            settings.distance_compute_blas_threshold = before

    def nearest(self, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the squared distances and positions of each query's nearest vectors, nearest first.

        Both are (queries, min(k, size)). Of equally near candidates the earlier wins. An approximate search
        that finds too few leaves infinite distances.
        """
        k = min(k, len(self.vectors))
        n_candidates = min(k + _EXTRA_CANDIDATES, len(self.vectors))
        distances = np.empty((len(queries), k))
        positions = np.empty((len(queries), k), np.int64)
        step = max(_BLOCK_VALUES // (n_candidates * queries.shape[1]), 32)
        candidates = self._candidates(queries, n_candidates)
        for start in range(0, len(queries), step):
            block = queries[start : start + step]
            block_candidates = candidates[start : start + step]
            differences = np.subtract(self.vectors[block_candidates], block[:, None], dtype=np.float64)
            exact = np.where(block_candidates < 0, np.inf, np.einsum("ijk,ijk->ij", differences, differences))
            best = np.argsort(exact, axis=1, kind="stable")[:, :k]
            distances[start : start + step] = np.take_along_axis(exact, best, axis=1)
            positions[start : start + step] = np.take_along_axis(block_candidates, best, axis=1)
        return distances, positions
