"""Deciding which columns of a file are its texts, words, tags or spans, probabilities and ids."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from distgini.core import ragged
from distgini.core.cells import cell_to_text
from distgini.core.errors import InputError, format_list
from distgini.data.arrays import Array, read_all
from distgini.data.entities import alignment, titles, words
from distgini.data.entities.fields import Fields
from distgini.data.entities.probabilities import MemoryArray, WordProbabilities
from distgini.data.entities.text_file import Tags, TextFile
from distgini.data.schema import data_columns, names
from distgini.data.schema.file_schema import NONE, ColumnChoices, FileSchema, infer_schema
from distgini.data.schema.unclaimed import UnclaimedColumns
from distgini.tasks.tags import OUTSIDE, split_tag

Kind = Literal["matrix", "objects", "values", "empty"]  # of the lists in a column
_SPECIAL_TOKENS = ("[CLS]", "<s>")
_CELLS_LOOKED_AT = 1000


def _kind(cells: Sequence[Any]) -> Kind:
    for cell in cells:
        if isinstance(cell, dict):
            return "objects"
        if isinstance(cell, list | tuple | np.ndarray) and len(cell):
            item = cell[0]
            is_row = isinstance(item, list | tuple | np.ndarray)
            if is_row and not any(isinstance(value, str) for value in item):
                return "matrix"
            return "objects" if is_row or isinstance(item, dict) else "values"
    return "empty"


def _require_lists(fields: Fields, title: str, may_be_missing: bool = False) -> Sequence[Any]:
    for row, cell in enumerate(fields.lists[title]):
        if not isinstance(cell, list | np.ndarray) and not (may_be_missing and cell is None):
            content = "nothing" if cell is None else f"{cell!r:.80}"
            raise InputError(f"{fields.where(row)} has {content} under {title!r}, where a list belongs.")
    return fields.lists[title]


# Texts and words.


def _text_title(fields: Fields, named: str | None, may_guess: bool) -> str | None:
    if named:
        return named if named in fields.plain else None
    known = [title for title in fields.plain if names.role(title) == "text"]
    if known or not fields.plain or not may_guess:
        return min(known, key=names.precedence, default=None)
    with suppress(InputError):
        column = data_columns.text_column(UnclaimedColumns(fields.file, fields.plain))
        if any(" " in cell for cell in column.words) or (any(column.words) and not fields.lists):
            return column.name
    return None


def _words_title(fields: Fields, named: str | None) -> str | None:
    if named in fields.lists:
        return named
    if named and names.role(named) != "text":  # the words are those of another column
        return None
    return next(iter(titles.among(fields.lists, titles.WORDS + titles.OFFSETS)), None)


def _given_offsets(cell: Any, text: str) -> np.ndarray | None:
    """Return the offsets that a row's words come with, as in spaCy and Prodigy, if they fit its text."""
    with suppress(KeyError, TypeError, ValueError):
        pairs = [(word["start"], word["end"]) if isinstance(word, dict) else word for word in cell]
        offsets = np.array(pairs, np.int32).reshape(len(pairs), 2)
        if (np.diff(np.r_[0, offsets.reshape(-1), len(text)]) >= 0).all():
            return offsets
    return None


def _word_lists(fields: Fields, title: str) -> list[list[str]] | None:
    """Return each row's words, or None if the column only has their offsets."""
    cells = _require_lists(fields, title)
    kind = _kind(cells)
    if kind == "matrix":
        return None
    if kind == "objects":
        if not all(isinstance(word, dict) and "text" in word for cell in cells for word in cell):
            return None
        cells = [[word["text"] for word in cell] for cell in cells]
    # An empty word still has its tag and its probabilities, so it must take some room.
    return [[cell_to_text(word) or " " for word in cell] for cell in cells]


def _texts_and_words(
    fields: Fields, text_title: str | None, words_title: str | None
) -> tuple[list[str] | None, np.ndarray | None]:
    texts = None
    if text_title:
        texts = list(map(cell_to_text, read_all(fields.plain[text_title], fields.file).tolist()))
    if not words_title:
        return texts, None

    sentences = _word_lists(fields, words_title)
    if sentences is None:
        given = list(map(_given_offsets, fields.lists[words_title], texts or [""] * fields.n_rows))
        for row, offsets in enumerate(given):
            if offsets is None:
                raise InputError(
                    f"{fields.where(row)}: {words_title!r} holds neither words, nor their offsets in its "
                    "text."
                )
        return texts, ragged.from_rows(given)  # type: ignore[arg-type]

    joined, all_offsets, counts = words.join(sentences)
    by_row = ragged.from_flat(all_offsets, counts)
    for row, text in enumerate(texts or ()):
        if not alignment.are_same(joined[row], text):
            raise InputError(
                f"{fields.where(row)}: its {words_title!r} spell {joined[row]!r:.80}, but its {text_title!r} "
                f"is {text!r:.80}. To go by the words alone, pass --text-column {words_title}."
            )
        by_row[row] = alignment.move(by_row[row], joined[row], text)
    return texts or joined, by_row


