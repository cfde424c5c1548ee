"""A training set of spans, as CoNLL with IOB2 tags or as JSON Lines."""

import json
import re
from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distgini.core.console import pluralize
from distgini.core.errors import InputError
from distgini.data.entities import words
from distgini.data.entities.tagged_words import Span, TaggedWords, tag_words
from distgini.tasks.entities import Entities
from distgini.workflows.training_formats.base import TrainingRows, Writer

_LINE_BREAKS = re.compile("[\x85\u2028\u2029]")  # that JSON leaves as they are, and some readers split at


class TaggedText(NamedTuple):
    run_index: int
    text: str
    spans: list[Span]
    tagged: TaggedWords


def read_tagged_texts(source: TrainingRows, run_indexes: np.ndarray) -> Iterator[TaggedText]:
    """Yield those of the rows that are still as they were ranked, in the pool's order."""
    if source.inputs is None:
        raise InputError("The run's texts cannot be read. Pass them as --inputs.")
    contents, titles = dict(source.inputs.contents(run_indexes)), source.task.classes.titles
    for run_index, regions in source.with_regions(np.array(sorted(contents), int)):
        text, offsets = words.text_and_words(contents[run_index])
        spans = sorted((int(start), int(end), titles[index]) for (start, end), index, _ in regions.tolist())
        if (end := regions["place"].max(initial=0)) > len(text):
            raise InputError(
                f"The label of {source.rows.id_of(run_index)!r} has a span that ends at {end:,}, "
                f"but its text has {len(text):,} characters. Correct that label."
            )
        yield TaggedText(run_index, text, spans, tag_words(text, spans, offsets))


class _TaggedTextWriter(Writer):
    task_name = Entities.name

    def __init__(self, source: TrainingRows, stage: Path, file_name: str | None) -> None:
        super().__init__(source, stage, file_name)
        self._n_cuts = self._n_untagged = 0

    @abstractmethod
    def _record(self, row: TaggedText) -> str:
        """Return the lines of one text."""

    def write(self, split: str, run_indexes: np.ndarray) -> list[int]:
        written = []
        with (self.stage / self.name_of(split)).open("w", encoding="utf-8", newline="\n") as file:
            for row in read_tagged_texts(self.source, run_indexes):
                file.write(self._record(row))
                self._n_cuts += row.tagged.n_cuts
                self._n_untagged += len(row.tagged.left_out)
                written.append(row.run_index)
        return written

    def finish(self) -> list[str]:
        notes = []
        if self._n_cuts:
            notes.append(f"Words are cut in {pluralize(self._n_cuts, 'place')} where a span starts or ends.")
        if self._n_untagged:
            notes.append(
                f"The tags leave out {pluralize(self._n_untagged, 'span')}, since tags cannot mark one that "
                "overlaps a longer span or holds no word. The `spans` of --format jsonl have them all."
            )
        return notes


class ConllWriter(_TaggedTextWriter):
    """A line has a word, a tab and its tag. An empty line ends a text."""

    suffixes = (".conll", ".txt", ".tsv", ".iob", ".bio")
    _n_blank = 0

    def finish(self) -> list[str]:
        note = f"The file lacks {pluralize(self._n_blank, 'text')} without a word, which CoNLL cannot hold."
        return super().finish() + ([note] if self._n_blank else [])

    def _record(self, row: TaggedText) -> str:
        self._n_blank += not row.tagged.words
        lines = [
            "\t".join([re.sub(r"\s", "_", word) or "_", re.sub(r"[^\S ]", " ", tag)]) + "\n"
            for word, tag in zip(row.tagged.words, row.tagged.tags, strict=True)
        ]
        return "".join(lines) + "\n" if lines else ""


class JsonLinesWriter(_TaggedTextWriter):
    """A line has a text with its spans, whose offsets count code points, and its words with their tags."""

    suffixes = (".jsonl", ".ndjson")

    def _record(self, row: TaggedText) -> str:
        run_index, text, spans, tagged = row
        record = {
            "id": self.source.rows.id_of(run_index),
            "text": text,
            "spans": [
                {"start": start, "end": end, "label": name, "text": text[start:end]}
                for start, end, name in spans
            ],
            "tokens": tagged.words,
            "tags": tagged.tags,
        }
        line = json.dumps(record | self.source.digest_field(run_index), ensure_ascii=False)
        return _LINE_BREAKS.sub(lambda match: f"\\u{ord(match[0]):04x}", line) + "\n"
