"""CoNLL: a word on each line with its tag in the last column, and a blank line after each sentence."""

import re
import sys
from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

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
_UNUSUAL = ("#", _NEW_DOCUMENT, '""""')
_BLOCK = re.compile(r"(?:^[ \t]*+.+\n?)++", re.MULTILINE)
_SAMPLE_BYTES = 1 << 16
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


def _decode(content: bytes, file: File) -> str:
    """Return the text with one kind of line break. Unicode's other breaks may lie inside a word."""
    return text.decode(content, file).replace("\r\n", "\n").replace("\r", "\n")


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
            lines = _decode(start, file).split("\n")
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
    if layout.separator == "\t" and {"id", "text"} <= set(map(names.role, rows[0])):  # a table's header
        return False
    if layout.tag_column is not None:
        tags = Counter(row[layout.tag_column] for row in rows if len(row) >= layout.width)
        # Beside O, tags may be as bare as B or PER. Without it, those are a table's cells or a line's end.
        n_tags = sum(count for tag, count in tags.items() if _is_tag(tag) and (tag[1:] or OUTSIDE in tags))
        if 3 * n_tags >= len(rows):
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
    """Collects a file's sentences from its *blocks*, which are the runs of lines between blank ones."""

    def __init__(self, file: File, layout: _Layout) -> None:
        self._file, self._layout = file, layout
        self._awaits_header = bool(layout.header)
        self._next_id: str | None = None
        self.texts: list[str] = []
        self.ids: list[str | None] = []
        self.counts = array("q")
        self.lengths, self.lines = array("i"), array("i")  # of each word
        self.tags: list[str] = []

    def _add(self, sentence: list[str], tags: Iterable[str], lines: Iterable[int]) -> None:
        if not sentence:
            return
        self.texts.append(" ".join(sentence))
        self.ids.append(self._next_id)
        self.counts.append(len(sentence))
        self.lengths.extend(map(len, sentence))
        self.lines.extend(lines)
        self.tags.extend(map(sys.intern, tags))  # so that millions of tags are a few strings
        self._next_id = None

    def _add_line_by_line(self, block: str, first_line: int) -> None:
        layout = self._layout
        sentence: list[str] = []
        tags: list[str] = []
        lines: list[int] = []
        for number, line in enumerate(block.split("\n"), first_line):
            if line.startswith(_NEW_DOCUMENT):
                self._add(sentence, tags, lines)
                sentence, tags, lines = [], [], []
            elif line[0] == "#" and layout.is_comment(line):
                if comment := _ID_COMMENT.match(line):
                    self._next_id = comment[1]
            elif self._awaits_header:
                self._awaits_header = False
            else:
                fields = layout.split(line)
                if len(fields) < layout.width and (layout.tag_column is not None or layout.word_column):
                    raise InputError(
                        f"{self._file}: line {number} is {line!r:.80}, but the others have {layout.width} "
                        "columns. Give each word its tag, and put a blank line between sentences."
                    )
                word = fields[layout.word_column]
                sentence.append(_OTHER_SPELLINGS.get(word, word))
                lines.append(number)
                if layout.tag_column is not None:
                    tags.append(fields[layout.tag_column])
        self._add(sentence, tags, lines)

    def add_block(self, block: str, first_line: int) -> None:
        """Split a block all at once if nothing in it is unusual, which is several times as fast."""
        layout, n_lines = self._layout, block.count("\n") + 1
        fields = block.replace("\n", layout.separator).split(layout.separator)
        is_regular = len(fields) == n_lines * layout.width and all(fields)
        if not is_regular or self._awaits_header or any(sign in block for sign in _UNUSUAL):
            self._add_line_by_line(block, first_line)
            return
        tags = [] if layout.tag_column is None else fields[layout.tag_column % layout.width :: layout.width]
        self._add(fields[layout.word_column :: layout.width], tags, range(first_line, first_line + n_lines))


def _read_sentences(file: File, content: str, layout: _Layout) -> _Sentences:
    sentences, line, position = _Sentences(file, layout), 1, 0
    for block in _BLOCK.finditer(content):
        line += content.count("\n", position, block.start())
        position = block.start()
        sentences.add_block(block[0].removesuffix("\n"), line)
    return sentences


def read(file: File, choices: ColumnChoices) -> TextFile:
    """Read the sentences. If a comment such as `# id = 7` comes before each, those are the ids."""
    limits.check(file, file.size, limits.UNPACKED_BYTES, "bytes of text")
    with parsing(file, "CoNLL"):
        content = _decode(file.location.read(), file)
    layout = _layout(content[:_SAMPLE_BYTES].split("\n"), choices.label)
    sentences = _read_sentences(file, content, layout)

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
        tags=Tags.from_values(sentences.tags, counts, lines=word_lines) if label else None,
    )
