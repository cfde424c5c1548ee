"""The streaming parser of COCO results against Python's own, and the regrouping of its boxes by image."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from distgini.core.errors import InputError
from distgini.data.boxes import json_results, parsed_boxes
from distgini.data.boxes.json_results import ResultsParser
from distgini.data.boxes.parsed_boxes import ParsedBoxes
from distgini.data.boxes.regrouping import BoxesByRow
from distgini.storage.location import Location
from distgini.storage.shards import Cache

RNG = np.random.default_rng(0)
RECORDS = [
    {
        "image_id": int(image),
        "category_id": int(image % 3),
        "bbox": RNG.integers(99, size=4).tolist(),
        "score": 0.25,
    }
    for image in RNG.integers(20, size=120)
]
TRICKY = {"note": 'é "},{" ]', "segmentation": [{"size": [1, 2]}, {"counts": "}, {"}]}
WRITERS = {
    "list.json": lambda records: json.dumps(records).encode(),
    "indented.json": lambda records: json.dumps(records, indent=2).replace("\n", "\r\n").encode("utf-8-sig"),
    "wide.json": lambda records: json.dumps(records).encode("utf-16"),
    "lines.jsonl": lambda records: "\n".join(map(json.dumps, records)).encode(),
    "packed.json.gz": lambda records: gzip.compress(json.dumps(records).encode()),
}


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(json_results, "_BLOCK_BYTES", 997)
    monkeypatch.setattr(parsed_boxes, "_BLOCK_BOXES", 50)


def written(name, records):
    Path(name).write_bytes(WRITERS[name](records))
    return Location.parse(name).file()


def as_tuples(parsed):
    return [
        (parsed.images[int(image)].as_py(), int(parsed.classes[int(box[5])]), box[:4].tolist(), box[4])
        for images, values in parsed.blocks()
        for image, box in zip(images, values, strict=True)
    ]


def expected(records):
    return [(str(one["image_id"]), one["category_id"], one["bbox"], one["score"]) for one in records]


@pytest.mark.parametrize("name", WRITERS)
def test_every_record_is_read_wherever_the_blocks_are_cut(name):
    tricky = [record | TRICKY for record in RECORDS[:30]]
    with_text_ids = [record | {"image_id": f"img{record['image_id']}"} for record in RECORDS[:30]]
    for records in (RECORDS, RECORDS[:1], RECORDS[:40] + tricky + with_text_ids):
        assert as_tuples(ParsedBoxes.of_results(written(name, records), None)) == expected(records)


def test_numbers_may_be_text():
    records = [record | {"bbox": list(map(str, record["bbox"])), "score": "0.25"} for record in RECORDS]
    assert as_tuples(ParsedBoxes.of_results(written("list.json", records), None)) == expected(RECORDS)


@pytest.mark.parametrize("name", WRITERS)
def test_plain_records_go_through_arrow(name):
    _, *batches = ResultsParser(written(name, RECORDS)).batches()
    assert {str(batch.images.type) for batch in batches if len(batch.images)} == {"int64"}


@pytest.mark.parametrize(("name", "place"), [("list.json", "row 77"), ("lines.jsonl", "line 78")])
@pytest.mark.parametrize(
    "fault", [{"bbox": [1, 2, 3]}, {"bbox": [1, 2, None, 4]}, {"score": "high"}, {"image_id": None}]
)
def test_a_faulty_record_is_named(name, place, fault):
    records = [*RECORDS[:77], RECORDS[77] | fault, *RECORDS[78:]]
    with pytest.raises(InputError, match=f"{name}: {place} has"):
        ParsedBoxes.of_results(written(name, records), None)


@pytest.mark.parametrize("lost", [1, 30, 10**6])
def test_a_file_that_is_cut_short_is_refused(lost):
    Path("cut.json").write_text(json.dumps(RECORDS)[:-lost])
    with pytest.raises(InputError, match=r"complete|is empty"):
        ParsedBoxes.of_results(Location.parse("cut.json").file(), None)


def test_a_file_is_parsed_again_only_if_it_or_its_cache_has_changed(monkeypatch):
    cache, parsed_files, batches = Cache(Location.parse("shards")), [], ResultsParser.batches
    monkeypatch.setattr(ResultsParser, "batches", lambda self: parsed_files.append(1) or batches(self))

    def parse(records):
        parsed = ParsedBoxes.of_results(written("list.json", records), cache)
        parsed.keep_in(cache)
        assert as_tuples(parsed) == expected(records)
        return len(parsed_files)

    assert [parse(RECORDS), parse(RECORDS)] == [1, 1]
    block = max(Path("shards").iterdir(), key=lambda path: path.stat().st_size)
    block.write_bytes(block.read_bytes().replace(np.float32(0.25).tobytes(), np.float32(0.5).tobytes()))
    assert [parse(RECORDS), parse(RECORDS[::-1])] == [2, 3]


def test_regrouping_keeps_each_rows_boxes_in_their_order():
    rng = np.random.default_rng(0)
    rows, values = rng.integers(-1, 2500, 9000), rng.random((9000, 6), np.float32)
    by_row = BoxesByRow(zip(np.split(rows, 3), np.split(values, 3), strict=True), 2500)
    for start, stop in ((0, 2500), (1000, 1030), (1024, 2048), (2499, 2500)):
        wanted = sorted(np.flatnonzero((rows >= start) & (rows < stop)), key=rows.__getitem__)
        found_rows, found_values = by_row.read(start, stop)
        assert found_rows.tolist() == rows[wanted].tolist()
        assert np.array_equal(found_values, values[wanted])