# Labels.


def _are_tags(cells: Sequence[Any], title: str, may_be_numbers: bool) -> bool:
    """Return whether lists of single values are tags, and not a row's topics or the names in it."""
    lists = [cell for cell in cells[:_CELLS_LOOKED_AT] if isinstance(cell, list | np.ndarray)]
    values = [cell_to_text(value) for cell in lists for value in cell]
    are_numbers = may_be_numbers and all(value.lstrip("-").isdecimal() for value in values)
    return titles.plain(title).startswith("ner") or are_numbers or any(map(split_tag, values))


def _label_title(fields: Fields, named: str | None, may_be_numbers: bool, has_outputs: bool) -> str | None:
    if named:
        return named if named in fields.lists else None
    candidates = titles.among(fields.lists, titles.LABELS)
    kinds = {title: _kind(fields.lists[title]) for title in candidates}
    for title, kind in kinds.items():
        cells = fields.lists[title]
        # A list of tags that is the same in every row names the columns of the probabilities.
        names_columns = has_outputs and _names_tags(cells)
        are_tags = kind == "values" and _are_tags(cells, title, may_be_numbers) and not names_columns
        if are_tags or kind == "objects":
            return title
    return next((title for title, kind in kinds.items() if kind == "empty"), None)


def _tags_and_spans(fields: Fields, title: str, has_words: bool) -> tuple[Tags | None, Sequence[Any] | None]:
    """Divide a column of labels into its tags and its spans. Each row may have either form."""
    cells = fields.lists[title]
    kinds = [_kind([cell]) for cell in cells]
    if "values" not in kinds:
        return None, cells
    # An empty list says that a row has no entity. Among tags beside their words, it is a fault.
    span_kinds = {"objects"} if has_words and "objects" not in kinds else {"objects", "empty"}
    are_spans = [
        kind in span_kinds and isinstance(cell, list | dict) for cell, kind in zip(cells, kinds, strict=True)
    ]
    tag_cells = [None if is_spans else cell for cell, is_spans in zip(cells, are_spans, strict=True)]
    _require_lists(replace(fields, lists={title: tag_cells}), title, may_be_missing=True)
    spans = [cell if is_spans else None for cell, is_spans in zip(cells, are_spans, strict=True)]
    return Tags.from_cells(tag_cells, fields.class_names.get(title, ())), spans if any(are_spans) else None


def _names_tags(cells: Sequence[Any]) -> bool:
    first = cells[0]
    if not isinstance(first, list) or OUTSIDE not in first or len(cells) == 1:
        return False
    return len(set(map(str, first))) == len(first) > 2 and all(cell == first for cell in cells)


# Probabilities.


def _are_probabilities(cells: Sequence[Any]) -> bool:
    """Return whether each word has a list of numbers, or an object with a number for each tag."""
    first_word = next((cell[0] for cell in cells if isinstance(cell, list) and cell), None)
    return _kind(cells) == "matrix" or (isinstance(first_word, dict) and OUTSIDE in first_word)


def _probabilities(fields: Fields, title: str) -> tuple[WordProbabilities, tuple[str, ...]]:
    """Return the probabilities, and their tags if each word has an object with a number for each tag."""
    cells = _require_lists(fields, title)
    first_word = next(cell[0] for cell in cells if len(cell))
    tags = tuple(first_word) if isinstance(first_word, dict) else ()
    width, matrices = len(first_word), []
    for row, cell in enumerate(cells):
        try:
            numbers = [[word[tag] for tag in tags] for word in cell] if tags else cell
            matrices.append(np.asarray(numbers, np.float32).reshape(len(cell), width))
        except (ValueError, TypeError, KeyError):
            raise InputError(
                f"{fields.where(row)}: {title!r} must have {width} numbers for each word, as the first has."
            ) from None
    values, counts = ragged.flatten(ragged.from_rows(matrices))
    return WordProbabilities(fields.file, MemoryArray(values), counts), tags


