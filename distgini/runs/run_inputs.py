"""Showing a finished run's rows from the pool's files, which may have moved or changed since the run.

A row goes by its *run index*, its position among the run's rows. A change of its content shows in its
*digest*, a hash. Runs of older releases have no digests, but *proofs* that serve the same end. A run whose
manifest has no `inputs` ranked saved outputs, and never saw its rows' content.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.core import console
from distgini.core.errors import InputError
from distgini.data import id_lookup
from distgini.data.boxes.image_names import ImageNames, find_images
from distgini.data.dataset import SUFFIXES, Dataset, suffixes_of
from distgini.data.discover import discover
from distgini.data.previews import Preview, read_previews
from distgini.data.schema.file_schema import ColumnChoices
from distgini.older_releases.content_proofs import ProofChecker
from distgini.runs.file_names import PreviousFileNames, reopen_pool
from distgini.runs.manifest import Manifest
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.row_values import read_values
from distgini.runs.run import COPIED_INPUTS, Run
from distgini.storage.location import File, Location
from distgini.tasks.detection import Detection

_CACHED_PREVIEWS, _CACHED_BYTES = 4000, 1 << 28
_SMALLEST_PREVIEW = 8  # pixels


def _has_files(path: str, manifest: Manifest) -> bool:
    """Return whether one of a model's input paths still holds rows. The user's own paths must."""
    if path not in manifest.inputs:
        return True
    pool = manifest.pool
    try:
        return bool(discover([path], suffixes_of(pool.content, pool.choices) if pool else SUFFIXES["inputs"]))
    except InputError:
        return False


def _where_it_is_now(path: str, run: Run) -> str:
    """Return an input's path. The copy of rows that were passed from Python moves with the run's folder."""
    location = Location.parse(path)
    copy = run.home / COPIED_INPUTS / location.name
    return copy.uri if location.parent.name == COPIED_INPUTS and copy.file() else path


def _users_path(file: File) -> str:
    """Return a file's address, or "" for the copy that was made of rows which were passed from Python."""
    return "" if file.location.parent.name == COPIED_INPUTS else file.location.uri


def _open_dataset(run: Run, paths: Sequence[str], trust: bool, text_columns: Sequence[str]) -> Dataset:
    """Open the rows as the model read them. If the run does not say how, prefer a column of text."""
    if run.manifest.inputs and run.manifest.pool:
        return reopen_pool(run, trust, list(paths))
    choices = ColumnChoices(run.manifest.pool.choices.id if run.manifest.pool else None)
    names = PreviousFileNames([run]).names
    if text_columns:
        return Dataset(paths, trust, "text", replace(choices, data=tuple(text_columns)), names)
    texts = None
    if not run.manifest.inputs and run.task.name != Detection.name:
        with suppress(InputError):
            texts = Dataset(paths, trust, "text", choices, names)
    try:
        inputs = Dataset(paths, trust, "inputs", choices, names)
    except InputError:
        if texts is None:
            raise
        return texts
    if texts and inputs.sources[0].is_table and texts.sources[0].holds_sentences():
        return texts
    return inputs


