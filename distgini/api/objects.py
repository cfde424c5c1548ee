"""Replacing the objects among a call's options by paths and names, so that they take the same path as files.

Rows and labels are written to Arrow files in the output folder, which the labelling page reads too.
"""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distgini.api import beside_pool, box_objects, frames, region_objects, tables, word_objects
from distgini.api.beside_pool import PoolFacts
from distgini.api.frames import StoredTable
from distgini.api.input_files import InputFiles
from distgini.core.errors import InputError
from distgini.data.discover import TABLES
from distgini.data.formats.suffixes import ARCHIVE_SUFFIXES, IMAGE_SUFFIXES
from distgini.labels import trained_on
from distgini.models.python import held, kinds, multi_label
from distgini.models.python.input_style import InputStyle
from distgini.storage.location import Location
from distgini.tasks.catalogue import TASKS
from distgini.tasks.detection import Detection
from distgini.tasks.multi_label import MultiLabel

# The options that take rows, each with the title of the column that an array becomes.
_ARRAY_TITLES = {
    "inputs": "x",
    "train": "x",
    "embeddings": "x",
    "train_embeddings": "x",
    "probabilities": "outputs",
}
_STRINGS_TRIED = 20


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _looks_like_path(value: Any) -> bool:
    if not isinstance(value, str):
        return _is_path(value)
    path = value.partition("::")[0]
    has_suffix = path.lower().endswith((*TABLES, *IMAGE_SUFFIXES, *ARCHIVE_SUFFIXES))
    is_one_word_with_slash_or_star = re.fullmatch(r"\S*[/*]\S*", path) is not None
    return has_suffix or is_one_word_with_slash_or_star or os.path.exists(path)


def _as_paths(value: Any) -> list[Any] | None:
    """Return the paths that a value stands for, or None if it holds rows, such as texts."""
    if _is_path(value):
        return [value]
    is_strings = isinstance(value, np.ndarray | pd.Series) and value.ndim == 1 and value.dtype.kind in "OU"
    if not (is_strings or isinstance(value, list | tuple)):
        return None
    first = list(value[:_STRINGS_TRIED])
    if not all(map(_is_path, first)):
        return None
    do_most_look_like_paths = sum(map(_looks_like_path, first)) >= len(first) / 2
    return list(value) if do_most_look_like_paths else None


def _is_one_row(path: Any) -> bool:
    """Return whether a path names a file such as a recording, and not one that holds many rows."""
    return os.path.isfile(path) and not os.fspath(path).lower().endswith((*TABLES, *ARCHIVE_SUFFIXES))


def _holds_tensors(inputs: Any) -> bool:
    if isinstance(inputs, list | tuple) and inputs and tables.is_tensor(inputs[0]):
        return True
    return tables.is_of_torch(inputs)


def _is_called(model: Any) -> bool:
    return not _is_path(model) and kinds.kind_of(model, "model") in ("function", "predict_proba")


def _store_table(option: str, rows: Any, model: Any = None) -> StoredTable | None:
    """Store rows that are a table. Cells of text and dictionaries count as one for a model that is called."""
    if _as_paths(rows) is not None:
        return None
    stored = frames.store_table(option, rows)
    if stored or model is None or not _is_called(model):
        return stored
    if isinstance(rows, list) and kinds.takes_dicts(model):
        return frames.store_dicts(option, rows)
    return frames.store_cells(option, rows)


def _check_index(option: str, rows: Any) -> None:
    if tables.has_index(rows) and rows.index.has_duplicates:
        repeated = rows.index[rows.index.duplicated()].tolist()[0]
        raise InputError(
            f"{option}: its index gives the rows' ids, but repeats {repeated!r}. "
            "Call reset_index(drop=True) first, or name a column of ids as id_column."
        )


def _input_style(model: Any, inputs: Any, stored: StoredTable | None) -> InputStyle:
    """Return the form in which the caller holds the rows, so that the model can get them in the same."""
    if stored:
        return stored.style
    if tables.is_sparse(inputs):
        return InputStyle("sparse", type(inputs)((1, 1)))
    listed_paths = None if _is_path(inputs) else _as_paths(inputs)
    if listed_paths and _is_called(model):
        are_rows = all(map(_is_one_row, listed_paths[:_STRINGS_TRIED]))
        return InputStyle("paths" if are_rows else "")
    return InputStyle("tensor" if _holds_tensors(inputs) else "")


def _rows_path(
    option: str, rows: Any, stored: StoredTable | None, files: InputFiles, model_opens_paths: bool = False
) -> Any:
    """Return the path of a file of the rows, or the paths that they are already."""
    if stored:
        return files.write(option, [stored.table])
    paths = _as_paths(rows)
    if paths is not None:
        are_rows = model_opens_paths and option in ("inputs", "train")
        return files.write(option, [tables.path_table(paths)]) if are_rows else paths
    batches = tables.row_tables(option, rows, _ARRAY_TITLES.get(option, "outputs"))
    # Only the pool gets ids. Arrays that lie beside it are matched to it by position.
    if option in ("inputs", "probabilities"):
        batches = tables.with_ids(batches)
    return files.write(option, batches)


