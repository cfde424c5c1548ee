"""CoNLL: a word on each line with its tag in the last column, and a blank line after each sentence."""

import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from distgini.core import console, limits, ragged, text
from distgini.core.errors import InputError, parsing
from distgini.data.entities import titles, words
from distgini.data.entities.probabilities import MemoryArray
from distgini.data.entities.text_file import Tags, TextFile
from distgini.data.schema import names
from distgini.data.schema.file_schema import NONE, ColumnChoices, FileSchema
from distgini.storage.location import File
from distgini.tasks.tags import OUTSIDE, split_tag

SUFFIXES = (".conll", ".conll03", ".conllu", ".iob", ".iob1", ".iob2", ".bio", ".bioes", ".bmes", ".ner")
_SHARED_SUFFIXES = (".txt", ".tsv", ".tab", ".train", ".dev", ".test", ".testa", ".testb", "")
_NEW_DOCUMENT = "-DOCSTART-"
_ID_COMMENT = re.compile(r"#\s*(?:sent_|distgini_)?id\s*[=: ]\s*([^\t]*[^\s])")
_BLANKS = " \t"  # any other white space, such as a no-break space, may be a word or lie inside one
# An empty word must take some room, and a writer of CSV puts a quotation mark in quotation marks.
_OTHER_SPELLINGS = {"": " ", '""""': '"'}
_SAMPLE_LINES, _SAMPLE_BYTES = 2000, 1 << 16
_LONGEST_USUAL_WORD = 15  # longer lines without a space are sentences in Chinese or the like


@dataclass(frozen=True)
class _Layout:
    """How a file's lines are divided, as its first ones show."""

    separator: str
    width: int
    word_column: int
    tag_column: int | None  # −1 for the last one
    header: tuple[str, ...]  # the columns' titles, which few files have

    def split(self, line: str) -> list[str]:
        fields = line.rstrip(_BLANKS).split(self.separator)
        if len(fields) == self.width or (self.separator == "\t" and len(fields) < self.width):
            return fields
        filled = [field for field in fields if field]  # blanks may line the columns up
        if len(filled) == self.width - 1 and line[0] in _BLANKS:
            return [" ", *filled]
        if len(filled) > self.width and self.separator == " " and self.width <= 2:
            n_pieces = len(filled) - self.width + 1  # of a word with a space in it
            return [" ".join(filled[:n_pieces]), *filled[n_pieces:]]
        return filled

    def is_comment(self, line: str) -> bool:
        """Return whether a line that begins with # is a comment, and not the word # or a hashtag."""
        if self.width == 1:
            return line.startswith("# ") and bool(line[2:].strip())
        fields = self.split(line)
        if len(fields) < self.width:
            return True
        has_tag = self.tag_column is not None and _is_tag(fields[self.tag_column])
        has_own_separator = self.separator == "\t" and not line.startswith("# ")
        is_bare_word = self.tag_column is None and len(line.split()) == self.width
        return not (has_tag or has_own_separator or is_bare_word)


def _is_tag(field: str) -> bool:
    return split_tag(field.strip()) is not None


def _lines(content: str) -> Iterator[str]:
    """Yield the lines, of which only a block at a time is held. Unicode's other line breaks end none."""
    content = content.replace("\r\n", "\n").replace("\r", "\n")
    start = 0
    while start < len(content):
        end = content.find("\n", start + _SAMPLE_BYTES)
        end = len(content) if end < 0 else end
        yield from content[start:end].split("\n")
        start = end + 1


def _column_of_tags(rows: list[list[str]], word_column: int, width: int) -> int | None:
    """Return the last column that holds tags. Only the very last may give them as numbers."""
    for column in range(width - 1, word_column, -1):
        cells = [row[column] for row in rows]
        are_numbers = column == width - 1 and all(cell.isdecimal() for cell in cells)
        if are_numbers or 3 * sum(map(_is_tag, cells)) >= len(cells):
            return column
    return None


def _layout(sample: list[str], label_column: str | None = None) -> _Layout:
    lines = [line.strip(_BLANKS) for line in sample]
    lines = [line for line in lines if line and not line.startswith(_NEW_DOCUMENT)]
    lines = [line for line in lines if not line.startswith("#")] or lines or [""]
    separator = "\t" if 2 * sum("\t" in line for line in lines) >= len(lines) else " "
    rows = [[field for field in line.split(separator) if field] for line in lines]
    width = max(Counter(map(len, rows)).most_common(1)[0][0], 1)
    word_titles, tag_titles = titles.among(rows[0], titles.WORD), titles.among(rows[0], titles.LABELS)
    header = rows[0] if word_titles and tag_titles and len(rows[0]) == width else []
    rows = [row for row in rows[bool(header) :] if len(row) == width]

    # GermEval and CoNLL-U number the words of each sentence in the first column.
    is_numbered = width > 2 and sum(row[0].isdecimal() for row in rows) > 0.9 * len(rows)
    word_column = header.index(word_titles[0]) if header else int(is_numbered)
    named = [names.untitled(index) for index in range(width)]
    if label_column in named:
        tag_column: int | None = named.index(label_column)
    elif header:
        tag_column = header.index(titles.named(header, label_column) or tag_titles[0])
    else:
        tag_column = _column_of_tags(rows, word_column, width)
    return _Layout(
        separator, width, word_column, -1 if tag_column == width - 1 else tag_column, tuple(header)
    )


