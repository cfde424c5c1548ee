"""The files that a command reads, opened and checked without Ray."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from distgini.commands.options import QueueOptions, flag
from distgini.core import console
from distgini.core.errors import InputError, suggestion
from distgini.data import label_files, labels
from distgini.data.arrays import as_text
from distgini.data.classes import Classes, folded, of_outputs
from distgini.data.dataset import Dataset
from distgini.data.discover import one_file
from distgini.data.earlier import Earlier
from distgini.data.label_files import LabelFile
from distgini.data.labels import Labels
from distgini.data.reading import NONE, Choices, Content
from distgini.models.base import ModelFile
from distgini.storage.folder import Folder


def content_for(model: ModelFile | None, text_columns: Sequence[str]) -> tuple[Content, tuple[str, ...]]:
    """What a model's rows are, and the columns that hold them where those are known."""
    if model and text_columns and not model.takes_text:
        raise InputError(f"--text-column is for a Transformers model of text, which {model} is not.")
    if model and model.fields:
        return "records", model.fields
    return ("text" if text_columns or (model and model.takes_text) else "inputs"), tuple(text_columns)


class Inputs:
    def __init__(self, options: QueueOptions, last_run: Folder | None, wants_train: bool) -> None:
        self.options = given = options
        self.model_file = given.model_file() if given.model else None
        self._content, columns = content_for(self.model_file, given.text_column)
        self._choices = Choices(given.id_column, given.label_column, columns)
        earlier = Earlier(last_run)
        self.datasets: list[Dataset] = []  # of rows for the model
        self.saved: list[Dataset] = []  # of outputs and features
        if given.probabilities:
            self.pool = self.open_saved(given.probabilities, "outputs", given.output_columns, earlier.names)
        else:
            self.pool = self.open(given.inputs, earlier.names)
        self.embeddings = self.open_saved(given.embeddings, "features") if given.embeddings else None
        self.train = None
        if wants_train and given.train_embeddings:
            self.train = self.open_saved(given.train_embeddings, "features")
        elif wants_train and given.train and given.inputs:
            self.train = self.open(given.train)
        self._truth = self._label_file(given.truth, self.pool)
        self._train_labels = self._label_file(given.train_labels, self.train)
        self._collected = label_files.read_collected(given.labels, given.trust, self._choices)
        earlier.check_labels(self.pool, self._collected)
        self._check_choices()
        self.labels_must_match = True  # labels that match no row at all are taken for a mistake

    def open(self, paths: Sequence[str], earlier: dict[str, str] | None = None) -> Dataset:
        """Rows for the model."""
        self.datasets.append(Dataset(paths, self.options.trust, self._content, self._choices, earlier))
        return self.datasets[-1]

    def open_saved(
        self,
        paths: Sequence[str],
        content: Content,
        columns: tuple[str, ...] = (),
        earlier: dict[str, str] | None = None,
    ) -> Dataset:
        self.saved.append(
            Dataset(paths, self.options.trust, content, replace(self._choices, data=columns), earlier)
        )
        return self.saved[-1]

    def _label_file(self, path: str | None, rows: Dataset | None) -> LabelFile | None:
        if path is None or rows is None:
            return None
        listed = label_files.read(one_file(path), self.options.trust, self._choices)
        if listed.ids is None and listed.index is None and len(listed.values) != len(rows):
            raise InputError(
                f"{listed.name}: has {len(listed.values):,} labels, but there are {len(rows):,} rows."
            )
        return listed

    @property
    def all_label_files(self) -> list[LabelFile]:
        return [one for one in (self._truth, self._train_labels, *self._collected) if one]

    def _check_choices(self) -> None:
        readings = [source.reading for rows in self.datasets + self.saved for source in rows.sources]
        titles = {
            title.lower()
            for one in readings + [own.reading for own in self.all_label_files]
            for title in one.columns
        }
        has_export = any(not one.reading.columns for one in self.all_label_files)
        for option, name in (
            ("--id-column", self._choices.id),
            ("--label-column", None if has_export else self._choices.label),
        ):
            if name and name != NONE and name.lower() not in titles:
                raise InputError(
                    f"{option} is {name!r}, but no file has that column.{suggestion(name, titles)}"
                )

    def check_unchanged(self) -> None:
        for rows in self.datasets + self.saved:
            rows.check_unchanged()

    def readings(self) -> list[dict[str, Any]]:
        """How each file is read, for the summary. What there is to say about that is said."""
        found = [reading for rows in self.datasets + self.saved for reading in rows.readings]
        for files, rows, reading in found:
            if str(reading):
                console.say(f"{files}: {console.counted(rows, 'row')}; {reading}.")
        return [{"files": files, "rows": rows} | reading.summary() for files, rows, reading in found]

    def label_words(self) -> set[str]:
        """The distinct labels of all files, as text."""
        arrays = [one.values for one in self.all_label_files]
        arrays += [
            source.sides["labels"].read(0, min(len(source), 1 << 16))
            for source in self.pool.sources
            if "labels" in source.sides
        ]
        return {
            word
            for values in arrays
            if values.size == len(values)
            for word in as_text(values).unique().to_pylist()
        }

    def classes(self, count: int) -> Classes:
        """The user's names, else the model's, else those that the pool's first file carries."""
        given = self.options.classes
        first = self.pool.sources[0]
        model = self.model_file
        if model and model.class_names:
            carried, origin = model.class_names, str(model)
        elif self.pool.content == "outputs":
            carried, origin = first.class_names, str(first.file)
        else:
            return Classes(count, given or (first.class_names if len(first.class_names) == count else ()))
        return of_outputs(count, given, carried, origin, lambda: "0" in map(folded, self.label_words()))

    def labels_for(self, classes: Classes) -> Labels:
        truth, of_truth = labels.of(self.pool, self._truth, classes)
        collected, of_collected = labels.collected(
            self.pool, self._collected, classes, self.labels_must_match
        )
        train, of_train = labels.of(self.train, self._train_labels, classes) if self.train else (None, [])
        tallies = {"truth": of_truth, "labels": of_collected, "train_labels": of_train}
        for name, own in tallies.items():
            for tally in own if len(own) < 4 else [labels.total(own)]:
                console.say(f"{flag(name)} {tally}")
        return Labels(classes, truth, collected, train, tallies)