class RunInputs:
    """Previews of a run's rows. It never returns one whose content differs from what the run ranked."""

    def __init__(
        self, rows: RankedRows, moved_to: Sequence[str], trust: bool, text_columns: Sequence[str] = ()
    ) -> None:
        self._rows = rows
        self._paths = moved_to or [_where_it_is_now(path, rows.run) for path in rows.run.manifest.inputs]
        self._trust = trust
        self._text_columns = text_columns
        self._lock = threading.Lock()
        self._cache: dict[tuple[int, int | None], Preview] = {}
        self.can_be_shown = np.ones(len(rows), bool)  # by run index; it changes in place
        self.dataset: Dataset | None = None  # a run of saved outputs has none, unless the user gives it
        if self._paths:
            self._open()

    def _open(self) -> None:
        """Open the files, and find the run's rows in them by id."""
        rows, manifest = self._rows, self._rows.run.manifest
        paths = self._paths
        if len(paths) > 1:
            paths = [path for path in paths if _has_files(path, manifest)] or paths
        dataset = _open_dataset(rows.run, paths, self._trust, self._text_columns)
        self._is_unchanged = bool(manifest.pool and dataset.file_identity == manifest.pool.identity)
        dataset_rows = rows.pool_indexes
        if not self._is_unchanged:
            # The user's own file beside saved outputs may spell the ids differently.
            dataset_rows = id_lookup.find_by_id(dataset, rows.ids, loosely=not manifest.inputs)[0]
        if rows.task.name == Detection.name and not manifest.inputs:  # whose ids may be COCO's numbers
            images = ImageNames(dataset.ids(np.arange(len(dataset))))
            dataset_rows, _ = find_images(ImageNames(rows.ids), images, rows.run.location)
        if (dataset_rows < 0).all():
            is_first_opening = self.dataset is None
            has_as_many_rows = len(dataset) == rows.run.summary["rows"]
            if manifest.inputs or rows.task.has_regions or not (is_first_opening and has_as_many_rows):
                raise InputError(
                    f"No row of the run, such as {rows.id_of(0)!r}, is in {dataset.uris[0]}. "
                    "Pass the pool as --inputs."
                )
            console.warn(
                "--inputs has other ids than the saved outputs, so their rows are matched by position."
            )
            dataset_rows = rows.pool_indexes
        self.dataset = dataset
        self._dataset_rows = dataset_rows  # by run index, with −1 for a row that is gone
        self._checker = ProofChecker(dataset)
        self.can_be_shown[:] = dataset_rows >= 0

    def _has_ranked_content(self, run_indexes: np.ndarray, previews: list[Preview]) -> list[bool]:
        """Return whether each preview shows what the run ranked. A row that nothing disproves does."""
        if self._is_unchanged:
            return [True] * len(previews)
        if self._rows.digests is not None:
            return list(self._rows.digests[run_indexes] == np.array([p.digest for p in previews], np.uint64))
        proofs = self._rows.old_content_proofs(run_indexes)
        return [
            proof is None or self._checker.holds(row, proof)
            for row, proof in zip(self._dataset_rows[run_indexes].tolist(), proofs, strict=True)
        ]

    def _read(self, run_indexes: np.ndarray, max_side: int | None) -> bool:
        """Read rows into the cache. Return False, and keep nothing, if one of their files has changed."""
        assert self.dataset
        run_indexes = run_indexes[self.can_be_shown[run_indexes]]
        dataset_rows = self._dataset_rows[run_indexes]
        files = {self.dataset.file_of(row) for row in dataset_rows.tolist()}

        def have_files_changed() -> bool:
            return any(file.location.file() != file for file in files)

        try:
            by_row = dict(read_previews(self.dataset, dataset_rows, max_side, whole=True))
            previews = [by_row[row] for row in dataset_rows.tolist()]
            is_ranked_content = self._has_ranked_content(run_indexes, previews)
        except (InputError, OSError):
            if have_files_changed():
                return False
            raise
        if have_files_changed():
            return False
        self.can_be_shown[run_indexes] = is_ranked_content
        for run_index, preview in zip(run_indexes.tolist(), previews, strict=True):
            if self.can_be_shown[run_index]:
                self._cache[run_index, max_side] = preview
        return True

    def _trim_cache(self) -> None:
        """Drop the oldest previews. Many are kept, since a compressed file is slow to read at random."""
        n_bytes = 0
        for age, (key, preview) in enumerate(reversed(list(self._cache.items()))):
            n_bytes += len(preview.picture[1]) if preview.picture else 0
            if age >= _CACHED_PREVIEWS or n_bytes > _CACHED_BYTES:
                del self._cache[key]

    def _reopen(self) -> None:
        """Open the changed files again, if ids or digests can tell which of their rows are the run's."""
        assert self.dataset
        sources = self.dataset.sources
        if self._rows.digests is None and not all("id" in source.role_columns for source in sources):
            raise InputError(
                f"{self.dataset.uris[0]} has changed, and its rows have no ids. "
                "Rank it again, and then restart distgini label."
            )
        self._open()

    def texts_or_paths(self, run_indexes: np.ndarray) -> dict[str, pa.Array]:
        """Return the `text` of these rows, or the `path` of their files. It is empty for one that is gone."""
        if self.dataset is None:
            return {}
        if self.dataset.content != "text":
            rows = self._dataset_rows[run_indexes].tolist()
            paths = [_users_path(self.dataset.file_of(row)) if row >= 0 else "" for row in rows]
            return {"path": pa.array([path.encode(errors="backslashreplace") for path in paths], pa.string())}
        previews = self.previews(run_indexes, None)
        texts = [previews[index].texts if index in previews else ("",) for index in run_indexes.tolist()]
        columns = {"text": pa.array([pair[0] for pair in texts], pa.string())}
        if any(len(pair) > 1 for pair in texts):
            columns["text_pair"] = pa.array(["".join(pair[1:]) for pair in texts], pa.string())
        return columns

    def values(self, run_indexes: np.ndarray) -> list[dict[str, Any]]:
        """Return the values of a table's rows by their titles. `previews` must have shown those rows."""
        assert self.dataset
        return read_values(self.dataset, self._dataset_rows[run_indexes])

    def digests(self, run_indexes: np.ndarray) -> dict[int, int]:
        """Return by run index the hash of the content of each row that is still as it was ranked."""
        previews = self.previews(run_indexes, _SMALLEST_PREVIEW)
        return {index: int(preview.digest) for index, preview in previews.items()}

    def contents(self, run_indexes: np.ndarray) -> Iterator[tuple[int, Any]]:
        """Yield the run index and the stored content of each row that is still as it was ranked."""
        assert self.dataset
        unchanged = list(self.digests(run_indexes))
        run_index_of_row = dict(zip(self._dataset_rows[unchanged].tolist(), unchanged, strict=True))
        for selection in self.dataset.selections(np.array(sorted(run_index_of_row), int)):
            rows = selection.chunk.read()[selection.chunk_indexes]
            for pool_index, row in zip(selection.pool_indexes.tolist(), rows, strict=True):
                yield run_index_of_row[pool_index], row

    def previews(self, run_indexes: np.ndarray, max_side: int | None) -> dict[int, Preview]:
        """Return previews by run index. A row that has gone or changed is left out, and marked as such."""
        if self.dataset is None:
            return {}
        with self._lock:
            wanted = run_indexes.tolist()
            missing = np.array([index for index in wanted if (index, max_side) not in self._cache], int)
            if len(missing) and not self._read(missing, max_side):
                self._reopen()
                if not self._read(missing, max_side):
                    raise InputError(f"{self.dataset.uris[0]} is being written. Try again when that is done.")
            previews = {
                index: self._cache[index, max_side] for index in wanted if (index, max_side) in self._cache
            }
            if len(missing):
                self._trim_cache()
        return previews
