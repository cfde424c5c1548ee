"""A stream gives the right bytes, however they are packed and in whatever order they are read."""

import gzip
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest

from distgini import InputError
from distgini.data.streams import Stream
from distgini.storage.location import Location

CONTENT = np.random.default_rng(0).bytes(3_000_000)  # several of the blocks in which a stream is read


def packed_stream(packing):
    if packing in ("deflated", "stored"):
        compression = zipfile.ZIP_DEFLATED if packing == "deflated" else zipfile.ZIP_STORED
        with zipfile.ZipFile("rows", "w", compression) as archive:
            archive.writestr("member", CONTENT)
        start = Path("rows").read_bytes().index(CONTENT[:100]) if packing == "stored" else 0
        return Stream(Location.parse("rows").file(), "zip", "member", start)
    if packing == "zlib":
        Path("rows").write_bytes(b"header" + zlib.compress(CONTENT, 1))
        return Stream(Location.parse("rows").file(), "zlib", start=len(b"header"))
    Path("rows").write_bytes(gzip.compress(CONTENT, 1) if packing == "gzip" else CONTENT)
    return Stream(Location.parse("rows").file(), packing)


@pytest.mark.parametrize("packing", ["", "gzip", "zlib", "deflated", "stored"])
def test_reads_in_any_order(packing):
    stream = packed_stream(packing)
    for offset, size in [(0, 10), (10, 5), (2_500_000, 100), (7, 2_200_000), (2_999_990, 10)]:
        assert stream.read(offset, size).tobytes() == CONTENT[offset : offset + size]


@pytest.mark.parametrize("packing", ["", "gzip", "zlib", "deflated"])
def test_a_read_past_the_end_is_short_or_refused(packing):
    stream = packed_stream(packing)
    assert stream.read(2_999_990, 30, exactly=False).tobytes() == CONTENT[-10:]
    with pytest.raises(InputError, match="ends 20 bytes early"):
        stream.read(2_999_990, 30)
