"""Deciding what a model's rows are, from what the model's file and the pool show.

Rows are read as one kind of `Content`: "inputs" (arrays or images), "text", "records" (a column for each of a
model's several `fields`) or "frame" (a data frame). A model that `is_called` is a plain function or has
`predict_proba`, and so declares little.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from distgini.core import console
from distgini.core.errors import InputError
from distgini.data.dataset import SUFFIXES, Dataset
from distgini.data.discover import discover
from distgini.data.schema.file_schema import ColumnChoices, Content
from distgini.models.base import ModelFile
from distgini.models.python import file as python_file
from distgini.models.python.input_style import InputStyle
from distgini.models.python.known_columns import column_hints


def try_to_open(
    paths: Sequence[str], trust: bool, content: Content, choices: ColumnChoices
) -> Dataset | None:
    """Open the start of a pool in one way, or return None if it cannot be read so."""
    with suppress(InputError), console.muted():
        first = discover(paths, SUFFIXES[content])[0]
        return Dataset([first.address.removesuffix("::")], trust, content, replace(choices, only_start=True))
    return None


def _content_for_function(paths: Sequence[str], trust: bool, choices: ColumnChoices) -> Content:
    """Guess what a function takes: arrays or images, else a lone column of text, else a data frame."""
    arrays = try_to_open(paths, trust, "inputs", choices)
    if arrays and not arrays.sources[0].is_table:
        return "inputs"
    texts = try_to_open(paths, trust, "text", choices)
    frame = try_to_open(paths, trust, "frame", choices)
    has_one_column = not frame or len(frame.sources[0].schema.data) == 1
    if texts and texts.sources[0].holds_sentences() and has_one_column:
        return "text"
    if texts and texts.input_files[0].file.location.suffix == ".txt" and not arrays:
        return "text"
    return "frame" if frame else "inputs"


def _titles_in_frame(model: ModelFile, style: InputStyle, choices: ColumnChoices) -> tuple[str, ...]:
    """Return the columns of a caller's data frame that the model gets: those that it names, or else all."""
    titles = tuple(str(title) for title in style.titles if str(title) not in (choices.label, choices.id))
    # Titles that are no text, such as 0, 1 and 2, go by position.
    has_no_text = not any(isinstance(title, str) for title in style.titles)
    goes_by_position = has_no_text and not set(model.feature_names) <= set(titles)
    if goes_by_position and len(titles) == len(model.feature_names):
        return titles
    return model.feature_names or titles


def _content_for_called_model(
    model: ModelFile, paths: Sequence[str], trust: bool, choices: ColumnChoices
) -> tuple[Content, ColumnChoices]:
    loaded, style = python_file.load_object(model)
    hints = column_hints(loaded) if model.kind == "predict_proba" else ()
    frame_choices = replace(choices, data=model.feature_names, hints=hints)

    # A caller in Python has shown in which form the model takes its rows.
    if style.kind in ("pandas", "cells", "dicts"):
        return "frame", replace(frame_choices, data=_titles_in_frame(model, style, choices))
    if style.kind == "paths":
        return "inputs", replace(choices, data=("path",), lists_files=True)

    if model.feature_names and try_to_open(paths, trust, "frame", frame_choices):
        return "frame", frame_choices
    content = _content_for_function(paths, trust, choices)
    if content == "inputs" or (content == "text" and not model.feature_names):
        return content, choices
    return "frame", frame_choices


def _choices_for_detector(model: ModelFile, choices: ColumnChoices) -> ColumnChoices:
    """A table may list the images' files. A function gets those paths themselves if its caller held paths."""
    takes_paths = model.is_called and python_file.load_object(model)[1].kind == "paths"
    return replace(choices, lists_files=True, data=("path",) if takes_paths else ())


def start_of_images(model: ModelFile, paths: Sequence[str], trust: bool) -> Dataset | None:
    """Open the start of a pool as a detector would take it, or return None if it cannot be read so."""
    return try_to_open(paths, trust, "inputs", _choices_for_detector(model, ColumnChoices()))


def choose_content(
    model: ModelFile | None, paths: Sequence[str], trust: bool, choices: ColumnChoices
) -> tuple[Content, ColumnChoices]:
    """Return what a model's rows are, and which columns hold them. `choices.data` is --text-column."""
    if choices.data:
        if model and not (model.takes_text or model.is_called):
            raise InputError(f"--text-column is for a model of text, but {model} is not one.")
        return "text", choices
    if model is None:
        return "inputs", choices
    if model.takes_text:
        return "text", choices
    if model.is_detector:
        return "inputs", _choices_for_detector(model, choices)
    choices = replace(choices, allows_missing=model.takes_missing_values)
    if model.fields:
        return "records", replace(choices, data=model.fields)
    if not (model.is_called or model.feature_names):
        takes_images = model.preprocesses or len(model.input_shape or ()) == 3
        return "inputs", replace(choices, lists_files=takes_images)

    if not model.is_called:
        is_table = _content_for_function(paths, trust, choices) != "inputs"
        return "inputs", replace(choices, data=model.feature_names) if is_table else choices
    return _content_for_called_model(model, paths, trust, replace(choices, takes_sparse=True))
