"""The files of a pool of texts for a tagger."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distgini.core import limits
from distgini.core.errors import InputError, did_you_mean, format_list
from distgini.data.arrays import ENCODED, Array
from distgini.data.discover import InputFile
from distgini.data.entities import conll, titles, words
from distgini.data.entities.reading import read_file
from distgini.data.entities.text_file import TextFile
from distgini.data.formats.suffixes import ARCHIVE_SUFFIXES, RECORD_SUFFIXES, TABLE_SUFFIXES
from distgini.data.schema.file_schema import NONE, ColumnChoices
from distgini.data.schema.names import OWN_ID
from distgini.data.source import SECOND_KEY, Source
from distgini.data.streams import cached_reader

SUFFIXES = (*conll.SUFFIXES, *TABLE_SUFFIXES, *RECORD_SUFFIXES, ".parquet", ".arrow", *ARCHIVE_SUFFIXES)


@dataclass
class TextFileRows:
    """A file's texts as the rows of a pool. It is pickled without them, and a worker reads the file again.

    Probabilities that come without their words get a *stand-in* for each text, such as "1 2 3 (no text for
    a.npz#7)". That is hashed like a text, so a label for it lapses when the real text is given.
    """

    input_file: InputFile
    trust: bool
    choices: ColumnChoices
    shape: tuple[int, ...]
    held: TextFile | None
    dtype: np.dtype = ENCODED

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"held": None}

    @property
    def text_file(self) -> TextFile:
        arguments = (self.input_file.file, self.input_file.key, self.trust, self.choices)
        return self.held or cached_reader((TextFile, *arguments), lambda: read_file(*arguments))

    def _stand_ins(self, start: int, stop: int) -> tuple[list[str], list[np.ndarray]]:
        read = self.text_file
        assert read.probabilities and read.probabilities.counts is not None
        counts = read.probabilities.counts[start:stop].tolist()
        [longest], offsets, _ = words.join([[str(number + 1) for number in range(max(counts, default=0))]])
        ends = [0, *offsets[:, 1].tolist()]
        if read.schema.id:
            ids = read.columns[read.schema.id].read(start, stop).tolist()
        else:  # not by the file's name, which may change with the model
            ids = [f"row {row}" for row in range(start, stop)]
        texts = [f"{longest[: ends[n]]} (no text for {name})" for n, name in zip(counts, ids, strict=True)]
        return texts, [offsets[:count] for count in counts]

    def texts_and_words(self, start: int, stop: int) -> tuple[list[str], list[np.ndarray | None]]:
        read = self.text_file
        if read.texts is None:
            return self._stand_ins(start, stop)  # type: ignore[return-value]
        offsets = [None] * (stop - start) if read.words is None else list(read.words[start:stop])
        return read.texts[start:stop], offsets

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.fromiter(map(words.as_row, *self.texts_and_words(start, stop)), object, stop - start)

    def where(self, row: int) -> str:
        return self.text_file.where(row)


def _check_texts(read: TextFile, choices: ColumnChoices) -> None:
    held = read.schema.columns
    for name in choices.data:
        if not titles.named(held, name):
            raise InputError(
                f"{read.file}: has no {name!r}.{did_you_mean(name, held)} It holds {format_list(held)}."
            )
    has_stand_ins = read.probabilities is not None and read.probabilities.counts is not None
    if read.n_rows and read.texts is None and not has_stand_ins:
        raise InputError(
            f"{read.file}: has no column named `text` or `tokens`. Name one with --text-column. "
            f"It holds {format_list(held)}."
        )


def open_source(input_file: InputFile, trust: bool, choices: ColumnChoices) -> Source | None:
    """Open one file of the pool. Return None for plain lines or an archive, which any pool of texts reads."""
    file = input_file.file
    is_plain_text = file.location.suffix == ".txt" and not choices.data and not conll.is_conll(file)
    if is_plain_text or file.location.name.lower().endswith(ARCHIVE_SUFFIXES):
        return None
    read = read_file(file, input_file.key, trust, choices)
    _check_texts(read, choices)
    limits.check(file, read.n_rows, limits.ROWS, "rows")
    schema = replace(
        read.schema,
        data=tuple(title for title in read.schema.data if title not in read.output_titles),
        label=None if choices.label == NONE else read.schema.label,
        columns=tuple(title for title in read.schema.columns if title not in read.output_titles),
    )
    titles_by_role = {"id": schema.id, "index": schema.index}
    if schema.id and {OWN_ID, "id"} <= read.columns.keys():
        titles_by_role[SECOND_KEY] = "id" if schema.id == OWN_ID else OWN_ID
    role_columns: dict[str, Array] = {
        role: read.columns[title] for role, title in titles_by_role.items() if title is not None
    }
    claimed = {*schema.data, schema.id, schema.index}
    return Source(
        file=file,
        name=input_file.name,
        key="",
        data=TextFileRows(input_file, trust, choices, (read.n_rows,), read),
        schema=schema,
        role_columns=role_columns,
        other_columns={title: column for title, column in read.columns.items() if title not in claimed},
        has_frame_index=read.has_frame_index,
    )
