"""Reading a large CSV file with Arrow, which is ten times as fast, where that gives the same cells."""

import pyarrow as pa
import pyarrow.compute as pc

from distgini.data.formats.table_layout import BLANKS
from distgini.storage.location import File

_LEAST_BYTES = 1 << 17


def read_columns(file: File, delimiter: str, header: list[str]) -> list[pa.ChunkedArray] | None:
    """Return the cells below the header, or None unless the file is large, in UTF-8, and regular.

    In a regular file every line is one whole row, no line is blank or repeats the header,
    and no cell is in quotation marks.
    """
    if file.size < _LEAST_BYTES or delimiter not in (",", ";", "\t", "|"):
        return None
    from pyarrow import csv

    content = file.location.read()
    if b'"' in content or b"\0" in content or content.endswith(b"\x1a"):
        return None
    titles = [str(index) for index in range(len(header))]
    try:
        table = csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(column_names=titles),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(column_types=dict.fromkeys(titles, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = [pc.utf8_trim(column, BLANKS) for column in table.columns]
    n_lines = content.count(b"\n")
    if not content.endswith(b"\n"):
        n_lines += 1
    if len(table) != n_lines or [column[0].as_py() for column in columns] != header:
        return None
    body = [column[1:] for column in columns]
    may_have_blank_or_header = pc.any(pc.is_in(body[0], pa.array(["", header[0]]))).as_py()
    return None if may_have_blank_or_header else body
