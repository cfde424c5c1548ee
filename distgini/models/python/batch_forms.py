"""The forms in which a function or an estimator may take a batch, with the likeliest first.

The first is what the user's own call would pass. A later one serves a model that fails on it, such as one
that takes no sparse matrix, or that needs the dates which a CSV file has as text.
"""

from collections.abc import Callable
from functools import cached_property, partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from distgini.core import text
from distgini.core.table_rows import SparseRows, TableRows
from distgini.models.base import ModelSpec, Preprocessing
from distgini.models.python import kinds
from distgini.models.python.input_style import InputStyle
from distgini.models.python.known_columns import KnownColumn, known_columns, lightgbm_categories

# Converts rows to what a model is called with. It returns None if they cannot have that form.
Form = Callable[[Any], Any]
_MOST_DENSE_BYTES = 1 << 30


def _texts(rows: np.ndarray) -> list[Any]:
    return [cells[0] if len(cells) == 1 else tuple(cells) for cells in map(text.fields, rows)]


class BatchForms:
    def __init__(self, model: Any, style: InputStyle, spec: ModelSpec) -> None:
        self._model = model
        self._style = style
        self._spec = spec
        self._feature_names = spec.file.feature_names
        self._is_estimator = spec.file.kind == "predict_proba"

    def of(self, rows: Any) -> list[Form]:
        """Return the forms for rows of this kind."""
        if isinstance(rows, SparseRows):
            is_preprocessed = self._spec.preprocessing != Preprocessing()
            return [self._dense] if is_preprocessed else [self._sparse, self._dense]
        if isinstance(rows, TableRows) and self._style.kind:
            return self._forms_of_callers_table()
        if isinstance(rows, TableRows) or rows.dtype.names:
            return self._forms_of_file()
        if self._spec.raw_rows == "texts":
            return [self._series_of_texts, _texts] if self._style.kind == "series" else [_texts]
        if rows.dtype == object:  # Pillow images, or paths
            return [list]
        return [self._array]

    def _array(self, rows: np.ndarray) -> Any:
        if self._spec.preprocessing != Preprocessing():
            rows = self._spec.preprocessing.apply_to_batch(rows, rows.shape[1:], integers=False)
        rows = np.array(rows)  # the model may write to it
        if self._feature_names and rows.shape[1:] == (len(self._feature_names),):
            import pandas as pd

            return pd.DataFrame(rows, columns=self._feature_names)
        return import_module("torch").from_numpy(rows) if self._style.kind == "tensor" else rows

    def _sparse(self, rows: SparseRows) -> Any:
        matrix = rows.matrix.copy()  # the model may write to it
        if self._style.kind != "sparse":
            return matrix
        template = self._style.template
        if template.format == "bsr":  # larger blocks would store zeros where there is no entry
            matrix = matrix.tobsr(blocksize=(1, 1))
        return type(template)(matrix.asformat(template.format))

    def _dense(self, rows: SparseRows) -> Any:
        is_too_large = np.prod(rows.shape, dtype=float) * rows.dtype.itemsize > _MOST_DENSE_BYTES
        if is_too_large and len(rows) > 1:
            raise MemoryError("the batch is too large without its sparse form")  # so it is halved
        return self._array(rows.matrix.toarray())

    def _series(self, values: Any) -> Any:
        """Return a column of pandas as a series like the caller's."""
        template = self._style.template
        if hasattr(template, "iloc"):
            return values.rename(template.name)
        return type(template)(template.name, values.tolist(), dtype=template.dtype, strict=False)  # of Polars

    def _series_of_texts(self, rows: np.ndarray) -> Any:
        import pandas as pd

        _, stored = self._style.columns[0]
        return self._series(pd.Series(_texts(rows), dtype=stored.dtype))

    def _forms_of_callers_table(self) -> list[Form]:
        from distgini.models.python import frames

        style = self._style

        def pandas_frame(rows: TableRows) -> Any:
            return frames.pandas_frame(rows.for_model(), rows.titles, style)

        def own_titles(rows: TableRows) -> tuple[str, ...]:
            """Leave out the rows' numbers, which count among the data if another column gives the ids."""
            template = style.template
            titles = set(template.names if style.kind == "arrow" else template.columns)
            return tuple(title for title in rows.titles if title in titles)

        def arrow_table(rows: TableRows) -> Any:
            return rows.for_model().select(own_titles(rows)).replace_schema_metadata()

        def cells(rows: TableRows) -> Any:
            array = pandas_frame(rows).to_numpy(object)
            return array.tolist() if isinstance(style.template, list) else array.astype(style.template.dtype)

        forms: dict[str, list[Form]] = {
            "pandas": [pandas_frame, lambda rows: pandas_frame(rows).reset_index(drop=True)],
            "series": [lambda rows: self._series(pandas_frame(rows).iloc[:, 0]), pandas_frame],
            "polars": [
                lambda rows: frames.polars_frame(rows.for_model(), own_titles(rows), style),
                lambda rows: arrow_table(rows).to_pandas(),
            ],
            "arrow": [arrow_table, lambda rows: arrow_table(rows).to_pandas()],
            "cells": [cells],
            "dicts": [lambda rows: pandas_frame(rows).iloc[:, 0].tolist()],
        }
        return forms.get(style.kind) or self._forms_of_file()

    @cached_property
    def _known_columns(self) -> list[KnownColumn]:
        return known_columns(self._model) if self._is_estimator else []

    def _forms_of_file(self) -> list[Form]:
        from distgini.models.python import file_frames, frames

        read = partial(file_frames.read_frame, feature_names=self._feature_names)

        def typed(rows: Any) -> Any:
            return file_frames.with_known_types(read(rows), self._feature_names, self._known_columns)

        def with_index_as_columns(rows: Any) -> Any:
            frame = typed(rows)
            return frame.reset_index(drop=not any(frame.index.names))

        def polars_frame(rows: Any) -> Any:
            is_possible = isinstance(rows, TableRows) and find_spec("polars")
            return frames.polars_frame(rows.for_model(), rows.titles) if is_possible else None

        forms: list[Form] = [
            typed,
            read,
            with_index_as_columns,
            lambda rows: file_frames.with_parsed_text(typed(rows), as_dates=True),
            lambda rows: file_frames.with_parsed_text(typed(rows), as_dates=False),
            polars_frame,
        ]
        if hasattr(self._model, "booster_"):
            value_lists, positions = lightgbm_categories(self._model)
            forms.insert(1, lambda rows: file_frames.with_categories(read(rows), value_lists, positions))
        if self._is_estimator and kinds.takes_dicts(self._model):
            return [lambda rows: read(rows).to_dict("records")]
        was_fitted_to_array = hasattr(self._model, "n_features_in_") and not self._feature_names
        if self._is_estimator and was_fitted_to_array:
            # Titles that are numbers leave no trace in a model, so it may still need a frame's categories.
            has_categories = any(column.is_categorical for column in self._known_columns)
            forms.insert(len(forms) if has_categories else 0, lambda rows: typed(rows).to_numpy())
        return forms
