"""The list of all answers so far, with its search and filters.

All rows go by *run index*, their position among the run's rows. A *slice* is the rows that share a predicted
class or a value of the metadata. A label's *support* is the probability that a classifier gives it.
"""

import threading
from contextlib import suppress
from typing import Annotated, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BaseModel, Field, NonNegativeInt

from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.findings.slices import PREDICTED, Slicer
from distgini.labelling.answers import Answers
from distgini.labelling.second_look import Support
from distgini.report.editors import editor_for
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run_inputs import RunInputs

_TEXTS_AT_ONCE = 2000  # few enough that other requests for rows do not wait long
_MOST_SUPPORT = 1 / 3  # a label with more, on average, is not offered for a second look


class Query(BaseModel):
    """Which answers to list. A row must pass every filter that is given."""

    show: Literal["all", "mistakes", "uncorrected", "unsure", "second_look"] = "all"
    search: Annotated[str, Field(max_length=500)] = ""
    label: NonNegativeInt | None = None  # the index of a class that the label names
    column: str | None = None  # of a slice, with its value
    value: str | None = None

    @property
    def tells_predictions(self) -> bool:
        return self.show in ("mistakes", "uncorrected", "second_look") or self.column == PREDICTED


def _holds(texts: pa.Array, word: str) -> np.ndarray:
    """Return the mask of the texts that hold a word, in any case."""
    if pa.types.is_dictionary(texts.type):
        found = pa.array(_holds(texts.dictionary, word), pa.bool_()).take(texts.indices)
    else:
        found = pc.match_substring(texts.cast(pa.large_string()), word, ignore_case=True)
    return np.asarray(found.fill_null(False))


class _Texts:
    """The content of rows that are text. Each row is read only once."""

    def __init__(self, n_rows: int, inputs: RunInputs) -> None:
        self._inputs = inputs
        self._lock = threading.Lock()
        self._texts = pa.array([], pa.large_string())
        self._positions = np.full(n_rows, -1, np.int32)

    def read(self, rows: np.ndarray) -> None:
        with self._lock:
            unread = np.sort(rows[self._positions[rows] < 0])
            blocks = [self._texts]
            for start in range(0, len(unread), _TEXTS_AT_ONCE):
                block = unread[start : start + _TEXTS_AT_ONCE]
                previews = self._inputs.previews(block, None)
                texts = [previews[row].text if row in previews else None for row in block.tolist()]
                blocks.append(pa.array(texts, pa.large_string()))
            self._positions[unread] = len(self._texts) + np.arange(len(unread))
            self._texts = pa.concat_arrays(blocks) if len(unread) else self._texts

    def of(self, rows: np.ndarray) -> pa.Array:
        self.read(rows)
        with self._lock:
            return self._texts.take(self._positions[rows])


class Review:
    def __init__(self, rows: RankedRows, inputs: RunInputs, answers: Answers, slicer: Slicer) -> None:
        self._rows, self._answers, self._slicer = rows, answers, slicer
        self.support = Support(rows)
        is_text = inputs.dataset is not None and inputs.dataset.content == "text"
        self._texts = _Texts(len(rows), inputs) if is_text else None
        self._is_in_use = False

    def _answered(self) -> np.ndarray:
        return np.flatnonzero((self._answers.labels != UNKNOWN) | self._answers.is_unsure)

    def prepare_search(self) -> None:
        """Once anybody has opened the list, read the texts that a search will need."""
        if self._texts and self._is_in_use:
            with suppress(InputError, OSError):  # the search will report it
                self._texts.read(self._answered())

    def slices(self) -> dict[str, list[str]]:
        """Return the values of each column that any row with an answer has."""
        answered = self._answered()
        return {
            column: [slices.titles[code] for code in np.flatnonzero(np.bincount(slices.codes[answered]))]
            for column, slices in self._slicer.groupings.items()
        }

    def _matching(self, rows: np.ndarray, labels: np.ndarray, search: str) -> np.ndarray:
        """Return the mask of the rows that have every word in their id, label, metadata or text."""
        is_labelled = labels != UNKNOWN
        distinct, codes = np.unique(labels[is_labelled], return_inverse=True)
        all_codes = np.zeros(len(rows), np.int32)
        all_codes[is_labelled] = codes
        names = pa.array(editor_for(self._rows.task).words_to_search(distinct), pa.string())
        columns = [
            self._rows.ids.take(rows),
            pa.DictionaryArray.from_arrays(all_codes, names, mask=~is_labelled),
            *self._rows.metadata.take(rows).columns.values(),
        ]
        if self._texts:
            columns.append(self._texts.of(rows))
        is_match = np.ones(len(rows), bool)
        for word in search.split():
            is_match &= np.any([_holds(column, word) for column in columns], axis=0)
        return is_match

    def _most_contradicted(self, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Order mistakes by their labels' mean support, without those that have had a second look."""
        support = self.support.of(rows, labels).mean(axis=1)
        is_offered = (support < _MOST_SUPPORT) & ~self._answers.is_reviewed[rows]
        return rows[is_offered][np.argsort(support[is_offered], kind="stable")]

    def find(self, query: Query) -> np.ndarray:
        """Return the rows that pass the query, the latest first or, for a second look, the most doubtful."""
        self._is_in_use = True
        rows = self._answered()
        labels = self._answers.labels[rows]
        is_kept = np.ones(len(rows), bool)
        if query.show == "unsure":
            is_kept &= labels == UNKNOWN
        elif query.show == "uncorrected":  # mistakes whose label does not say what is right
            is_kept &= self._answers.outcomes(rows).is_mistake & self._rows.task.are_verdicts(labels)
        elif query.show != "all":
            is_kept &= self._answers.outcomes(rows).is_mistake
        if query.label is not None:
            is_kept &= editor_for(self._rows.task).has_class(labels, query.label)
        if query.column is not None and query.value is not None:
            is_kept &= self._slicer.mask(query.column, query.value)[rows]
            if query.column == PREDICTED and self._rows.is_exact is not None:
                is_kept &= self._rows.is_exact[rows]
        if query.search.strip() and is_kept.any():
            is_kept[is_kept] = self._matching(rows[is_kept], labels[is_kept], query.search)
        rows, labels = rows[is_kept], labels[is_kept]
        if query.show == "second_look" and len(rows):
            return self._most_contradicted(rows, labels)
        return rows[np.argsort(-self._answers.numbers[rows], kind="stable")]
