"""Oversized and damaged input is refused quickly and clearly, under caps on memory and processor time."""

import gzip
import io
import json
import os
import random
import resource
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from formats import WRITERS, X, png
from support import ROOT

from distgini import InputError
from distgini.data.dataset import Dataset
from distgini.data.discover import discover_one
from distgini.inference.batching import Batcher
from distgini.labels.files import read_label_file
from distgini.labels.truth import labels_in_dataset
from distgini.models import backends
from distgini.options.settings_file import read as read_settings
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel


def capped(*arguments, **environment):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    return subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | environment,
        preexec_fn=cap,
        capture_output=True,
        text=True,
    )


def npy_header(shape):
    content = io.BytesIO()
    np.lib.format.write_array_header_1_0(content, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return content.getvalue()


def zipped(name, content, claimed):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr(name, content)
        archive.getinfo(name).file_size = claimed
    return packed.getvalue()


OVERSIZED = {
    "rows.npy": (npy_header((10**12, 10)), "needs 40,000,000,000,128 bytes"),
    "header.npy": (b"\x93NUMPY\x02\x00\xff\xff\xff\x7f{", "bytes of header is past the limit"),
    "classes.npy": (npy_header((1, 100_001)) + bytes(400_004), "classes is past the limit"),
    "idx.gz": (gzip.compress(b"\0\0\x08\x02" + b"\x7f\xff\xff\xff" * 2), "more than the file can hold"),
    "unpacked.npz": (zipped("x.npy", npy_header((10**9, 10)), 2**40), "more than the file can hold"),
    "unpacked.xlsx": (zipped("xl/sheet.xml", "", 2**40), "unpacked bytes is past the limit"),
    "memo.pkl": (b"\x80\x02]r\xff\xff\xff\x7f.", "out of range"),
}


# It runs each of the commands that it is given as JSON, and prints their exit statuses and messages.
RUN_COMMANDS = """
import contextlib, io, json, sys
from distgini.cli import main

endings = {}
for name, arguments in json.loads(sys.argv[1]).items():
    sys.argv[1:] = arguments
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        try:
            main()
        except SystemExit as ended:
            endings[name] = ended.code, printed.getvalue()
print(json.dumps(endings))
"""


@pytest.fixture(scope="module")
def endings(tmp_path_factory):
    """The exit status and the message of each oversized run. They share a process, to share its imports."""
    folder = tmp_path_factory.mktemp("oversized")
    run = ["prioritize", "--out", str(folder / "run"), "--probabilities"]
    commands = {"sections": [*run, "p", "--method", "kmnc-1e12-cam"]}
    for name, (content, _) in OVERSIZED.items():
        (folder / name).write_bytes(content)
        commands[name] = [*run, str(folder / name)]
    ended = capped("-c", RUN_COMMANDS, json.dumps(commands))
    assert (ended.returncode, ended.stderr) == (0, "")
    return json.loads(ended.stdout)


@pytest.mark.parametrize("name", OVERSIZED)
def test_oversized_files(name, endings):
    status, message = endings[name]
    assert (status, message.count("\n")) == (2, 1), message
    assert OVERSIZED[name][1] in message


def test_too_many_sections(endings):
    status, message = endings["sections"]
    assert status == 2
    assert "sections is past the limit" in message


@pytest.mark.parametrize("side", [11_000, 60_000])
def test_too_many_pixels(side):
    content = bytearray(png(X[0]))
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    Path("huge.png").write_bytes(content)
    program = "from distgini.data import images; images.decode_image(open('huge.png', 'rb').read())"
    assert "past the limit of 100,000,000" in capped("-c", program).stderr


def _read_pool(path):
    pool = Dataset([path], content="outputs" if path.endswith((".csv", ".jsonl", ".txt")) else "inputs")
    for _, chunk in pool.chunks(100):
        rows = chunk.read()
        if rows.dtype == object:
            list(Batcher((32, 32, 3), 8).batches(rows))
    labels_in_dataset(pool, SingleLabel(Classes(10)))


def _text(content):
    return lambda path: Path(path).write_text(content)


_TASK = {
    "data": {"distgini_id": "a"},
    "annotations": [{"result": [{"type": "choices", "value": {"choices": ["1"]}}]}],
}
_OUR_PARSERS = (
    "xy.npz",
    "svhn.mat",
    "packed.mat",
    "t-images-idx4-ubyte",
    "t-images-idx4-ubyte.gz",
    "test_batch",
)
FUZZED = {name: (WRITERS[name], _read_pool) for name in (*_OUR_PARSERS, "test_batch.bin")} | {
    "x.npy": (lambda path: np.save(path, X), _read_pool),
    "p.csv": (_text('Title\nid;a;b;label\n"x;1";0,5;0,5;1\ny;0,1;0,9;0\n'), _read_pool),
    "r.txt": (_text('"a" "b"\n"1" 0.5 0.5\n"2" 0.1 0.9\n'), _read_pool),
    "list.csv": (_text('id,p,n\na,"[0.5, 0.5]","1,000"\nb,[0.1 0.9],2\n'), _read_pool),
    "p.jsonl": (
        _text('{"id": "a", "p": [0.5, 0.5], "label": 1}\n{"id": "b", "p": [0.1, 0.9]}\n'),
        _read_pool,
    ),
    "labels.csv": (
        _text(",id,label\n0,a,1\n1,b,2\n"),
        lambda path: read_label_file(discover_one(path), False),
    ),
    "export.json": (_text(json.dumps([_TASK])), lambda path: read_label_file(discover_one(path), False)),
    "s.toml": (
        _text('out = "a"\nmethod = ["b"]\n'),
        lambda path: read_settings(path, lambda: ["out", "method"]),
    ),
    "m.keras": (
        lambda path: Path(path).write_bytes(zipped("config.json", '{"batch_shape": [null, 8]}', 26)),
        lambda path: backends.inspect(path, None, False),
    ),
}


def fuzz(name, rounds=250):
    """Each damaged copy is either read or refused. Any other exception ends the process."""
    write, read = FUZZED[name]
    write(name)
    whole, chance, refused = Path(name).read_bytes(), random.Random(name), 0
    read(name)
    for _ in range(rounds):
        content = bytearray(whole)
        for _ in range(chance.randint(1, 4)):
            near_end = chance.randrange(min(len(content), 260))
            place = chance.choice([near_end, near_end, len(content) - 1 - near_end])
            content[place] = chance.choice([0, 255, 127, ord(","), ord('"'), chance.randrange(256)])
        Path(name).write_bytes(
            content[: chance.randrange(len(content))] if chance.random() < 0.2 else content
        )
        try:
            read(name)
        except InputError:
            refused += 1
    assert refused, f"no damaged copy of {name} was noticed"


@pytest.mark.slow
def test_fuzzed_files_are_read_or_refused():
    ended = capped(__file__, PYTHONPATH=str(ROOT / "tests"))
    assert ended.returncode == 0, ended.stderr[-3000:]


if __name__ == "__main__":
    for fuzzed in sys.argv[2:] or FUZZED:  # test_limits.py ROUNDS [NAME…] goes on for longer
        fuzz(fuzzed, *map(int, sys.argv[1:2]))
