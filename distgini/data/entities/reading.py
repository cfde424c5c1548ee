"""Reading a file for a tagger in any format, once for all who need it."""

from weakref import WeakValueDictionary

from distgini.core.errors import InputError, did_you_mean, format_list
from distgini.data.entities import conll, fields, roles, saved_arrays, titles, word_tables
from distgini.data.entities.fields import Fields
from distgini.data.entities.text_file import TextFile
from distgini.data.formats import open_arrays
from distgini.data.formats.suffixes import RECORD_SUFFIXES, TABLE_SUFFIXES
from distgini.data.schema.file_schema import ColumnChoices
from distgini.storage.location import File

# One file may be the pool, the truth and the predictions at once.
_in_use: WeakValueDictionary[tuple[object, ...], TextFile] = WeakValueDictionary()


def _fields(file: File, named: list[str]) -> Fields | None:
    """Return the columns of a table, or None for a file of arrays."""
    if file.location.suffix in RECORD_SUFFIXES:
        return fields.from_json(file, named)
    if file.location.suffix in TABLE_SUFFIXES:
        return fields.from_table(file, named)
    schema = fields.arrow_schema(file)
    return None if schema is None else fields.from_arrow(file, schema, named)


def _read(file: File, key: str, trust: bool, choices: ColumnChoices) -> TextFile:
    if file.size == 0:
        raise InputError(f"{file}: is empty.")
    if conll.is_conll(file):
        return conll.read(file, choices)
    table = _fields(file, [*choices.titles, *filter(None, [key])])
    if table is None:
        read = saved_arrays.as_text_file(file, open_arrays(file, trust), choices, key)
    else:
        read = roles.as_text_file(word_tables.by_sentence(table, choices, key) or table, choices, key)
    held = read.schema.columns
    if key and not titles.named(held, key) and word_tables.PROBABILITIES not in read.schema.data:
        raise InputError(f"{file}: has no {key!r}.{did_you_mean(key, held)} It holds {format_list(held)}.")
    roles.refuse_sub_words(read)
    return read


def read_file(file: File, key: str, trust: bool, choices: ColumnChoices) -> TextFile:
    """Read a file's texts, labels and probabilities. `key` is a column that was named as PATH::KEY."""
    identity = (file, key, trust, choices.id, choices.label, choices.data)
    read = _in_use.get(identity) or _read(file, key, trust, choices)
    _in_use[identity] = read
    return read
