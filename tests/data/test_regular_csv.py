"""The fast reader of large CSV files, against the general one."""

from pathlib import Path


def test_a_large_table_is_read_as_a_small_one_is(monkeypatch):
    from distgini.data.formats import open_arrays, regular_csv
    from distgini.storage.location import Location

    regular = "id,site\r\n" + "".join(f" a{row} ,'=x\u00a0\r\n" for row in range(50))
    for number, ending in enumerate(["", "\r\nb,1", "id,site\r\nb,1", "b", ",\r\nb,1", 'b, "1,2"']):
        tables = []
        for least_bytes in (0, 1 << 30):
            monkeypatch.setattr(regular_csv, "_LEAST_BYTES", least_bytes)
            (path := Path(f"{number}-{least_bytes}.csv")).write_bytes((regular + ending).encode())
            arrays = open_arrays(Location.parse(path).file(), False)
            tables.append([(list(a.read(0, 60)), list(a.table.lines)) for a in arrays.values()])
        assert tables[0] == tables[1]
