"""The journal, to which `distgini label` appends each label. The last line about a row's content wins.

A content is known by its *digest*, a hash. So a row that has changed can have a label for each content.
"""

from collections.abc import Sequence

from distgini.core.errors import InputError
from distgini.labels import json_lines
from distgini.labels.records import LabelRecord
from distgini.storage.location import Location


def read_records(location: Location) -> list[LabelRecord]:
    """Return every record of a file, in order."""
    records = []
    for entry in json_lines.read_entries(location):
        try:
            records.append(LabelRecord.from_json(entry))
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{location}: the line about {entry['id']!r} is damaged ({error}). Fix or remove that line."
            ) from None
    return records


def read_journal(location: Location) -> list[LabelRecord]:
    """Return the last record about each content of each row, in the order in which those were written."""
    latest: dict[tuple[str, int, str | None], LabelRecord] = {}
    for record in read_records(location):
        # Without a digest, only the file's address tells apart the rows of two files of the same name.
        key = (record.id, record.digest, None if record.digest else record.file)
        latest.pop(key, None)
        latest[key] = record
    return list(latest.values())


def append_records(location: Location, records: Sequence[LabelRecord]) -> None:
    json_lines.append_entries(location, [record.to_json() for record in records])