def _first_lines(file: File) -> list[str]:
    with parsing(file, "text"), console.muted():
        start = file.location.read(_SAMPLE_BYTES)
    is_whole = len(start) < _SAMPLE_BYTES
    if not is_whole and b"\0" not in start:
        start = start[: start.rfind(b"\n") + 1]  # so that no character is cut in two
    try:
        with console.muted():
            lines = list(islice(_lines(text.decode(start, file)), _SAMPLE_LINES))
    except InputError:
        return []
    return lines if is_whole else lines[:-1]


def _has_several_sentences(sample: list[str]) -> bool:
    return bool(re.search(r"\S[ \t]*\n[ \t]*\n\s*\S", "\n".join(sample)))


def has_tags(file: File) -> bool:
    """Return whether a file is CoNLL beyond doubt: by its name, or by tags such as B-PER in sentences."""
    if file.location.suffix in SUFFIXES:
        return True
    if not is_conll(file):
        return False
    sample = _first_lines(file)
    return _has_several_sentences(sample) and any(re.search(r"\s[BI]-\w+\s*$", line) for line in sample)


def is_conll(file: File) -> bool:
    """Return whether a file that is meant for a tagger is CoNLL, and no table or plain text."""
    suffix = file.location.suffix
    if suffix not in _SHARED_SUFFIXES:
        return suffix in SUFFIXES
    sample = _first_lines(file)
    if any(line.startswith(_NEW_DOCUMENT) for line in sample):
        return True
    layout = _layout(sample)
    rows = [layout.split(line) for line in sample if line.strip() and not line.startswith("#")]
    if not rows or titles.among(layout.header, titles.SENTENCE):
        return False
    if layout.tag_column is not None:
        tags = [row[layout.tag_column] for row in rows if len(row) >= layout.width]
        n_tags = sum(map(_is_tag, tags))
        if 2 * n_tags > len(rows) or (
            OUTSIDE in tags and 3 * n_tags >= len(rows)
        ):  # the rest may be like PER
            return True
    # Without tags, sentences of single words must show it.
    is_one_word = [" " not in row[0] and len(row[0]) <= _LONGEST_USUAL_WORD for row in rows]
    has_long_sentences = len(rows) > 2 * sum(
        not line.strip() for line in "\n".join(sample).strip().split("\n")
    )
    is_plain_text = layout.width > 1 and layout.separator == " "
    is_list_of_words = np.mean(is_one_word) > 0.9 and not is_plain_text
    return bool(is_list_of_words and has_long_sentences and _has_several_sentences(sample))


class _Sentences:
    """Collects a file's sentences, line by line."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self.ids: list[str | None] = []
        self.counts = array("q")
        self.lengths, self.lines = array("i"), array("i")  # of each word
        self.words: list[str] = []  # of the sentence that is being read
        self.next_id: str | None = None

    def end_sentence(self) -> None:
        if self.words:
            self.texts.append(" ".join(self.words))
            self.ids.append(self.next_id)
            self.counts.append(len(self.words))
            self.lengths.extend(map(len, self.words))
            self.words.clear()
            self.next_id = None


def _read_lines(file: File, content: str, layout: _Layout) -> tuple[_Sentences, list[str]]:
    """Return the sentences, and the tag of each word if there are tags."""
    sentences, tags = _Sentences(), []
    distinct_tags: dict[str, str] = {}  # so that millions of tags are a few strings
    awaits_header = bool(layout.header)
    for number, line in enumerate(_lines(content), 1):
        if not line.strip(_BLANKS) or line.startswith(_NEW_DOCUMENT):
            sentences.end_sentence()
        elif line[0] == "#" and layout.is_comment(line):
            if comment := _ID_COMMENT.match(line):
                sentences.next_id = comment[1]
        elif awaits_header:
            awaits_header = False
        else:
            fields = layout.split(line)
            if len(fields) < layout.width and (layout.tag_column is not None or layout.word_column):
                raise InputError(
                    f"{file}: line {number} is {line!r:.80}, but the others have {layout.width} columns. "
                    "Give each word its tag, and put a blank line between sentences."
                )
            word = fields[layout.word_column]
            sentences.words.append(_OTHER_SPELLINGS.get(word, word))
            sentences.lines.append(number)
            if layout.tag_column is not None:
                tag = fields[layout.tag_column]
                tags.append(distinct_tags.setdefault(tag, tag))
    sentences.end_sentence()
    return sentences, tags


def read(file: File, choices: ColumnChoices) -> TextFile:
    """Read the sentences. If a comment such as `# id = 7` comes before each, those are the ids."""
    limits.check(file, file.size, limits.UNPACKED_BYTES, "bytes of text")
    with parsing(file, "CoNLL"):
        content = text.decode(file.location.read(), file)
    sample = list(islice(_lines(content), _SAMPLE_LINES))
    layout = _layout(sample, choices.label)
    sentences, tags = _read_lines(file, content, layout)

    counts, word_lines = np.array(sentences.counts, np.int64), np.array(sentences.lines, np.int32)
    offsets = words.offsets_when_joined(np.array(sentences.lengths, np.int32), counts)
    has_ids = bool(sentences.ids) and None not in sentences.ids and choices.id != NONE
    columns = layout.header or tuple(names.untitled(index) for index in range(layout.width))
    label = None if layout.tag_column is None else columns[layout.tag_column]
    id_title = "id" if has_ids else None
    schema = FileSchema("text", (columns[layout.word_column],), id_title, label, columns=columns)
    return TextFile(
        file=file,
        schema=schema,
        n_rows=len(counts),
        columns={"id": MemoryArray(np.array(sentences.ids, object))} if has_ids else {},
        lines=word_lines[np.cumsum(counts) - counts].tolist(),
        texts=sentences.texts,
        words=ragged.from_flat(offsets, counts),
        tags=Tags.from_values(tags, counts, lines=word_lines) if label else None,
    )
