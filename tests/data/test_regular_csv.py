"""The fast reader of large CSV files, against the general one."""

from pathlib import Path


def test_a_large_table_is_read_as_a_small_one_is(monkeypatch):
    from distgini.data.formats import open_arrays, regular_csv
    from distgini.storage.location import Location

    monkeypatch.setattr(regular_csv, "_PIECE_BYTES", 100)
    regular = "id,site\r\n" + "".join(f" a{row} ,'=x\u00a0\r\n" for row in range(50))
    for number, ending in enumerate(
        [
            "",
            "\r\nb,1",
            "id,site\r\nb,1",
            "b",
            ",\r\nb,1",
            'b, "1,2"',
            '"b","1,2"',
            'b,"1\r\n2"',
            'b,"1""2"',
            "b,1\rc,2",
        ]
    ):
        tables = []
        for least_bytes in (0, 1 << 30):
            monkeypatch.setattr(regular_csv, "_LEAST_BYTES", least_bytes)
            (path := Path(f"{number}-{least_bytes}.csv")).write_bytes((regular + ending).encode())
            arrays = open_arrays(Location.parse(path).file(), False)
            tables.append([(list(a.read(0, 60)), list(a.table.lines)) for a in arrays.values()])
        assert tables[0] == tables[1]


def test_fractions_are_parsed_at_once_unless_a_later_cell_is_no_plain_number(monkeypatch):
    from distgini.data.formats import open_arrays, regular_csv
    from distgini.data.formats.table_layout import HeaderHints
    from distgini.storage.location import Location

    monkeypatch.setattr(regular_csv, "_PIECE_BYTES", 500)
    values = [1000.25 + row for row in range(250)] + [0.5] * 2000  # so the later lines are shorter
    lines = "id,share\n" + "".join(f"r,{value}\n" for value in values)
    for name, last, is_at_once in (("plain.csv", "0.75", True), ("percent.csv", "75%", False)):
        Path(name).write_text(f"{lines}r,{last}")
        share = open_arrays(Location.parse(name).file(), False, HeaderHints(holds_features=True))["share"]
        assert ("share" in share.table.numbers) == is_at_once
        assert share.numbers().read(0, share.shape[0]).tolist() == [*values, 0.75]
