"""`ParsedBoxes`: the predicted boxes of one file, held on the disk in *blocks*, in the order of the file.

COCO results are parsed once, and then taken from the cache, under a hash of the file's content. Until the
job has locked its folder, new blocks lie in a temporary one.
"""

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.algorithms.hash_index import ABSENT, HashIndex
from distgini.algorithms.ties import tie_keys
from distgini.core.errors import RunError, parsing
from distgini.core.version import __version__
from distgini.data.boxes.json_results import Batch, ResultsParser
from distgini.storage.location import File, Location
from distgini.storage.shards import ArrowFile, Cache, cache_key, file_digest

_BLOCK_BOXES = 1 << 20
_RECIPE = 1  # of the cached files. Raise it when a file would be parsed differently.


class TextIndex:
    """Numbers distinct texts in the order of their first appearance, in far less memory than a dictionary."""

    def __init__(self) -> None:
        self._index_of_hash = HashIndex()
        self._parts = [pa.array([], pa.string())]
        self._count = 0

    def add(self, values: pa.Array) -> np.ndarray:
        """Return the number of each value. An integer is the same as its text."""
        encoded = values.dictionary_encode()
        distinct = encoded.dictionary.cast(pa.string())
        hashes = tie_keys(distinct, 0)
        indexes = self._index_of_hash.find(hashes)
        new = np.flatnonzero(indexes == ABSENT)
        indexes[new] = self._count + np.arange(len(new))
        self._index_of_hash.add(hashes[new], indexes[new])
        self._parts.append(distinct.take(new))
        self._count += len(new)
        return indexes[encoded.indices.to_numpy()]

    @property
    def texts(self) -> pa.Array:
        return pa.concat_arrays(self._parts)


@dataclass
class _Contents:
    """What the blocks' indexes refer to."""

    classes: list[str] = field(default_factory=list)  # as the file spells them: numbers, or names
    has_coco_ids: bool = False
    n_blocks: int = 0


def _joined(batches: Iterable[tuple[np.ndarray, np.ndarray]]) -> Iterator[dict[str, np.ndarray]]:
    """Join the images and values of small batches into blocks."""
    images: list[np.ndarray] = []
    values: list[np.ndarray] = []
    n_boxes = 0
    for batch_images, batch_values in batches:
        images.append(batch_images)
        values.append(batch_values)
        n_boxes += len(batch_images)
        if n_boxes >= _BLOCK_BOXES:
            yield {"images": np.concatenate(images), "values": np.concatenate(values)}
            images, values, n_boxes = [], [], 0
    if n_boxes:
        yield {"images": np.concatenate(images), "values": np.concatenate(values)}


def _packed(texts: pa.Array) -> dict[str, np.ndarray]:
    lengths = pc.binary_length(texts).to_numpy()
    return {
        "lengths": lengths,
        "characters": np.frombuffer(texts.buffers()[2] or b"", np.uint8, lengths.sum()),
    }


def _unpacked(arrays: dict[str, np.ndarray]) -> pa.Array:
    offsets = np.r_[0, np.cumsum(arrays["lengths"])].astype(np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(arrays["characters"].tobytes())]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)


class ParsedBoxes:
    """A block has (k,) indexes into `images`, and (k, 6) values: box, score and index into `classes`."""

    def __init__(self, key: str, folder: Location, images: pa.Array, contents: _Contents) -> None:
        self._key, self._folder = key, folder
        self._n_blocks = contents.n_blocks
        self.images, self.classes, self.has_coco_ids = images, contents.classes, contents.has_coco_ids

    @staticmethod
    def _file(key: str, folder: Location, block: int | None) -> ArrowFile:
        """Return the file of a block, or for None that of the images and the classes."""
        return ArrowFile(folder / f"{cache_key(key, block)}.arrow", verified=block is not None)

    @classmethod
    def of_batches(cls, batches: Iterable[Batch], key: str = "", parser: ResultsParser | None = None) -> Self:
        """Write the blocks to a temporary folder. Only those with a `key` can be kept in a cache."""
        images, classes = TextIndex(), TextIndex()

        def numbered(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
            values = np.empty((len(batch.values), 6), np.float32)
            with np.errstate(over="ignore"):  # such a box is refused later, for not being finite
                values[:, :5] = batch.values
            values[:, 5] = classes.add(batch.classes)
            return images.add(batch.images).astype(np.int32), values

        folder, contents = Location(tempfile.mkdtemp(prefix="distgini-boxes-")), _Contents()
        try:
            for block in _joined(map(numbered, batches)):
                cls._file(key, folder, contents.n_blocks).save(block)
                contents.n_blocks += 1
            contents.classes = classes.texts.to_pylist()
            contents.has_coco_ids = parser is not None and parser.has_coco_ids
            cls._file(key, folder, None).save(_packed(images.texts), asdict(contents))
        except BaseException:
            folder.delete_tree()
            raise
        parsed = cls(key, folder, images.texts, contents)
        weakref.finalize(parsed, shutil.rmtree, folder.path, ignore_errors=True)
        return parsed

    @classmethod
    def _from_cache(cls, key: str, cache: Cache) -> Self | None:
        index = cls._file(key, cache.location, None)
        stored = index.metadata()
        if stored is None:
            return None
        contents = _Contents(**stored)
        blocks = (cls._file(key, cache.location, block) for block in range(contents.n_blocks))
        if not all(ArrowFile(block.location).is_intact() for block in blocks):
            return None
        return cls(key, cache.location, _unpacked(index.load()), contents)

    @classmethod
    def of_results(cls, file: File, cache: Cache | None) -> Self:
        """Parse COCO results, unless `cache` has them. Nothing is written to that."""
        key = ""
        if cache:
            with parsing(file, "COCO results"):
                key = cache_key("parsed boxes", _RECIPE, __version__, file_digest(file.location))
            if cached := cls._from_cache(key, cache):
                return cached
        parser = ResultsParser(file)
        parsed = cls.of_batches(parser.batches(), key, parser)
        if not file.was_only_touched(file.location.file()):
            raise RunError(
                f"{file} changed while it was read, so nothing was published. Run the command again."
            )
        return parsed

    def keep_in(self, cache: Cache) -> None:
        """Move the files to the cache of a locked folder, and mark them as used by this run."""
        if not self._key:
            return
        for block in (*range(self._n_blocks), None):
            held = self._file(self._key, self._folder, block)
            kept = cache.file(held.name)
            if held.location == kept.location:
                continue
            try:
                kept.location.adopt(Path(held.location.path))
            except OSError:  # the cache is on another disk
                kept.location.write(held.read_checked())
                held.location.delete()
        self._folder = cache.location

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each block's images and values. They are mapped, and take memory only while they are held."""
        for block in range(self._n_blocks):
            arrays = self._file(self._key, self._folder, block).load()
            yield arrays["images"], arrays["values"]
