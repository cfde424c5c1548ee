"""The rows that the labelling page has drawn, in `labels/.samples/page.arrow`.

A run's own draws are in the pool's record. The page keeps a file of its own, since it may be open while a
run replaces that record. Rows are known by the hashes of their ids.
"""

import numpy as np

from distgini.sampling.comparison_log import SAMPLES_FOLDER
from distgini.sampling.record import RowRecords
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile


class PageDraws:
    def __init__(self, label_folder: Location) -> None:
        self._file = ArrowFile(label_folder / SAMPLES_FOLDER / "page.arrow")

    def _load(self) -> tuple[np.ndarray, np.ndarray]:
        """Read the rows' keys and purposes afresh, since a notebook may draw while a page is open."""
        if not self._file.is_intact():
            return np.empty(0, np.uint64), np.empty(0, np.uint8)
        arrays = self._file.load()
        return arrays["key"], arrays["drawn_for"]

    def add(self, id_hashes: np.ndarray, purposes: np.ndarray) -> None:
        """Record what some rows were drawn for, and return once that is on the disk."""
        old_keys, old_purposes = self._load()
        keys, purposes = np.r_[old_keys, id_hashes], np.r_[old_purposes, purposes].astype(np.uint8)
        self._file.save({"key": keys, "drawn_for": purposes}, by_row=True)

    def mark_in(self, rows: RowRecords, is_labelled: np.ndarray) -> None:
        """Add the page's draws to the records of a run's rows. It records only those that get a label."""
        labelled = np.flatnonzero(is_labelled)
        keys, purposes = self._load()
        for purpose in np.unique(purposes).tolist():
            is_drawn = np.isin(rows.id_hash[labelled], keys[purposes == purpose])
            rows.drawn_for[labelled[is_drawn]] |= purpose
