"""The files that a command reads, opened and checked without Ray."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from distgini.core import console
from distgini.core.errors import InputError, did_you_mean
from distgini.data.arrays import as_text
from distgini.data.dataset import Dataset
from distgini.data.discover import discover_one
from distgini.data.metadata.reading import MetadataFile, PoolMetadata, read_metadata
from distgini.data.schema.classes import Classes, classes_of_outputs, normalize_name
from distgini.data.schema.file_schema import NONE, ColumnChoices, Content
from distgini.labels.counts import MatchCounts, print_counts
from distgini.labels.files import LabelFile, read_label_file
from distgini.labels.known import KnownLabels
from distgini.labels.store import LabelStore
from distgini.labels.truth import read_truth
from distgini.models import backends
from distgini.models.base import ModelFile, ModelSpec
from distgini.options.base import flag
from distgini.options.ranking import QueueOptions
from distgini.storage.location import Location
from distgini.workflows.steps import model_rows


class Inputs:
    """The model's file, the pool, the training rows and the files of labels."""

    def __init__(self, options: QueueOptions, wants_train: bool, is_for_a_run: bool = False) -> None:
        self.options = options
        self._is_for_a_run = is_for_a_run
        self.model_file = None
        if options.model:
            with backends.advising_a_function(options.model):
                self.model_file = model_rows.with_own_preprocessing(
                    options.model_file(), options, options.inputs
                )
                model_rows.check_is_classifier(self.model_file, options.classes)
        self._choices = ColumnChoices(options.id_column, options.label_column)
        self._content, self._row_choices = model_rows.choose_content(
            self.model_file, options.inputs, options.trust, replace(self._choices, data=options.text_column)
        )
        self.datasets: list[Dataset] = []  # of rows for the model
        self.other_datasets: list[Dataset] = []  # of saved outputs and features, and of other models' rows
        self.label_counts: dict[str, list[MatchCounts]] = {}  # by option
        self.label_store = LabelStore(
            Location.parse(options.out), options.labels, options.trust, self._choices
        )
        file_names = self.label_store.file_names.names
        if options.probabilities:
            self.pool = self.open_other(options.probabilities, "outputs", options.output_columns, file_names)
        else:
            self.pool = self.open(options.inputs, file_names)
        self.embeddings = self.open_other(options.embeddings, "features") if options.embeddings else None
        self.train = None
        if wants_train and options.train_embeddings:
            self.train = self.open_other(options.train_embeddings, "features")
        elif wants_train and options.train and options.inputs:
            self.train = self.open(options.train)
        self._truth = self._read_covering_labels(options.truth, self.pool)
        self._train_labels = self._read_covering_labels(options.train_labels, self.train)
        self._metadata_files = [
            MetadataFile(path, self.pool, options.trust, self._choices) for path in options.metadata
        ]
        self._check_named_columns()

    def open(self, paths: Sequence[str], file_names: dict[str, str] | None = None) -> Dataset:
        """Open rows for the model."""
        column_order = self.datasets[0].column_order if self.datasets else ()
        self.datasets.append(
            Dataset(paths, self.options.trust, self._content, self._row_choices, file_names, column_order)
        )
        return self.datasets[-1]

    def open_other(
        self,
        paths: Sequence[str],
        content: Content,
        columns: tuple[str, ...] = (),
        file_names: dict[str, str] | None = None,
    ) -> Dataset:
        """Open rows that are not for the model, such as saved outputs."""
        choices = replace(self._choices, data=columns)
        self.other_datasets.append(Dataset(paths, self.options.trust, content, choices, file_names))
        if self._is_for_a_run:
            self.other_datasets[-1].remember_content()
        return self.other_datasets[-1]

    def open_for_model(self, model: ModelFile) -> Dataset:
        """Return the pool as another model takes it, which may be by other columns than the first one's."""
        options = self.options
        content, choices = model_rows.choose_content(model, options.inputs, options.trust, self._choices)
        if content == self.pool.content and choices.data in ((), self.pool.choices.data):
            return self.pool
        is_table = {content, self.pool.content} <= {"inputs", "records", "frame"}
        if not is_table:
            raise InputError(f"{model}: takes {content}, but the pool holds {self.pool.content}.")
        self.other_datasets.append(Dataset(options.inputs, options.trust, content, choices))
        return self.other_datasets[-1]

    @cached_property
    def model_spec(self) -> ModelSpec:
        """How to load the model and feed it these rows."""
        assert self.model_file
        options = self.options
        spec = model_rows.model_spec(options, self.model_file, self.datasets, options.layer, options.features)
        n_text_columns = len(self.pool.sources[0].schema.data)
        hypotheses = model_rows.zero_shot_hypotheses(
            self.model_file, options.classes, options.hypothesis_template, n_text_columns
        )
        return replace(spec, hypotheses=hypotheses)

    @property
    def all_datasets(self) -> list[Dataset]:
        return self.datasets + self.other_datasets

    def _read_covering_labels(self, path: str | None, rows: Dataset | None) -> LabelFile | None:
        """Read a file that must label all `rows`, such as --truth."""
        if path is None or rows is None:
            return None
        file = read_label_file(discover_one(path), self.options.trust, self._choices)
        if file.ids is None and file.index is None and len(file.values) != len(rows):
            raise InputError(
                f"{file.name}: has {len(file.values):,} labels, but there are {len(rows):,} rows."
            )
        return file

    @property
    def all_label_files(self) -> list[LabelFile]:
        return [file for file in (self._truth, self._train_labels, *self.label_store.files) if file]

    def _check_named_columns(self) -> None:
        """Refuse an --id-column or a --label-column that no file has."""
        schemas = [source.schema for rows in self.all_datasets for source in rows.sources]
        schemas += [file.schema for file in self.all_label_files]
        titles = {title.lower() for schema in schemas for title in schema.columns}
        titles |= {title.lower() for file in self._metadata_files for title in file.titles}
        # In an export of Label Studio, --label-column names a control.
        has_export = any(not file.schema.columns and file.records is None for file in self.all_label_files)
        named = {
            "--id-column": self._choices.id,
            "--label-column": None if has_export else self._choices.label,
        }
        for option, name in named.items():
            if name and name != NONE and name.lower() not in titles:
                raise InputError(
                    f"{option} is {name!r}, but no file has that column.{did_you_mean(name, titles)}"
                )

    def check_unchanged(self) -> None:
        for rows in self.all_datasets:
            rows.check_unchanged()

    def report_schemas(self) -> list[dict[str, Any]]:
        """Print how each file is read, and return the same for the summary."""
        schemas = [schema for rows in self.all_datasets for schema in rows.schemas]
        for files, n_rows, schema in schemas:
            if str(schema):
                console.say(f"{files}: {console.pluralize(n_rows, 'row')}; {schema}.")
        return [{"files": files, "rows": n_rows} | schema.summary() for files, n_rows, schema in schemas]

    def distinct_labels(self) -> set[str]:
        """Return the distinct labels of all files, as text."""
        arrays = [file.values for file in self.all_label_files]
        arrays += [
            source.role_columns["labels"].read(0, min(len(source), 1 << 16))
            for source in self.pool.sources
            if "labels" in source.role_columns
        ]
        return {
            label
            for values in arrays
            if values.size == len(values)
            for label in as_text(values).unique().to_pylist()
        }

    def name_classes(self, count: int) -> Classes:
        """Name the classes as the user does, else as the model does, else as the pool's first file does."""
        user_names = self.options.classes
        first = self.pool.sources[0]
        if self.model_file and self.model_file.class_names and not self.model_spec.hypotheses:
            stored_names, origin = self.model_file.class_names, str(self.model_file)
        elif self.pool.content == "outputs":
            stored_names, origin = first.class_names, str(first.file)
        else:
            return Classes(
                count, user_names or (first.class_names if len(first.class_names) == count else ())
            )
        return classes_of_outputs(
            count,
            user_names,
            stored_names,
            origin,
            lambda: "0" in map(normalize_name, self.distinct_labels()),
        )

    def note_counts(self, option: str, counts: list[MatchCounts]) -> None:
        """Print what became of the labels of an option's files, and keep that for the summary."""
        print_counts(flag(option), counts)
        if counts:
            self.label_counts[option] = counts

    def read_metadata(self, labels: KnownLabels) -> PoolMetadata:
        known = labels.collected if labels.truth is None else labels.truth
        return read_metadata(self.pool, self._metadata_files, labels.classes, known)

    def read_truth_and_train(self, classes: Classes) -> KnownLabels:
        """Return the labels that cover a whole data set. The collected ones come from `label_store`."""
        truth, counts = read_truth(self.pool, self._truth, classes)
        self.note_counts("truth", counts)
        train = None
        if self.train:
            train, counts = read_truth(self.train, self._train_labels, classes)
            self.note_counts("train_labels", counts)
        return KnownLabels(classes, truth=truth, train=train)
