"""Parsing a text file (CSV, a spreadsheet or JSON) once, and taking its columns from the cache afterwards.

A cached file is named by a hash of the text file's whole content, of the options by which it is read, and of
the code that reads it. No time stamp is trusted, so old rows cannot be taken for new ones. A file that has a
fault is not cached, and so gives its error each time. Other formats are quick to open, and are not cached.
"""

import codecs
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import pyarrow as pa

from distgini.core import text
from distgini.core.errors import InputError, parsing
from distgini.core.types import Arrays
from distgini.core.version import __version__
from distgini.data import streams
from distgini.data.arrays import Array
from distgini.data.formats import open_arrays, stored_columns
from distgini.data.formats.suffixes import RECORD_SUFFIXES, TABLE_SUFFIXES
from distgini.data.formats.table_layout import HeaderHints
from distgini.data.formats.table_lines import is_spreadsheet
from distgini.data.schema.file_schema import FileSchema
from distgini.storage.held_file import HeldFile
from distgini.storage.location import File
from distgini.storage.shards import ArrowFile, Cache, cache_key, digest, file_digest


@dataclass(frozen=True)
class ParsedFile:
    """A file's columns by title, and what each is used as."""

    columns: dict[str, Array]
    schema: FileSchema
    held: HeldFile | None = None  # the cached file that the columns come from
    content_digest: str | None = None  # of the text file, if it is cached


@dataclass(frozen=True)
class WhatToStore:
    """A freshly parsed file, and how it is to be cached."""

    columns: dict[str, Array]
    as_numbers: Collection[str] = ()  # the titles of the columns that are used only as numbers
    further_arrays: Arrays = field(default_factory=dict)


def _store_as_it_is(columns: dict[str, Array], _schema: FileSchema) -> WhatToStore:
    return WhatToStore(columns)


@dataclass(frozen=True)
class Reading:
    """One way of reading files, such as for their outputs or for their labels."""

    options: object  # all that the two functions depend on, in a form that JSON can hold
    hints: HeaderHints
    infer_schema: Callable[[dict[str, Array]], FileSchema]
    what_to_store: Callable[[dict[str, Array], FileSchema], WhatToStore] = _store_as_it_is


@cache
def _reader_version() -> list[str]:
    """Return what tells this reader from others. The code is hashed too, since a checkout has no release."""
    package = Path(__file__).parents[1]
    sources = sorted(path for folder in ("core", "data") for path in (package / folder).rglob("*.py"))
    return [__version__, pa.__version__, digest(*(path.read_bytes() for path in sources))]


def _is_utf_8(file: File) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        with file.location.open() as stream:
            while block := stream.read(1 << 20):
                has_unfinished_character = bool(decoder.getstate()[0])
                if has_unfinished_character or not block.isascii():  # which is much quicker than decoding
                    decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _from_cache(file: File, held: HeldFile, content_digest: str) -> ParsedFile:
    stored = held.metadata["schema"]
    fields: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value for name, value in stored.items()
    }
    return ParsedFile(stored_columns.unpack(file, held), FileSchema(**fields), held, content_digest)


def _hold(file: File, parsed: ParsedFile, reading: Reading, cached: ArrowFile) -> HeldFile | None:
    """Make the cached file of a freshly parsed one. Return None for a file that cannot be cached."""
    if not any(column.shape[0] for column in parsed.columns.values()):
        return None
    try:
        to_store = reading.what_to_store(parsed.columns, parsed.schema)
        arrays, layout = stored_columns.pack(to_store.columns, to_store.as_numbers)
        metadata = {
            "schema": vars(parsed.schema),
            "has_other_encoding": not (is_spreadsheet(file) or _is_utf_8(file)),
        }
        return HeldFile.make(cached, arrays | to_store.further_arrays, metadata | layout)
    except (InputError, UnicodeError, pa.ArrowException, OSError):
        # A faulty cell is reported by whoever reads it. Text that Arrow cannot hold, or a full disk, only
        # mean that the file is parsed whenever it is needed.
        return None


def _parse(file: File, trust: bool, reading: Reading) -> ParsedFile:
    columns = open_arrays(file, trust, reading.hints)
    return ParsedFile(columns, reading.infer_schema(columns))


def parse_once(file: File, trust: bool, reading: Reading, cache: Cache | None) -> ParsedFile:
    """Open a file of any format, from `cache` if that has it.

    Nothing is written. A newly parsed file enters the cache only through its `held.keep_in`.
    """
    suffix = file.location.suffix
    if cache is None or suffix not in TABLE_SUFFIXES + RECORD_SUFFIXES:
        return _parse(file, trust, reading)
    with parsing(file, "a table" if suffix in TABLE_SUFFIXES else "JSON"):
        content_digest = file_digest(file.location)
    key = cache_key("parsed", _reader_version(), content_digest, suffix, vars(reading.hints), reading.options)
    held = HeldFile.open(cache.existing(key))
    if held:
        if held.metadata["has_other_encoding"]:
            text.decode(file.location.read(), file)  # which repeats the warning of the first reading
        return _from_cache(file, held, content_digest)

    streams.close_all()  # an open reader may hold an earlier content of the file
    parsed = _parse(file, trust, reading)
    held = _hold(file, parsed, reading, cache.existing(key))
    # A file that was written to meanwhile may have been parsed with another content than was hashed.
    if held is None or file_digest(file.location) != content_digest:
        return parsed
    streams.close_all()  # to free the parsed text
    return _from_cache(file, held, content_digest)