def _pool_facts(values: Mapping[str, Any], pool: Any, stored: StoredTable | None) -> PoolFacts:
    facts = PoolFacts(values.get("id_column"), values.get("label_column"))
    if stored is None:
        return replace(facts, is_numbered=_as_paths(pool) is None)
    id_type = stored.table["id"].type if "id" in stored.table.column_names else None
    return replace(
        facts,
        has_id_column=id_type is not None and facts.id_column is None,
        has_text_id_column=id_type in (pa.string(), pa.large_string()),
        is_numbered=not tables.has_index(pool) or pool.index.dtype.kind in "iu",
    )


def _labels_path(option: str, labels: Any, pool: PoolFacts, files: InputFiles) -> Any:
    is_list_of_paths = option == "labels" and not tables.has_index(labels) and _as_paths(labels) is not None
    if _is_path(labels) or is_list_of_paths:
        return labels
    return files.write(option, [beside_pool.labels_table(option, labels, pool)])


def _trained_on_path(rows: Any, pool: PoolFacts, files: InputFiles) -> Any:
    if _is_path(rows):
        return rows
    table = beside_pool.learnt_rows_table(rows, pool)
    return files.write("trained_on", [table]) if len(table) else trained_on.NONE


def _opinion_paths(
    value: Any, pool: Any, stored_pool: StoredTable | None, files: InputFiles, stack: ExitStack
) -> list[Any]:
    """Return a path or a name for each second opinion. A (model, tokenizer) pair is one opinion."""
    is_several = isinstance(value, list | tuple) and kinds.split_processor(value)[1] is None
    paths = []
    for opinion in value if is_several else [value]:
        if _is_path(opinion):
            paths.append(opinion)
        elif hasattr(opinion, "shape") and not callable(opinion):  # saved outputs
            paths.append(
                _rows_path("second_opinion", opinion, _store_table("second_opinion", opinion), files)
            )
        else:
            paths.append(stack.enter_context(held.holding(opinion, _input_style(opinion, pool, stored_pool))))
    return paths


def _replace_objects(values: Mapping[str, Any], files: InputFiles, stack: ExitStack) -> dict[str, Any]:
    """Write the rows and labels to `files`, and hold each model under a name until `stack` closes."""
    options = dict(values)
    pool = values.get("inputs", values.get("probabilities"))
    is_detection = values.get("task") == Detection.name
    has_boxes = is_detection and "probabilities" in values and _as_paths(values["probabilities"]) is None
    stored = {
        option: _store_table(option, values[option], values.get("model") if option == "inputs" else None)
        for option in _ARRAY_TITLES
        if option in values and not (option == "probabilities" and has_boxes)
    }
    model_style = InputStyle()
    for option in ("model", "embedder"):
        if option in values and not _is_path(values[option]):
            kinds.kind_of(values[option], option)  # refuses an object that is no model
            style = _input_style(values[option], pool, stored.get("inputs"))
            options[option] = stack.enter_context(held.holding(values[option], style))
            if option == "model":
                model_style = style
    for option, table in stored.items():
        if table and values.get("id_column") not in table.table.column_names:
            _check_index(option, values[option])
        options[option] = _rows_path(option, values[option], table, files, model_style.kind == "paths")
    if has_boxes:
        options |= box_objects.predictions_file(values, options.get("inputs"), files)
    if is_detection and "truth" in values:
        options["truth"] = box_objects.truth_by_id(values, options.get("inputs"))

    pool_facts = _pool_facts(values, pool, stored.get("inputs") or stored.get("probabilities"))
    train_facts = _pool_facts(values, values.get("train"), stored.get("train"))
    for option, facts in (("truth", pool_facts), ("labels", pool_facts), ("train_labels", train_facts)):
        if option in values:
            options[option] = _labels_path(option, options[option], facts, files)
    if beside_pool.is_table(values.get("metadata")):
        options["metadata"] = files.write(
            "metadata", [beside_pool.metadata_table(values["metadata"], pool_facts)]
        )
    if "trained_on" in values:
        options["trained_on"] = _trained_on_path(values["trained_on"], pool_facts, files)
    if "second_opinion" in values:
        options["second_opinion"] = _opinion_paths(
            values["second_opinion"], pool, stored.get("inputs"), files, stack
        )
    return options


@contextmanager
def as_paths(arguments: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the options with text in place of every object. The models' names last as long as the context."""
    values = {name: value for name, value in arguments.items() if value is not None}
    if isinstance(values.get("probabilities"), Iterator):  # as Ultralytics streams its results
        values["probabilities"] = list(values["probabilities"])
    task = region_objects.find_task(values)
    has_regions = task in TASKS and TASKS[task].has_regions
    if not has_regions and multi_label.is_list_by_class(values.get("probabilities")):
        values["probabilities"] = multi_label.positive_columns(values["probabilities"])
        values.setdefault("task", MultiLabel.name)
    files = InputFiles(Location.parse(os.fspath(values["out"])))
    with ExitStack() as stack:
        try:
            if task and has_regions:
                values = region_objects.with_files(values, task, files)
            elif word_objects.are_lists_of_words(values.get("inputs")) and not _is_called(
                values.get("model", "")
            ):
                values["inputs"] = word_objects.write_words(values["inputs"], files)  # for a tagger's file
            yield _replace_objects(values, files, stack)
        except InputError as error:
            files.delete_new()
            error.args = (files.with_option_names(str(error)),)
            raise
    files.delete_unused()
