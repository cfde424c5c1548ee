"""From the tags or offsets in a file to labels, whose spans count the characters of the pool's own texts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from distgini.core import console, limits, ragged
from distgini.core.errors import InputError, format_list
from distgini.core.types import UNKNOWN
from distgini.data.entities import alignment
from distgini.data.entities.text_file import TextFile
from distgini.data.pool_texts import Offsets, PoolTexts
from distgini.data.row_digests import DIGEST_COLUMN
from distgini.labels import span_offsets
from distgini.labels.span_offsets import GivenRow
from distgini.labels.span_types import LEFT_OUT, Types
from distgini.tasks import tags as tagging
from distgini.tasks.region_text import SPANS
from distgini.tasks.regions import Regions, RegionTask


@dataclass(frozen=True)
class _Spans:
    """The spans of some lines of a file, with their types as it names them."""

    owners: np.ndarray  # ascending: which of those lines has each span
    places: np.ndarray  # (spans, 2)
    type_indexes: np.ndarray
    type_names: Sequence[str]
    file_lines: np.ndarray | None = None  # where each span begins, in a file with a line for each word


def _is_verdict(cell: object) -> bool:
    return isinstance(cell, dict) and "verdict" in cell


def _have_tags(file: TextFile) -> np.ndarray:
    return file.tags.is_labelled if file.tags else np.zeros(file.n_rows, bool)


def are_labelled(file: TextFile) -> np.ndarray:
    return _have_tags(file) | np.array(
        [cell is not None for cell in file.spans or [None] * file.n_rows], bool
    )


def marks_anything(file: TextFile) -> bool:
    """Return whether a file has any span. Tools fill a text that is still to be labelled with O, or []."""
    if file.tags and file.tags.is_labelled.any() and set(file.tags.names) - {tagging.OUTSIDE, "0", "-1"}:
        return True
    return any(cell and (not isinstance(cell, dict) or any(cell.values())) for cell in file.spans or ())


@dataclass(frozen=True)
class SpanReader:
    """Reads the labels of any file for one pool and one model."""

    texts: PoolTexts
    types: Types
    task: RegionTask
    counting: str  # --offsets
    known_words: Sequence[list[Offsets]]  # for tags that come without their words

    def _tag_names(self, file: TextFile, word_indexes: np.ndarray) -> list[str]:
        """Return the file's distinct tags, and refuse any of these words whose tag is none."""
        tags = file.tags
        assert tags is not None
        used = [tags.names[index] for index in np.unique(tags.indexes[word_indexes]).tolist()]
        are_numbers = all(name.lstrip("-").isdecimal() for name in used)
        # Some files name only the types, as in "O PER PER O". Among tags with a prefix, that is a slip.
        has_prefixes = any(name != tagging.OUTSIDE and tagging.split_tag(name) for name in used)

        def as_tag(name: str) -> str | None:
            if are_numbers:
                return self.types.tag_of_number(name) if name.isdecimal() else None
            is_bare_type = not has_prefixes and name[:1].isalpha() and len(name) > 1
            return name if is_bare_type or tagging.split_tag(name) else None

        names = [as_tag(name) if name in used else tagging.OUTSIDE for name in tags.names]
        if None in names:
            is_no_tag = np.array([name is None for name in names])[tags.indexes[word_indexes]]
            word = int(word_indexes[is_no_tag.argmax()])
            row = int(np.searchsorted(np.cumsum(tags.counts), word, side="right"))
            where = file.where(row) if tags.lines is None else f"{file.file}: line {tags.lines[word]}"
            advice = "A tag is O, or a prefix and a type, such as B-PER or I-PER."
            if are_numbers:
                advice = "Say what each number means with --types, as in 1=B-PER,2=I-PER."
            raise InputError(f"{where} has {tags.names[tags.indexes[word]]!r:.80}, which is no tag. {advice}")
        if are_numbers and used and not self.types.tags_by_number and not file.probabilities:
            console.warn(
                f"{file.file}: its tags are numbers without names. They are taken to count the model's tags: "
                f"{format_list(self.types.tags)}. If they do not, name them with --types, as in "
                "1=B-PER,2=I-PER."
            )
        return [name for name in names if name is not None]

    def _from_tags(self, file: TextFile, lines: np.ndarray, rows: np.ndarray) -> _Spans:
        tags = file.tags
        assert tags is not None
        counts = tags.counts[lines]
        if file.words is None:
            words = self.texts.words_that_fit(file, lines, rows, counts, "tags", self.known_words)
        else:
            file.check_counts(tags.counts, "tags", tags.is_labelled)
            words = self.texts.words_of(file, lines, rows)
        offsets, _ = ragged.flatten(words)

        owners = ragged.row_of_each_item(counts)
        shifts = (np.cumsum(tags.counts) - tags.counts)[lines] - (np.cumsum(counts) - counts)
        word_indexes = np.arange(len(owners)) + shifts[owners]
        names = self._tag_names(file, word_indexes)
        first, last, type_indexes = tagging.find_spans(tags.indexes[word_indexes], owners, names)
        file_lines = None if tags.lines is None else tags.lines[word_indexes[first]]
        places = np.c_[offsets[first, 0], offsets[last, 1]]
        return _Spans(owners[first], places, type_indexes, tagging.types_of(names), file_lines)

    def _from_offsets(self, file: TextFile, lines: np.ndarray, rows: np.ndarray) -> _Spans:
        assert file.spans is not None
        if self.texts.is_stand_in[rows].any() and DIGEST_COLUMN not in file.columns:
            raise InputError(
                f"{file.file}: its spans count characters, but the predictions come without their texts. "
                "Pass those as --inputs."
            )
        given, pool_texts = [], self.texts.texts
        for line, row in zip(lines.tolist(), rows.tolist(), strict=True):
            where = partial(file.where, line)
            text = pool_texts[row] if file.texts is None else file.texts[line]
            given.append(GivenRow(text, span_offsets.parse_spans(file.spans[line], where), where))

        counting = self.counting
        if DIGEST_COLUMN in file.columns:  # distgini wrote it
            counting = span_offsets.CHARACTERS
        elif counting == "auto":
            counting = span_offsets.find_counting(file.file, given)
        own_places = span_offsets.in_characters(file.file, given, counting)
        places = [
            alignment.move(some, one.text, pool_texts[row])
            for some, one, row in zip(own_places, given, rows.tolist(), strict=True)
        ]
        flat_places, counts = ragged.flatten(ragged.from_rows(places))
        index_by_name: dict[str, int] = {}
        indexes = [
            index_by_name.setdefault(span.type, len(index_by_name)) for one in given for span in one.spans
        ]
        return _Spans(
            ragged.row_of_each_item(counts), flat_places, np.array(indexes, int), list(index_by_name)
        )

    def _regions(self, file: TextFile, lines: np.ndarray, spans: _Spans) -> Regions:
        used, type_indexes = np.unique(spans.type_indexes, return_inverse=True)

        def where_first(type_index: int) -> str:
            span = int(np.argmax(type_indexes == type_index))
            if spans.file_lines is None:
                return file.where(int(lines[spans.owners[span]]))
            return f"{file.file}: line {spans.file_lines[span]}"

        names = [spans.type_names[index] for index in used.tolist()]
        classes = np.array(self.types.indexes(names, where_first), int)[type_indexes]
        table = np.c_[spans.owners, spans.places, classes]
        table = table[(classes != LEFT_OUT) & (spans.places[:, 0] < spans.places[:, 1])]
        # In the order of the text and without repeats, so that equal spans make equal labels.
        table = table[np.lexsort(table.T[::-1])]
        table = table[np.r_[True, (table[1:] != table[:-1]).any(axis=1)][: len(table)]]
        counts = np.bincount(table[:, 0], minlength=len(lines))
        most = int(counts.argmax())
        limits.check(file.where(int(lines[most])), counts[most], limits.REGIONS, "spans", "Split the text.")
        return Regions(SPANS.pack(table[:, 1:3], table[:, 3]), counts)

    def labels(self, file: TextFile, lines: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the labels that some lines give to their rows of the pool.

        A line whose row is −1 is not read, and gets the label without spans if it has any label.
        """
        labels = np.where(are_labelled(file)[lines], 0, UNKNOWN).astype(np.int64)
        is_wanted = (labels != UNKNOWN) & (rows >= 0)
        if file.spans is not None:
            for index in np.flatnonzero(is_wanted).tolist():
                line = int(lines[index])
                if _is_verdict(file.spans[line]):
                    cell = np.array([file.spans[line]], object)
                    [labels[index]] = self.task.parse_labels(cell, lambda _, line=line: file.where(line))  # type: ignore[misc]
                    is_wanted[index] = False
                elif file.tags and file.spans[line] == []:  # it has no offsets, and so needs no text
                    is_wanted[index] = False
        has_tags = _have_tags(file)[lines]
        for read, is_read in (
            (self._from_tags, is_wanted & has_tags),
            (self._from_offsets, is_wanted & ~has_tags),
        ):
            if is_read.any():
                spans = read(file, lines[is_read], rows[is_read])
                labels[is_read] = self.task.encode(self._regions(file, lines[is_read], spans))
        return labels
