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


def try_to_open(
    paths: Sequence[str], trust: bool, content: Content, choices: ColumnChoices
) -> Dataset | None:
    """Open the first file of a pool in one way, or return None if it cannot be read so."""
    with suppress(InputError), console.muted():
        first = discover(paths, SUFFIXES[content])[0]
        return Dataset([first.address.removesuffix("::")], trust, content, choices)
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
    choices = replace(choices, allows_missing=model.takes_missing_values)
    if model.fields:
        return "records", replace(choices, data=model.fields)
    if not (model.is_called or model.feature_names):
        takes_images = model.preprocesses or len(model.input_shape or ()) == 3
        return "inputs", replace(choices, lists_files=takes_images)

    # A caller in Python has shown in which form the model takes its rows.
    style = model.held.content[1] if model.held else None
    if style and style.frame_template is not None and model.is_called:
        titles = [str(title) for title in style.frame_template.columns if str(title) != choices.label]
        return "frame", replace(choices, data=model.feature_names or tuple(titles))
    if style and style.kind == "paths":
        return "inputs", replace(choices, data=("path",), lists_files=True)
    content = _content_for_function(paths, trust, choices)
    if model.feature_names and content != "inputs":
        content = "frame" if model.is_called else "inputs"
        choices = replace(choices, data=model.feature_names)
    return content, choices
