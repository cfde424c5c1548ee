"""Text is decoded however it was saved, and CSV cells never become formulas."""

import codecs
import csv
import io

import pytest

from distgini import InputError
from distgini.core import console, text

TABLE = "id,label\ncafé,1\n"


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (codecs.BOM_UTF32_BE, "utf-32-be"),
    ],
)
def test_unicode_is_decoded_without_a_warning(mark, encoding):
    with console.collected_warnings() as warnings:
        assert text.decode(mark + TABLE.encode(encoding), "a.csv") == TABLE
    assert warnings == []


def test_windows_1252_is_decoded_with_a_warning():
    with console.collected_warnings() as warnings:
        assert text.decode(TABLE.encode("cp1252"), "a.csv") == TABLE
    [warning] = warnings
    assert "a.csv is not UTF-8" in warning


def test_zero_bytes_are_padding_at_the_end_and_refused_elsewhere():
    assert text.decode(TABLE.encode() + b"\x1a\0", "a.csv") == TABLE
    with pytest.raises(InputError, match="is not a text file"):
        text.decode(b"\0" + TABLE.encode(), "a.csv")


def test_a_row_holds_one_text_or_a_pair():
    assert text.fields("café".encode()) == ["café"]
    assert text.fields("café".encode("utf-16")) == ["café"]
    assert text.fields("café".encode("cp1252")) == ["café"]
    assert text.fields(b"premise\0hypothesis") == ["premise", "hypothesis"]


def test_formulas_are_guarded_and_come_back_unchanged():
    cells = ["=1+1", "+1", "-1", "@sum", "'=1", "'quoted", "a=b"]
    header, row = csv.reader(io.StringIO(text.csv_text(["=title"], [[*cells, -1]])))
    assert header == ["'=title"]
    assert row == ["'=1+1", "'+1", "'-1", "'@sum", "''=1", "'quoted", "a=b", "-1"]
    assert [text.unguard(cell) for cell in row[:-1]] == cells


def test_a_written_table_reads_back_cell_for_cell(tmp_path):
    cells = ["=1+1", "'=1", "two\r\nlines", "long " * 40_000]
    text.write_csv(tmp_path / "table.csv", ["-title"], [[cell] for cell in cells])
    assert text.read_own_csv(tmp_path / "table.csv") == [{"-title": cell} for cell in cells]
