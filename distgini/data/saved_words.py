"""A tagger's saved probabilities, matched to the rows of its pool and to their words."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from distgini.algorithms import outputs
from distgini.core import console, limits, ragged
from distgini.core.errors import InputError, format_list, format_shape
from distgini.data.entities.probabilities import WordProbabilities
from distgini.data.entities.text_file import TextFile
from distgini.data.pool_texts import Entries, Offsets, PoolTexts
from distgini.data.row_matching import Match
from distgini.tasks.classes import classes_of_outputs
from distgini.tasks.tags import OUTSIDE

_ROWS_AT_A_TIME = 1 << 12


def _saved(file: TextFile) -> WordProbabilities:
    if file.probabilities is None:
        raise InputError(
            f"{file.file}: has no `probabilities` with a number for each word and tag. Tags alone do not "
            f"tell how sure the model was. It holds {format_list(file.schema.columns)}."
        )
    return file.probabilities


def are_divided(files: Sequence[TextFile]) -> bool:
    """Return whether the files tell how many words each of their texts has."""
    return all(_saved(file).counts is not None for file in files)


def _tags_of(file: TextFile, given: Sequence[str], from_truth: Sequence[str]) -> tuple[str, ...]:
    n_tags = _saved(file).n_tags
    limits.check(file.file, n_tags, limits.CLASSES, "tags")
    if given and len(given) != n_tags:
        raise InputError(
            f"--classes names {len(given)} tags, but {file.file} has {n_tags} numbers for each word. List "
            "every tag in their order, as in O,B-PER,I-PER."
        )
    tags = classes_of_outputs(n_tags, given, file.tag_names, file.file, lambda: False).names
    if not tags and len(from_truth) == n_tags:
        console.warn(
            f"{file.file} does not name its tags. They are taken to be those of the truth, in its order: "
            f"{format_list(from_truth)}. If the model has another, pass --classes."
        )
        tags = tuple(from_truth)
    if OUTSIDE not in tags or len(set(tags)) < n_tags:
        fault = (
            f"its tags {format_list(tags)} lack O, or repeat" if tags else f"does not name its {n_tags} tags"
        )
        raise InputError(f"{file.file}: {fault}. List them in order, as in --classes O,B-PER,I-PER.")
    return tags


def _divided(files: Sequence[TextFile], n_words: np.ndarray) -> list[TextFile] | None:
    """Divide words into texts of these lengths, one file after the other. Return None if they do not fit."""
    divided, first = [], 0
    for file in files:
        saved = _saved(file)
        if saved.counts is None and not saved.is_padded:
            n_all, ends = saved.values.shape[0], np.cumsum(n_words[first:])
            counts = n_words[first : first + np.searchsorted(ends, n_all, side="right")]
            if counts.sum() != n_all:
                return None
            file = replace(file, n_rows=len(counts), probabilities=saved.with_counts(counts))
        divided.append(file)
        first += file.n_rows
    return divided if first == len(n_words) else None


class SavedWords:
    """The outputs of the pool's rows, in the form that tasks/entities.py describes."""

    def __init__(
        self,
        name: str,
        files: Sequence[TextFile],
        texts: PoolTexts,
        words_of_truth: Sequence[list[Offsets]],
        given_tags: Sequence[str],
        tags_of_truth: Sequence[str],
    ) -> None:
        self._texts = texts
        self._known_words = words_of_truth
        self._are_logits = False
        self.tags = _tags_of(files[0], given_tags, tags_of_truth)
        self._columns = [self._order_of_tags(file, given_tags, tags_of_truth) for file in files]
        self.entries = Entries(name, self._with_rows(name, files))

        lines, self.match = self._match()
        self.entry_of_row = np.empty(len(texts.pool), np.int64)
        is_in_pool = self.match.rows >= 0
        self.entry_of_row[self.match.rows[is_in_pool]] = lines[is_in_pool]
        self._refuse_repeats(lines[is_in_pool], self.match.rows[is_in_pool])
        self.words = np.empty(len(texts.pool), object)  # by row
        self._saved = [self._find_words(index) for index in range(len(files))]

    def _order_of_tags(self, file: TextFile, given: Sequence[str], from_truth: Sequence[str]) -> list[int]:
        tags = _tags_of(file, given, from_truth)
        if set(tags) != set(self.tags):
            raise InputError(
                f"{file.file}: has the tags {format_list(tags)}, but the first file of predictions has "
                f"{format_list(self.tags)}. All must come from one model."
            )
        return [tags.index(tag) for tag in self.tags]

    def _with_rows(self, name: str, files: Sequence[TextFile]) -> Sequence[TextFile]:
        """Divide the words of any file that does not tell where its texts end, by the pool's words."""
        if all(_saved(file).counts is not None or _saved(file).is_padded for file in files):
            return files
        totals = []
        for offsets in self._texts.ways_to_split(np.arange(len(self._texts.pool)), self._known_words):
            n_words = np.fromiter(map(len, offsets), np.int64, len(offsets))
            totals.append(int(n_words.sum()))
            if divided := _divided(files, n_words):
                return divided
        n_saved = sum(_saved(file).values.shape[0] for file in files)
        raise InputError(
            f"{name}: has probabilities for {n_saved:,} words, but the pool has {totals[0]:,}. Save each "
            "text's number of words beside them, as `lengths`, to see where they differ."
        )

    def _match(self) -> tuple[np.ndarray, Match]:
        pool_files = [file for _, file in self._texts.files]
        if pool_files == list(self.entries.files):
            return np.arange(len(self.entries)), Match(np.arange(len(self.entries)), "")
        return self._texts.match(self.entries, "outputs")

    def _refuse_repeats(self, lines: np.ndarray, rows: np.ndarray) -> None:
        overwritten = np.flatnonzero(self.entry_of_row[rows] != lines)
        if len(overwritten):
            line, row = int(lines[overwritten[0]]), int(rows[overwritten[0]])
            raise InputError(
                f"{self.entries.where(line)} and {self.entries.where(int(self.entry_of_row[row]))} are "
                f"both for {self._texts.pool.id_of(row)!r}. Keep one."
            )

    def _counts_from_pool(self, file: TextFile, lines: np.ndarray, rows: np.ndarray) -> WordProbabilities:
        """Take the first places of a padded array for the words, as many as each row has."""
        saved = _saved(file)
        n_words = np.array([len(one) for one in next(self._texts.ways_to_split(rows, self._known_words))])
        longest, width = int(n_words.argmax()), saved.values.shape[1]
        if n_words[longest] > width:
            raise InputError(
                f"{file.file}: is {format_shape(saved.values.shape)}, but "
                f"{self._texts.pool.where(int(rows[longest]))} has {n_words[longest]:,} words."
            )
        if n_words[longest] < width:
            console.warn(
                f"{file.file}: has {width:,} places for each text, but the longest has {n_words[longest]:,} "
                "words. The first places are taken for the words. If they are sub-words, save a `mask` of "
                "each word's first one."
            )
        counts = np.zeros(file.n_rows, np.int64)
        counts[lines] = n_words
        return saved.with_counts(counts)

    def _find_words(self, index: int) -> WordProbabilities:
        """Find the words of one file's rows, and return its probabilities with their counts."""
        file, (first, stop) = self.entries.files[index], self.entries.starts[index : index + 2]
        rows = np.flatnonzero((self.entry_of_row >= first) & (self.entry_of_row < stop))
        lines, saved = self.entry_of_row[rows] - first, _saved(file)
        if not len(rows):
            return saved
        if saved.counts is None:
            saved = self._counts_from_pool(file, lines, rows)
        assert saved.counts is not None
        if file.words is None:
            counts = saved.counts[lines]
            found = self._texts.words_that_fit(file, lines, rows, counts, "probabilities", self._known_words)
        else:
            file.check_counts(saved.counts, "probabilities")
            found = self._texts.words_of(file, lines, rows)
        self.words[rows] = found
        return saved

    def _values(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (words, tags) values of some rows as they were saved, and each row's number of words."""
        entries = self.entry_of_row[rows]
        file_indexes = np.searchsorted(self.entries.starts, entries, side="right") - 1
        by_row = np.empty(len(rows), object)
        for index in np.unique(file_indexes).tolist():
            is_here, columns = file_indexes == index, self._columns[index]
            taken = self._saved[index].take(entries[is_here] - self.entries.starts[index])
            is_in_order = columns == sorted(columns)
            by_row[is_here] = taken if is_in_order else ragged.from_rows([one[:, columns] for one in taken])
        return ragged.flatten(by_row)

    def check_values(self, kind: str) -> bool:
        """Decide whether the values are logits, or refuse them as neither kind. `kind` is --outputs."""
        n_rows = len(self.entry_of_row)
        blocks: list[tuple[int, np.ndarray]] = []  # the first row of each, and where its rows' words end

        def stats() -> Iterator[outputs.OutputStats]:
            for start in range(0, n_rows, _ROWS_AT_A_TIME):
                values, counts = self._values(np.arange(start, min(start + _ROWS_AT_A_TIME, n_rows)))
                if len(values):
                    blocks.append((start, np.cumsum(counts)))
                    # O comes first and is nearly always the likeliest, which is no sign of ranks here.
                    yield replace(outputs.output_stats({"outputs": values}), falling=0)

        def name_word(block: int, word: int) -> str:
            start, ends = blocks[block]
            index = int(np.searchsorted(ends, word, side="right"))
            number = word + 1 - (ends[index - 1] if index else 0)
            return f"{self.entries.where(int(self.entry_of_row[start + index]))}, word {number}"

        all_stats = list(stats())
        is_in_range = not any(one.out_of_range or one.not_finite for one in all_stats)
        for block, one in enumerate(all_stats):
            if one.wrong_sum and is_in_range and kind != "logits":
                raise InputError(
                    f"{name_word(block, one.wrong_sum.row)} {one.wrong_sum.description}, but a word's "
                    "probabilities sum to 1. If these are logits, pass --outputs logits."
                )
        self._are_logits = outputs.are_logits(all_stats, kind, name_word, len(self.tags))
        return self._are_logits

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return the ragged outputs of some rows, once the values have been checked."""
        values, counts = self._values(np.arange(start, stop))
        offsets, _ = ragged.flatten(self.words[start:stop])
        p = outputs.probabilities(values, True) if self._are_logits else values
        return ragged.from_flat(np.concatenate([offsets, p], axis=1, dtype=np.float32), counts)
