"""No copy of a model outlives the process that made it."""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from support import distgini, eventually, save_onnx

HOLDS_A_FOLDER = """
import runpy, sys
with runpy.run_path(sys.argv[1])["temporary_folder"]() as folder:
    (folder / "weights").write_text("private")
    print(folder, flush=True)
    sys.stdin.read()
"""


def test_the_folder_lasts_as_long_as_its_process_and_goes_when_its_group_is_killed():
    from distgini.models import temporary_folder

    Path("a $name's space").mkdir()
    with subprocess.Popen(
        [sys.executable, "-c", HOLDS_A_FOLDER, temporary_folder.__file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": os.path.abspath("a $name's space")},
        start_new_session=True,
    ) as process:
        folder = Path(process.stdout.readline().strip())
        assert (folder / "weights").read_text() == "private"
        os.killpg(process.pid, signal.SIGKILL)
    eventually(lambda: not folder.exists(), "the folder to go", 30)
    assert folder.parent.exists()


@pytest.mark.slow
def test_the_workers_of_a_run_leave_no_copy_of_an_onnx_model():
    save_onnx("m.onnx")
    np.save("x.npy", np.eye(3, dtype=np.float32))
    given = ("--model", "m.onnx", "--inputs", "x.npy", "--out", "run", "--workers", 2, "--shard-rows", 1)
    with (
        tempfile.TemporaryDirectory() as folder,
        distgini("prioritize", *given, environment=os.environ | {"TMPDIR": folder}) as running,
    ):
        assert "Running on an embedded Ray" in running.finish()
        eventually(lambda: not any(".model.onnx" in names for *_, names in os.walk(folder)), "no copy", 30)
