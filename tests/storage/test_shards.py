"""Shards are plain Arrow files that prove their own integrity."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile


def test_a_shard_is_plain_arrow_and_any_damage_is_noticed():
    file, outputs = ArrowFile(Location.parse("a.arrow")), np.float32([[1, 2], [3, 4]])
    file.save({"outputs": outputs}, ["noted"], by_row=True)
    assert pa.ipc.open_file("a.arrow").read_all().to_pydict() == {"outputs": outputs.tolist()}
    assert file.metadata() == ["noted"]
    whole = Path("a.arrow").read_bytes()
    for place in range(len(whole)):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]):
            Path("a.arrow").write_bytes(damaged)
            assert not file.is_intact()
    Path("b.arrow").write_bytes(whole)
    assert not ArrowFile(Location.parse("b.arrow")).is_intact()
