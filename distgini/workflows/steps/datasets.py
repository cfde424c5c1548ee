"""Opening a job's sets of rows, and keeping track of every file that they come from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from distgini.core import console
from distgini.core.errors import InputError
from distgini.data.dataset import Dataset
from distgini.data.formats.sparse import SparseArray
from distgini.data.schema.file_schema import ColumnChoices, Content
from distgini.models.base import ModelFile
from distgini.options.ranking import QueueOptions
from distgini.storage.shards import Cache
from distgini.tasks.entities import Entities
from distgini.tasks.multi_label import MultiLabel
from distgini.workflows.steps.content import choose_content

_TABLE_CONTENTS = {"inputs", "records", "frame"}  # the ways in which one table can be read


class Datasets:
    """Opens rows under one job's options, and remembers them, so that a change of their files is noticed."""

    def __init__(
        self, options: QueueOptions, model: ModelFile | None, cache: Cache | None, region_task: str = ""
    ) -> None:
        """`cache` is that of the job's folder. Without one, the files are only being looked at.

        `region_task` is the name of the job's task, if that is about boxes or spans.
        """
        self._options = options
        self._cache = cache
        self._may_write = False
        self.choices = ColumnChoices(options.id_column, options.label_column, task=region_task)
        if (options.task or (model.task if model else "")) == MultiLabel.name:
            classes = options.classes or (model.class_names if model else ())
            self.choices = replace(self.choices, is_multi_label=True, label_classes=classes)
        self._model_content, self._model_choices = choose_content(
            model, options.inputs, options.trust, replace(self.choices, data=options.text_column)
        )
        if region_task == Entities.name:
            self._model_content = "text"
        elif region_task and model is None:
            self._model_choices = replace(self._model_choices, lists_files=True)
        self.for_model: list[Dataset] = []  # the pool first
        self._others: list[Dataset] = []  # saved outputs and features, and the rows of other models

    @property
    def all(self) -> list[Dataset]:
        return self.for_model + self._others

    def _open(
        self,
        paths: Sequence[str],
        content: Content,
        choices: ColumnChoices,
        file_names: dict[str, str] | None = None,
        column_order: Sequence[str] = (),
    ) -> Dataset:
        rows = Dataset(paths, self._options.trust, content, choices, file_names, column_order, self._cache)
        for files, _, schema in rows.schemas:
            for column_type in schema.types:
                if column_type.doubt:
                    console.warn(f"{files}: {column_type.doubt}")
        if self._cache and self._may_write:
            rows.keep_parsed(self._cache)
        return rows

    def keep_parsed(self, cache: Cache) -> None:
        """Store the parsed text files in the cache of the locked folder, and any that are opened later."""
        self._cache = cache
        self._may_write = True
        for rows in self.all:
            rows.keep_parsed(cache)

    def open_for_model(self, paths: Sequence[str], file_names: dict[str, str] | None = None) -> Dataset:
        """Open rows for the model. `file_names` are the names that earlier runs gave to their files."""
        column_order = self.for_model[0].column_order if self.for_model else ()
        rows = self._open(paths, self._model_content, self._model_choices, file_names, column_order)
        self.for_model.append(rows)
        return rows

    def open_other(
        self,
        paths: Sequence[str],
        content: Content,
        columns: tuple[str, ...] = (),
        file_names: dict[str, str] | None = None,
    ) -> Dataset:
        """Open rows that are not for the model, such as saved outputs."""
        classes = self._options.classes if content == "outputs" else ()
        rows = self._open(paths, content, replace(self.choices, data=columns, classes=classes), file_names)
        if self._cache:  # a job reads saved arrays several times, and must notice a change in between
            rows.remember_content()
        self._others.append(rows)
        return rows

    def pool_for(self, other_model: ModelFile) -> Dataset:
        """Return the pool as another model takes it, which may be by other columns than the first one's."""
        options, pool = self._options, self.for_model[0]
        content, choices = choose_content(other_model, options.inputs, options.trust, self.choices)
        # Models of data frames may read one file in different types, and only some take a sparse matrix.
        is_sparse = isinstance(pool.sources[0].data, SparseArray)
        has_same_types = choices.hints == pool.choices.hints or content != "frame"
        has_same_form = choices.takes_sparse == pool.choices.takes_sparse or not is_sparse
        if (
            content == pool.content
            and choices.data in ((), pool.choices.data)
            and has_same_types
            and has_same_form
        ):
            return pool
        if not {content, pool.content} <= _TABLE_CONTENTS:
            raise InputError(f"{other_model}: takes {content}, but the pool holds {pool.content}.")
        rows = self._open(options.inputs, content, choices)
        self._others.append(rows)
        return rows

    def check_unchanged(self) -> None:
        for rows in self.all:
            rows.check_unchanged()

    def report_reading(self) -> list[dict[str, Any]]:
        """Print how each file is read, and return the same for the summary."""
        entries = []
        for rows in self.all:
            for files, n_rows, schema in rows.schemas:
                if str(schema):
                    console.say(f"{files}: {console.pluralize(n_rows, 'row')}; {schema}.")
                entries.append({"files": files, "rows": n_rows} | schema.summary())
        return entries
