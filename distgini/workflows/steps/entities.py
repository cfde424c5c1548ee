"""Opening a tagger's files: its texts, its saved probabilities, and the truth and labels of its spans."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError, did_you_mean, format_list
from distgini.data import saved_words
from distgini.data.dataset import Dataset
from distgini.data.discover import TABLES, InputFile, discover
from distgini.data.entities import conll, signs, titles
from distgini.data.entities.reading import read_file
from distgini.data.entities.text_file import TextFile
from distgini.data.pool_texts import Entries, PoolTexts
from distgini.data.row_matching import Match
from distgini.data.saved_words import SavedWords
from distgini.data.schema.file_schema import NONE
from distgini.inference.columns import Columns
from distgini.labels import span_agreement, span_files, spans
from distgini.labels.files import LabelFile, read_label_file
from distgini.labels.span_files import MatchedEntries
from distgini.labels.span_types import Types
from distgini.labels.spans import SpanReader
from distgini.options.ranking import QueueOptions
from distgini.tasks.entities import Entities
from distgini.workflows.steps.regions import Opening, RegionFiles

_ROWS_COMPARED = 1000


def _first_file(paths: Sequence[str]) -> InputFile:
    return discover(paths[:1], span_files.SUFFIXES)[0]


def _paths_of(files: Sequence[InputFile]) -> list[str]:
    return [file.address.removesuffix("::") for file in files]


def _name_of(files: Sequence[TextFile]) -> str:
    return format_list([file.file for file in files], 2)


class EntityFiles(RegionFiles):
    """The pool is --inputs. Without those it is the predictions, or the truth if only that has the texts."""

    kind = Entities

    @staticmethod
    def recognises(options: QueueOptions) -> bool:
        with suppress(InputError, OSError), console.muted():
            outputs = options.probabilities
            if outputs and signs.holds_probabilities(_first_file(outputs).file, options.classes):
                return True
            if options.truth and signs.holds_labels(_first_file([options.truth]).file, options.label_column):
                return True
        return any(path.lower().endswith(conll.SUFFIXES) for path in options.inputs)

    @staticmethod
    def reads_labels(path: str) -> bool:
        return span_files.holds_only_users_files(path)

    def __init__(self, opening: Opening) -> None:
        self._opening = opening
        self._options = options = opening.options
        self._choices = replace(opening.datasets.choices, data=options.text_column)
        saved_files = discover(options.probabilities, TABLES)
        saved = [read_file(one.file, one.key, options.trust, self._choices) for one in saved_files]
        truth_files = span_files.find_files(options.truth) if options.truth else []
        truths = [span_files.read_labels(one, options.trust, self._choices) for one in truth_files]
        own_truths = [truth for truth in truths if truth]
        if len(truths) > 1 and len(own_truths) < len(truths):
            other = truth_files[truths.index(None)].file
            raise InputError(f"{other}: is one of several files of --truth, but has no tags or spans.")

        self.pool = self._open_pool(saved_files, saved, truth_files, own_truths)
        self._texts = PoolTexts(self.pool)
        self._check_texts()
        self._texts.warn_of_blank_rows()
        truth = self._match_truth(own_truths) if own_truths else None
        words_of_truth = [truth.words(self._texts)] if truth else []

        self._saved = None
        if saved:
            with_tag_names = [*own_truths, *(file for _, file in self._texts.files)]
            tags = next((file.tag_names for file in with_tag_names if file.tag_names), ())
            self._saved = SavedWords(
                _name_of(saved), saved, self._texts, words_of_truth, options.classes, tags
            )
            self._are_logits = self._saved.check_values(options.outputs)
        self._task, self._reader = self._make_task_and_reader()

        if not truths:
            truth = self._truth_in_own_files()
        if truth:
            self.truth = truth.as_label_file(self._reader)
        elif truths:
            self.truth = self._read_as_table(truth_files[0])
        label_files = {
            one.address: one for path in opening.label_paths for one in span_files.find_files(path)
        }
        self.labels = [self._read_labels(one) for one in label_files.values()]
        self._check_named_columns(saved)
        if opening.model:  # a wrong label should not have to wait for the model
            for file in filter(None, (self.truth, *self.labels)):
                if file.encode:
                    file.parse(self._task)

    def _open_pool(
        self,
        saved_files: Sequence[InputFile],
        saved: Sequence[TextFile],
        truth_files: Sequence[InputFile],
        truths: Sequence[TextFile],
    ) -> Dataset:
        if self._options.inputs:
            paths = list(self._options.inputs)
        elif all(file.texts is not None for file in saved):
            paths = _paths_of(saved_files)
        elif truths and all(file.texts is not None and file.schema.columns for file in truths):
            paths = _paths_of(truth_files)
        elif saved_words.are_divided(saved):
            paths = _paths_of(saved_files)
        else:
            raise InputError(
                f"{_name_of(saved)}: does not tell how many words each text has. Save those numbers beside "
                "the probabilities as `lengths`, or pass the texts as --inputs."
            )
        return self._opening.datasets.open_for_model(paths, self._opening.file_names)

    def _check_texts(self) -> None:
        without_texts = [file for _, file in self._texts.files if file.texts is None]
        if without_texts and self._options.inputs:
            raise InputError(f"{without_texts[0].file}: is given as --inputs, but has no texts or words.")
        if without_texts:
            console.warn(
                f"{_name_of(without_texts)}: has no words, so numbers are shown in their place. Pass the "
                "texts as --inputs before labelling, since a label for those numbers will not carry over."
            )

    def _check_named_columns(self, saved: Sequence[TextFile]) -> None:
        """Refuse a column that no file has. --metadata may have the ids, and Label Studio has no columns."""
        options = self._options
        label_schemas = [file.schema for file in (self.truth, *self.labels) if file]
        schemas = [source.schema for source in self.pool.sources] + [file.schema for file in saved]
        held = [title for schema in schemas + label_schemas for title in schema.columns]
        named = {
            "--id-column": None if options.metadata else options.id_column,
            "--label-column": options.label_column if all(one.columns for one in label_schemas) else None,
        }
        for flag, name in named.items():
            if name and name != NONE and not titles.named(held, name):
                raise InputError(
                    f"{flag} is {name!r}, but no file has that column.{did_you_mean(name, held)}"
                )

    def _match_truth(self, files: Sequence[TextFile]) -> MatchedEntries:
        if [file for _, file in self._texts.files] == list(files):
            rows = np.arange(len(self.pool))
            return MatchedEntries(Entries(_name_of(files), files), rows, Match(rows, "by position"))
        return MatchedEntries.find(_name_of(files), files, self._texts, "truth")

    def _truth_in_own_files(self) -> MatchedEntries | None:
        """Take the tags or spans that the pool has, or else those beside the saved probabilities."""
        if self._choices.label == NONE:
            return None
        with_labels = [(start, file) for start, file in self._texts.files if file.has_labels]
        for _, file in with_labels:
            if not spans.marks_anything(file):
                console.say(f"{file.file}: marks no entity at all, so it is not taken for the truth.")
        with_labels = [(start, file) for start, file in with_labels if spans.marks_anything(file)]
        if with_labels:
            files = [file for _, file in with_labels]
            rows = np.concatenate([start + np.arange(file.n_rows) for start, file in with_labels])
            return MatchedEntries(
                Entries(_name_of(files), files), np.arange(len(rows)), Match(rows, "by position")
            )
        if self._saved and any(map(spans.marks_anything, self._saved.entries.files)):
            match = Match(np.arange(len(self.pool)), self._saved.match.how)
            return MatchedEntries(self._saved.entries, self._saved.entry_of_row, match)
        return None

    def _make_task_and_reader(self) -> tuple[Entities, SpanReader]:
        model = self._opening.model
        tags = self._saved.tags if self._saved else model.tags if model else ()
        types = Types(tags, self._options.types)
        if types.added:
            console.say(f"The model lacks {format_list(types.added)}, so each such span counts as missed.")
        known_words = [list(self._saved.words)] if self._saved else []
        task = Entities(types.classes, tags=tags)
        return task, SpanReader(self._texts, types, task, self._options.offsets, known_words)

    def _read_as_table(self, input_file: InputFile) -> LabelFile:
        file = read_label_file(input_file, self._options.trust, self._opening.datasets.choices)
        if self._texts.is_stand_in.any() and file.digests is None:
            raise InputError(
                f"{file.name}: its spans count characters, but the predictions come without their texts. "
                "Pass those as --inputs."
            )
        return file

    def _read_labels(self, input_file: InputFile) -> LabelFile:
        file = span_files.read_labels(input_file, self._options.trust, self._choices)
        if file:
            return MatchedEntries.find(str(file.file), [file], self._texts, "some rows").as_label_file(
                self._reader
            )
        table = self._read_as_table(input_file)
        if table.ids is None and table.index is None:
            raise InputError(
                f"{table.name}: has no ids. --labels takes the columns `id` and `label`, or CoNLL."
            )
        return table

    def _compare_with_truth(self, outputs: Columns | None) -> None:
        truth = self.truth
        if truth is None or truth.match is None or not (outputs or self._saved):
            return
        if outputs:
            rows, first_outputs = outputs.parts[0].rows, outputs.parts[0].shard.load()["outputs"]
        else:
            rows = np.arange(min(len(self.pool), _ROWS_COMPARED))
            first_outputs = self.read_saved(0, len(rows))
        entries = np.flatnonzero(np.isin(truth.match.rows, rows))
        their_outputs = first_outputs[np.searchsorted(rows, truth.match.rows[entries])]
        span_agreement.warn_if_at_odds(
            truth.name, self._task, their_outputs, truth.parse(self._task, entries)
        )

    def make_task(self, outputs: Columns | None) -> Entities:
        if self._saved:
            files = self._saved.entries
            kind = "logits, which go through a softmax" if self._are_logits else "probabilities"
            matched = f", matched {self._saved.match.how}" if self._saved.match.how else ""
            console.say(f"{files.name}: {kind}, for the tags {format_list(self._saved.tags)}{matched}.")
        self._compare_with_truth(outputs)
        return self._task

    def check_labels(self, file: LabelFile, rows: np.ndarray, labels: np.ndarray) -> None:
        """Refuse a span outside its text in a queue or a table, which was read without the texts."""
        entries = np.flatnonzero((rows >= 0) & (labels > 0))
        if file.encode or not len(entries):
            return
        spans = self._task.regions_of(labels[entries])
        lengths = np.array([len(self._texts.texts[row]) for row in rows[entries].tolist()])[spans.rows]
        ends = spans.items["place"][:, 1]
        for span in np.flatnonzero(ends > lengths)[:1].tolist():
            raise InputError(
                f"{file.describe_row(int(entries[spans.rows[span]]))} has a span that ends at {ends[span]}, "
                f"but its text has {lengths[span]:,} characters."
            )

    def read_saved(self, start: int, stop: int) -> np.ndarray:
        assert self._saved
        return self._saved.read(start, stop)

    def reading(self) -> list[dict[str, Any]]:
        if self._saved is None:
            return []
        entries = self._saved.entries
        kind = "logits" if self._are_logits else "probabilities"
        return [{"files": entries.name, "rows": len(entries), "values": kind}]
