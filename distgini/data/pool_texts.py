"""The texts and words of a tagger's pool, and the rows that the lines of another file mean.

Lines go by the rule of row_matching.py. If they have texts, those are checked against the pool's, and they
take the place of missing ids. Two texts count as the same if they differ only as entities/alignment.py
allows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from distgini.core import console, ragged
from distgini.core.errors import InputError
from distgini.data import row_matching
from distgini.data.dataset import Dataset
from distgini.data.entities import alignment, documents, words
from distgini.data.entities.pool import TextFileRows
from distgini.data.entities.text_file import TextFile
from distgini.data.row_digests import DIGEST_COLUMN
from distgini.data.row_matching import Lines, Match, Use
from distgini.data.schema.names import OWN_ID

Offsets = np.ndarray | None  # of one row's words, if they are known
_ROWS_AT_A_TIME = 1 << 12


class Entries:
    """The rows of one or several files beside the pool, one file after the other."""

    def __init__(self, name: str, files: Sequence[TextFile]) -> None:
        self.name = name
        self.files = files
        self.starts = np.cumsum([0, *(file.n_rows for file in files)])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def where(self, entry: int) -> str:
        index = int(np.searchsorted(self.starts, entry, side="right")) - 1
        return self.files[index].where(entry - int(self.starts[index]))

    @cached_property
    def texts(self) -> list[str] | None:
        if any(file.texts is None for file in self.files):
            return None
        return [text for file in self.files for text in file.texts or ()]

    def _keys(self, role: str) -> pa.Array | None:
        columns = [file.text_column(getattr(file.schema, role)) for file in self.files]
        return None if any(column is None for column in columns) else pa.concat_arrays(columns)

    @cached_property
    def lines(self) -> Lines:
        has_run_ids = all(DIGEST_COLUMN in file.columns or file.schema.id == OWN_ID for file in self.files)
        index = self._keys("index") if len(self.files) == 1 else None  # since each file counts for itself
        return Lines(self.name, len(self), self._keys("id"), index, has_run_ids)

    def by_file(self, entries: np.ndarray) -> Iterator[tuple[TextFile, np.ndarray, np.ndarray]]:
        """Yield each file with the places at which `entries` has its rows, and their indexes in the file."""
        for file, first in zip(self.files, self.starts.tolist(), strict=False):
            places = np.flatnonzero((entries >= first) & (entries < first + file.n_rows))
            yield file, places, entries[places] - first


class PoolTexts:
    def __init__(self, pool: Dataset) -> None:
        self.pool = pool

    @cached_property
    def _texts_and_words(self) -> tuple[list[str], list[Offsets]]:
        texts: list[str] = [""] * len(self.pool)
        offsets: list[Offsets] = [None] * len(self.pool)
        for first, chunk in self.pool.chunks(_ROWS_AT_A_TIME):
            rows = slice(first, first + len(chunk))
            if isinstance(chunk.data, TextFileRows):
                texts[rows], offsets[rows] = chunk.data.texts_and_words(chunk.start, chunk.stop)
            else:  # a document that cannot be opened has a reason in place of its bytes
                texts[rows] = [words.text_of(row) if isinstance(row, bytes) else "" for row in chunk.read()]
        return texts, offsets

    @property
    def texts(self) -> list[str]:
        return self._texts_and_words[0]

    @property
    def own_words(self) -> list[Offsets]:
        """The words of each row that came as words."""
        return self._texts_and_words[1]

    @cached_property
    def files(self) -> list[tuple[int, TextFile]]:
        """Those of the pool's files that may hold more than texts, each with its first row."""
        sources = zip(self.pool.starts.tolist(), self.pool.sources, strict=False)
        return [(start, one.data.text_file) for start, one in sources if isinstance(one.data, TextFileRows)]

    @cached_property
    def is_stand_in(self) -> np.ndarray:
        """Which rows have no real text, since they are only saved probabilities."""
        is_stand_in = np.zeros(len(self.pool), bool)
        for start, file in self.files:
            is_stand_in[start : start + file.n_rows] = file.texts is None
        return is_stand_in

    def warn_of_blank_rows(self) -> None:
        """No tagger errs on a text without words, so the empty lines between paragraphs would flatter it."""
        blank = [row for row, text in enumerate(self.texts) if not text or text.isspace()]
        if blank:
            console.warn(
                f"Rows without any text: {len(blank):,} of {len(self.pool):,}, such as "
                f"{self.pool.where(blank[0])}. They raise the share of texts that are wholly right, so "
                "remove them if they only separate paragraphs."
            )

    # Matching.

    @cached_property
    def _rows_by_skeleton(self) -> dict[str, list[int]]:
        rows: dict[str, list[int]] = {}
        for row, text in enumerate(self.texts):
            rows.setdefault(alignment.skeleton(text), []).append(row)
        return rows

    def fit(self, file: TextFile) -> TextFile:
        """Drop a guessed column of texts that the pool disproves, and join sentences that make one row."""
        if file.is_text_guessed:
            is_any_in_pool = any(
                alignment.skeleton(text) in self._rows_by_skeleton for text in file.texts or ()
            )
            return file if is_any_in_pool else replace(file, texts=None)
        is_conll = file.tags is not None and file.tags.lines is not None
        if not is_conll or file.texts == self.texts:
            return file
        return documents.joined_like(file, self._rows_by_skeleton)

    def _differ(self, texts: list[str], rows: np.ndarray) -> np.ndarray:
        """Return which lines have a row with another text."""
        own = self.texts
        pairs = zip(texts, rows.tolist(), strict=True)
        return np.array([row >= 0 and not alignment.are_same(text, own[row]) for text, row in pairs], bool)

    def _by_text(self, texts: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return pairs of a line and a row with its text. A text that repeats is paired in order.

        If the pool has more copies than the file, the file's last one serves for the rest.
        """
        lines_by_skeleton: dict[str, list[int]] = {}
        for line, text in enumerate(texts):
            lines_by_skeleton.setdefault(alignment.skeleton(text), []).append(line)
        pairs = []
        for skeleton, lines in lines_by_skeleton.items():
            rows = self._rows_by_skeleton.get(skeleton, [])
            for index in range(max(len(lines), len(rows))):
                pairs.append((lines[min(index, len(lines) - 1)], rows[index] if index < len(rows) else -1))
        lines_and_rows = np.array(sorted(pairs), np.int64).reshape(-1, 2)
        return lines_and_rows[:, 0], lines_and_rows[:, 1]

    def _other_text(self, entries: Entries, line: int, row: int) -> str:
        assert entries.texts is not None
        text, own = entries.texts[line], self.texts[row]
        same = next((at for at, pair in enumerate(zip(text, own, strict=False)) if pair[0] != pair[1]), 0)
        start = max(same - 30, 0)
        return (
            f"{entries.where(line)} reads {text[start : start + 70]!r}, but the pool's "
            f"{self.pool.id_of(row)!r} reads {own[start : start + 70]!r}"
        )

    def _check_covered(self, entries: Entries, lines: np.ndarray, rows: np.ndarray, use: Use) -> None:
        """Refuse a truth or predictions that lack a row. A truth may lack a blank one, as CoNLL must."""
        lacking = np.setdiff1d(np.arange(len(self.pool)), rows).tolist()
        row = next((row for row in lacking if use != "truth" or self.texts[row].strip()), None)
        if row is None:
            return
        if (rows < 0).any():
            example = self._other_text(entries, int(lines[rows.argmin()]), row)
        else:
            example = f"The first row without one is {self.pool.id_of(row)!r}: {self.texts[row]!r:.80}"
        advice = " If it labels only some rows, pass it as --labels." if use == "truth" else ""
        raise InputError(
            f"{entries.name}: has the texts of {np.sum(rows >= 0):,} of the {len(self.pool):,} rows. "
            f"{example}.{advice}"
        )

    def _by_names(self, entries: Entries, use: Use) -> Match | None:
        """Match lines that have texts by their ids, index or position. Return None if those cannot serve."""
        lines = entries.lines
        if lines.ids is None and lines.index is None:
            is_as_long = len(entries) == len(self.pool)
            return Match(np.arange(len(entries)), "by position and text") if is_as_long else None
        try:
            with console.muted():  # its doubts are settled by the texts
                return row_matching.match(self.pool, lines, use)
        except InputError:
            return None

    def match(self, entries: Entries, use: Use) -> tuple[np.ndarray, Match]:
        """Return some entries, of which one may serve for several rows, and the row of each or −1.

        A truth and predictions must cover the pool. A label whose row has another text is left out.
        """
        texts, every_line = entries.texts, np.arange(len(entries))
        if texts is None:
            return every_line, row_matching.match(self.pool, entries.lines, use)
        named = self._by_names(entries, use)
        rows = np.full(len(entries), -1) if named is None else named.rows
        differs = self._differ(texts, rows)
        n_fitting = np.sum((rows >= 0) & ~differs)
        if named and n_fitting == min(len(entries), len(self.pool)):
            return every_line, named

        # Tools such as Doccano number the rows anew, so ids count only if the texts fit no better without.
        has_ids = entries.lines.ids is not None
        lines, rows_by_text = self._by_text(texts)
        n_found = len(np.unique(lines[rows_by_text >= 0]))
        if named and has_ids and (entries.lines.has_run_ids or (n_fitting and n_found <= 2 * n_fitting)):
            if differs.any():
                line = int(differs.argmax())
                example = self._other_text(entries, line, int(rows[line]))
                if use != "some rows":
                    raise InputError(f"{example}. Make both files of the same texts.")
                console.warn(f"{example}. Labels for another text are not used: {differs.sum():,}.")
            return every_line, Match(np.where(differs, -1, rows), named.how)
        if use != "some rows":
            self._check_covered(entries, lines, rows_by_text, use)
        if has_ids and n_found and self.pool.has("id"):
            console.warn(f"{entries.name}: its ids do not fit the pool's, so it is matched by its texts.")
        return lines, Match(rows_by_text, "by text")

    # Words.

    def words_of(self, file: TextFile, lines: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the ragged array of the words in some lines, as offsets into the texts of their rows."""
        texts, offsets, own = file.texts, file.words, self.texts
        assert texts is not None and offsets is not None
        pairs = zip(lines.tolist(), rows.tolist(), strict=True)
        return ragged.from_rows([alignment.move(offsets[line], texts[line], own[row]) for line, row in pairs])

    def ways_to_split(self, rows: np.ndarray, known: Sequence[list[Offsets]]) -> Iterator[np.ndarray]:
        """Yield ragged arrays of what the words of some rows may be, the likeliest first.

        `known` are the words of other files. A row that came as words is never split in another way.
        """
        row_list, own_words = rows.tolist(), self.own_words
        for by_row in (own_words, *known):
            offsets = [by_row[row] for row in row_list]
            if all(one is not None for one in offsets):
                yield ragged.from_rows(offsets)
        if any(own_words[row] is None for row in row_list):
            for split in (words.split_at_spaces, words.split):
                pairs = ((own_words[row], self.texts[row]) for row in row_list)
                yield ragged.from_rows([split(text) if own is None else own for own, text in pairs])

    def words_that_fit(
        self,
        file: TextFile,
        lines: np.ndarray,
        rows: np.ndarray,
        counts: np.ndarray,
        what: str,
        known: Sequence[list[Offsets]],
    ) -> np.ndarray:
        """Return the words of some rows, for whose lines a file has `counts` tags or probabilities."""
        all_counts = []
        for offsets in self.ways_to_split(rows, known):
            all_counts.append(np.fromiter(map(len, offsets), np.int64, len(offsets)))
            if np.array_equal(all_counts[-1], counts):
                return offsets
        nearest = max(all_counts, key=lambda n_words: np.sum(n_words == counts))
        index = int(np.argmax(nearest != counts))
        row = int(rows[index])
        raise InputError(
            f"{file.where(int(lines[index]))} has {what} for {console.pluralize(counts[index], 'word')}, but "
            f"{self.pool.where(row)} has {nearest[index]:,}: {self.texts[row]!r:.80}. Check that the rows "
            f"have the same order. If the texts were split in another way, save the words beside the {what}, "
            "as `tokens`."
        )
