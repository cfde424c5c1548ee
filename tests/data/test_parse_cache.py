"""Text files are parsed once, and what comes from the cache is what parsing them again would give."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from support import latest, ranking, summary

from distgini.algorithms.ties import tie_keys
from distgini.core import console
from distgini.core.errors import InputError
from distgini.data import parse_cache, streams
from distgini.data.dataset import Dataset
from distgini.data.formats import records, table_lines
from distgini.data.metadata.columns import read_column
from distgini.data.schema.file_schema import ColumnChoices
from distgini.storage.location import Location
from distgini.storage.shards import Cache

OUTPUTS = "id,cat,dog\na,0.25,0.75\nb,0.6,0.4\n"
NIGHT = ("nightly", "--probabilities", "pool", "--labels", "labels", "--out", "nights")


@pytest.fixture
def parsed(monkeypatch):
    """The name of a file for each time that its text is parsed."""
    names = []

    def counting(parse):
        def counted(file, *others):
            names.append(str(file))
            return parse(file, *others)

        return counted

    monkeypatch.setattr(table_lines, "read_lines", counting(table_lines.read_lines))
    monkeypatch.setattr(records, "load", counting(records.load))
    return names


def open_pool(path, content="outputs", cached=True, **choices):
    """Open a file as a new job does."""
    streams.close_all()
    cache = Cache(Location.parse("shards")) if cached else None
    pool = Dataset([path], content=content, choices=ColumnChoices(**choices), cache=cache)
    if cache:
        pool.keep_parsed(cache)
    return pool


def all_that_is_read(path, content, cached, **choices):
    with console.collected_warnings() as warnings:
        pool = open_pool(path, content, cached, **choices)
        [source], rows = pool.sources, np.arange(len(pool))
        data = source.data.read(0, len(pool))
        return {
            "schema": source.schema,
            "data": (data.dtype, repr(getattr(data, "table", None) or data.tolist())),
            "ids": pool.ids(rows).to_pylist(),
            "ties": [pool.tie_keys(rows[1:], seed).tolist() for seed in (0, 1)],
            "places": [pool.where(row) for row in rows],
            "labels": pool.text("labels", rows).to_pylist(),
            "others": [
                read_column(column, name, path).to_pylist() for name, column in source.other_columns.items()
            ],
            "warnings": warnings,
        }


def json_lines(*rows):
    return "\n".join(map(json.dumps, rows)).encode()


@pytest.mark.parametrize(
    ("name", "content", "text", "choices"),
    [
        (
            "a.csv",
            "outputs",
            b"Title\nid;cat;dog;price;label\n'-a;0,25;0,75;1,250;dog\n\nb;0,6;0,4;2,500;\n",
            {},
        ),
        ("a.csv", "outputs", "id,cat,dog\né,0.25,0.75\nb,0.6,0.4\n".encode("cp1252"), {}),
        ("a.csv", "outputs", b'probs\n"[0.2, 0.8]"\n"[1, 0]"\n', {}),
        ("a.csv", "inputs", b"x0,x1,x2\n0,255,-0\n7,256,1\n", {}),
        ("a.csv", "frame", b"id,age,town\nNA,NA,Oslo\nb,3,NA\nc,4,Rome\n", {"allows_missing": True}),
        ("a.tsv", "text", b"id\ttext\n1\t'=so good\n2\t12\n", {}),
        (
            "a.jsonl",
            "outputs",
            json_lines(
                {"id": "a", "probs": [0.2, 0.8], "label": None, "tags": ["x"], "size": 1},
                {"id": "b", "probs": [0.5, 0.5], "label": 1, "tags": [], "size": None},
            ),
            {},
        ),
    ],
)
def test_a_cached_file_gives_all_that_a_parsed_one_does(parsed, name, content, text, choices):
    Path(name).write_bytes(text)
    expected = all_that_is_read(name, content, cached=False, **choices)
    parsed.clear()
    for _ in range(2):
        assert all_that_is_read(name, content, cached=True, **choices) == expected
    assert parsed == [name]


def test_a_file_that_is_rewritten_with_its_size_and_time_is_parsed_again():
    path = Path("a.csv")
    path.write_text(OUTPUTS)
    open_pool("a.csv")
    before = path.stat()
    path.write_text(OUTPUTS.replace("a,", "z,"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert open_pool("a.csv").id_of(0) == "z"


def test_a_file_that_changes_while_it_is_read_is_not_cached_under_its_old_content(monkeypatch):
    path = Path("a.csv")
    path.write_text(OUTPUTS)
    read_lines = table_lines.read_lines

    def rewrite_and_read(*arguments):
        path.write_text(OUTPUTS.replace("a,", "z,"))
        return read_lines(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(table_lines, "read_lines", rewrite_and_read)
        open_pool("a.csv")
    path.write_text(OUTPUTS)
    assert open_pool("a.csv").id_of(0) == "a"


def test_other_options_and_another_release_parse_again(parsed, monkeypatch):
    Path("a.csv").write_text(OUTPUTS)
    open_pool("a.csv")
    assert open_pool("a.csv", id="none").id_of(0) == "a.csv#0"
    assert open_pool("a.csv", data=("dog", "cat")).sources[0].class_names == ("dog", "cat")
    monkeypatch.setattr(parse_cache, "_reader_version", lambda: ["the next"])
    open_pool("a.csv")
    assert len(parsed) == 4


@pytest.mark.parametrize(
    "damage", [lambda old: old[:100], lambda old: b"", lambda old: old.replace(b"ab", b"xy")]
)
def test_a_damaged_cached_file_is_made_again(damage):
    Path("a.csv").write_text(OUTPUTS)
    open_pool("a.csv")
    [cached] = Path("shards").iterdir()
    whole = cached.read_bytes()
    cached.write_bytes(damage(whole))
    assert open_pool("a.csv").id_of(0) == "a"
    assert cached.read_bytes() == whole


@pytest.mark.parametrize(
    ("line", "message"), [("c,0.5,oops", "line 4 has 'oops' under 'dog'"), (",0.5,0.5", "line 4 has no id")]
)
def test_a_fault_is_reported_each_time(line, message):
    Path("a.csv").write_text(OUTPUTS + line)
    for _ in range(2):
        with pytest.raises(InputError, match=message):
            open_pool("a.csv").sources[0].data.read(0, 3)


def test_a_worker_reads_its_rows_from_the_cache(parsed):
    Path("a.csv").write_text("id,cat,dog\n" + "".join(f"r{row},0.25,0.75\n" for row in range(5000)))
    [(_, chunk)] = open_pool("a.csv").chunks(5000)
    chunk.read()
    message = pickle.dumps(chunk)
    assert len(message) < 5000
    assert pickle.loads(message).read()[-1].tolist() == [0.25, 0.75]
    assert parsed == ["a.csv"]


def add_night(number):
    for folder in ("pool", "labels"):
        Path(folder).mkdir(exist_ok=True)
    Path(f"pool/{number}.csv").write_text(
        f"id,cat,dog\na{number},0.{number}5,0.{9 - number}5\nb{number},1,0\n"
    )
    Path(f"labels/{number}.csv").write_text(f"id,label\nb{number},cat\n")


def test_a_night_parses_only_its_new_files_and_keeps_only_what_kept_nights_read(cli, parsed):
    for number in range(8):  # more than a process keeps open
        add_night(number)
    Path("sites.csv").write_text("id,site\na0,north\nb0,south\n")
    night = (*NIGHT, "--metadata", "sites.csv", "--keep", 1)
    cli(*night)
    assert len(parsed) == len(set(parsed)) == 17
    parsed.clear()
    add_night(8)
    cli(*night)
    assert sorted(parsed) == ["labels/8.csv", "pool/8.csv"]
    assert summary(latest())["rows_labelled"] == 9
    assert ranking(latest()).id.tolist()[:2] in (["a4", "a5"], ["a5", "a4"])

    n_cached = len(os.listdir("nights/shards"))
    Path("labels/0.csv").unlink()
    cli(*night)
    assert len(os.listdir("nights/shards")) == n_cached - 1


def test_a_refused_job_writes_nothing(cli):
    add_night(0)
    cli(*NIGHT, "--id-column", "missing", status=2)
    assert not Path("nights").exists()


@pytest.mark.parametrize("id_column", [None, "none"])
def test_stored_hashes_are_those_of_the_ids_also_across_files(id_column):
    for number in range(3):
        add_night(number)
    pool = open_pool("pool", id=id_column)
    for rows in (np.arange(6), np.arange(1, 5), np.array([0, 3, 4])):
        for seed in (0, 1):
            assert pool.tie_keys(rows, seed).tolist() == tie_keys(pool.ids(rows), seed).tolist()