def _tag_names(fields: Fields) -> tuple[str, ...]:
    """Return the tags that each row lists beside its probabilities, if it does."""
    for title in titles.among(fields.lists, titles.TAG_NAMES):
        cells = fields.lists[title]
        if titles.plain(title) not in titles.LABELS:
            other = next((row for row, cell in enumerate(cells) if cell not in (cells[0], None)), None)
            if other is not None:
                raise InputError(f"{fields.where(other)} has other {title!r} than the first row.")
            return tuple(map(str, cells[0] or ()))
        if _names_tags(cells):
            return tuple(cells[0])
    return ()


def refuse_sub_words(read: TextFile) -> None:
    first_text = read.texts[0] if read.texts and read.probabilities and read.words is not None else ""
    if first_text.startswith(_SPECIAL_TOKENS):
        raise InputError(
            f"{read.where(0)} begins with {first_text.split()[0]}, so it lists a tokenizer's sub-words. Save "
            "the words, each with the probabilities of its first sub-word."
        )


def _schema(fields: Fields, choices: ColumnChoices, data: Sequence[str], label: str | None) -> FileSchema:
    """Find the ids and the index among the plain columns, by the rule of any other table."""
    placeholder = "distgini text"
    # That rule asks which column comes first, so the text keeps its place. Lists count as the first.
    in_order = list(fields.plain) if not data or data[0] in fields.plain else [data[0], *fields.plain]
    no_ids = MemoryArray(np.zeros(fields.n_rows))
    arrays: dict[str, Array] = {
        placeholder if title in data else title: no_ids if title in data else fields.plain[title]
        for title in in_order
    }
    arrays[placeholder] = no_ids
    schema = infer_schema(fields.file, arrays, "text", placeholder, ColumnChoices(choices.id, NONE))
    unused = [title for title in (*fields.lists, *fields.other_titles) if title not in (*data, label)]
    return replace(
        schema,
        data=tuple(data),
        label=label,
        left_out=(*schema.left_out, *map(repr, unused)),
        columns=(*fields.plain, *fields.lists, *fields.other_titles),
    )


def as_text_file(fields: Fields, choices: ColumnChoices, key: str) -> TextFile:
    """Give each column its role. `key` names any one of them, whose content tells which role it has."""
    if len(choices.data) > 1:
        raise InputError(f"--text-column names {format_list(choices.data)}, but a tagger takes one text.")
    all_titles = [*fields.plain, *fields.lists]
    named_text = titles.named(all_titles, choices.data[0] if choices.data else None)
    named_label = titles.named(all_titles, choices.label)
    candidates = titles.among(fields.lists, titles.PROBABILITIES)
    if keyed := titles.named(all_titles, key):
        if keyed in fields.plain or titles.plain(keyed) in titles.WORDS:
            named_text = keyed
        elif _kind(fields.lists[keyed]) == "matrix":
            candidates = [keyed]
        else:
            named_label = keyed
    outputs_title = next((title for title in candidates if _are_probabilities(fields.lists[title])), None)

    words_title = _words_title(fields, named_text)
    text_title = _text_title(fields, named_text, may_guess=not (words_title or outputs_title))
    # Beside a text without its words, a list of numbers is rather the classes of the whole text.
    label_title = _label_title(
        fields,
        named_label,
        may_be_numbers=bool(words_title or not text_title),
        has_outputs=bool(outputs_title),
    )
    data = [title for title in (text_title, words_title, outputs_title) if title]
    read = TextFile(fields.file, _schema(fields, choices, data, label_title), fields.n_rows, fields.plain)
    read.lines, read.has_frame_index = fields.lines, fields.has_frame_index
    read.is_text_guessed = bool(text_title) and not named_text and names.role(text_title or "") != "text"
    read.output_titles = (outputs_title,) if outputs_title else ()
    read.texts, read.words = _texts_and_words(fields, text_title, words_title)
    if label_title:
        read.tag_names = fields.class_names.get(label_title, ())
        read.tags, read.spans = _tags_and_spans(fields, label_title, has_words=read.words is not None)
    if outputs_title:
        read.probabilities, tags = _probabilities(fields, outputs_title)
        read.tag_names = tags or fields.class_names.get(outputs_title) or _tag_names(fields) or read.tag_names
    return read
