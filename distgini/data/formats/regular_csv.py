"""Reading a large CSV file with Arrow, which is ten times as fast, where that gives the same cells."""

import pyarrow as pa
import pyarrow.compute as pc

from distgini.data.formats.table_layout import BLANKS
from distgini.storage.location import File

_LEAST_BYTES = 1 << 20


def read_columns(file: File, delimiter: str, header: list[str]) -> list[pa.ChunkedArray] | None:
    """Return the cells below the header, or None unless the file is large, in UTF-8, and regular.

    In a regular file every line is one whole row, none is blank or repeats the header, and no cell needs
    unquoting.
    """
    if file.size < _LEAST_BYTES or delimiter not in tuple(",;\t|"):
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
    has_a_row_on_each_line = len(table) == content.count(b"\n") + (not content.endswith(b"\n"))
    if not has_a_row_on_each_line or [column[0].as_py() for column in columns] != header:
        return None
    is_suspect = pc.any(pc.is_in(columns[0][1:], pa.array(["", header[0]]))).as_py()
    return None if is_suspect else [column[1:] for column in columns]
