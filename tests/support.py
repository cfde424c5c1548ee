"""What several test modules need: reading results, and real processes."""

import json
import os
import re
import socket
import subprocess
import sys
import tarfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import requests
import typer

from distgini import cli

ROOT = Path(__file__).parent.parent
GATE_CODE = ROOT / "tests/gate.py"


def summary(run="run"):
    return json.loads(Path(run, "summary.json").read_text())


def latest(workspace="nights"):
    return Path(workspace, json.loads(Path(workspace, "latest.json").read_text())["run"])


def classifier(n_rows, skill=2.2, n_classes=4, seed=0):
    """Return a calibrated classifier's outputs, and the truth."""
    rng = np.random.default_rng(seed)
    truth = rng.integers(0, n_classes, n_rows)
    return softmax(skill * (skill * np.eye(n_classes)[truth] + rng.normal(size=(n_rows, n_classes)))), truth


def save_onnx(path, graph="g (float[N,3] x) => (float[N,3] p) { p = Softmax(x) }"):
    import onnx

    onnx.save(onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["": 17]> {graph}'), path)


def labels_in_use(run="run"):
    """Return the class index of each labelled row of a run, by its pool index."""
    if not (file := Path(run, ".distgini-labelled.parquet")).exists():
        return {}
    table = pd.read_parquet(file)
    return dict(zip(table.row.tolist(), table.label.tolist(), strict=True))


class PageClient:
    """The labelling server's real application in this process, which starts in a fraction of the time."""

    def __init__(self, run="run", inputs=(), random_share=None):
        from distgini.labelling.server import application
        from distgini.options.stored_run import LabelOptions
        from distgini.workflows.label import open_session

        options = LabelOptions.from_values({"run": run, "inputs": inputs, "random_share": random_share})
        self._session = open_session(options)
        self._client = application(self._session, "token", False, {}).test_client()

    def call(self, name, tab="one", status=200, **body):
        answer = self._client.post(f"/api/{name}", json={"tab": tab} | body, headers={"X-Token": "token"})
        assert answer.status_code == status, answer.text
        return answer.json

    @property
    def status(self):
        return self.call("status")["status"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._session.close()


def journal_lines(folder="run"):
    return [json.loads(line) for line in Path(folder, "labels/journal.jsonl").read_text().splitlines()[1:]]


def unpack(archive_name):
    """Extract what an earlier release stored. Those archives must never be made again."""
    with tarfile.open(ROOT / "tests" / archive_name) as archive:
        archive.extractall(filter="data")


def run_in_process(*arguments, **options):
    words = list(map(str, arguments))
    cli.app_for(words)(words, prog_name="distgini", **options)


def click_command(name):
    return typer.main.get_command(cli.app_for([name])).commands[name]


def ranking(run="run", method="deepgini"):
    return pd.read_parquet(Path(run, f"rankings/{method}.parquet"))


def softmax(logits):
    exponentials = np.exp(logits - logits.max(axis=1, keepdims=True))
    return exponentials / exponentials.sum(axis=1, keepdims=True)


def by_row(ranked, column="score"):
    return ranked.sort_values("row")[column].to_numpy()


def assert_scores(ranked, probabilities, tolerance=1e-4):
    """Check that a DeepGini ranking has the scores and the predictions of these probabilities."""
    np.testing.assert_allclose(by_row(ranked), 1 - np.square(probabilities).sum(axis=1), atol=tolerance)
    np.testing.assert_array_equal(by_row(ranked, "predicted"), probabilities.argmax(axis=1))


def options(name, values):
    return [word for value in values for word in (name, value)]


def eventually(condition, what, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Command:
    """A process, with a mark in its environment by which all that it starts can be found."""

    def __init__(self, *words, environment=None, **others):
        self.mark = uuid.uuid4().hex
        self.log = Path(others.pop("logs", "."), f".{self.mark}.log").absolute()
        self._seen = set()
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                list(map(str, words)),
                env=(environment or os.environ) | {"DISTGINI_TEST_MARK": self.mark},
                stdout=log,
                stderr=log,
                start_new_session=True,
                **others,
            )

    def family(self):
        """Ray's workers overwrite their environment with their title, so descendants are remembered too."""
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("DISTGINI_TEST_MARK") == self.mark:
                    self._seen |= {process, *process.children(recursive=True)}
        alive = []
        for process in self._seen:
            with suppress(psutil.Error):
                alive += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
        return alive

    def finish(self, status=0):
        self.process.wait(400)
        printed = self.log.read_text()
        assert self.process.returncode == status, printed
        assert "Traceback" not in printed
        return printed

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.family():
            with suppress(psutil.Error):
                process.kill()
        self.process.wait()


def distgini(*arguments, **others):
    return Command(sys.executable, "-m", "distgini", *arguments, **others)


@contextmanager
def gate(gated, run, files, fail=False):
    """Hold every worker once the run has `files` shards. Yields a function that waits for the ids of some."""
    for old in gated.folder.glob("held-*"):
        old.unlink()
    order = gated.folder / "order.json"
    order.write_text(
        json.dumps({"folder": str(Path(run, "shards").absolute()), "files": files, "fail": fail})
    )

    def held(command=None, count=1):
        def pids():
            assert command is None or command.process.poll() is None, command.log.read_text()
            found = [int(file.name[5:]) for file in gated.folder.glob("held-*")]
            return found if len(found) >= count else None

        return eventually(pids, "a worker to reach the gate")

    try:
        yield held
    finally:
        order.unlink(missing_ok=True)


@contextmanager
def midway(gated, run, files, interfere):
    """For a command in this process: call `interfere` with a held worker's id, then let the workers go on."""

    def act():
        try:
            interfere(held()[0])
        finally:
            (gated.folder / "order.json").unlink()

    with gate(gated, run, files) as held, ThreadPoolExecutor() as thread:
        acted = thread.submit(act)
        yield
        acted.result()


@contextmanager
def serving(*more, run="run"):
    with distgini("label", "--run", run, "--no-browser", *more) as server:

        def address():
            assert server.process.poll() is None, server.log.read_text()
            return re.search(r"(http://127\.0\.0\.1:\d+)/\?token=(\S+)\n", server.log.read_text())

        server.root, server.token = eventually(address, "the address").groups()
        server.url = f"{server.root}/?token={server.token}"

        def call(name, tab="one", status=200, headers=None, **body):
            headers = {"X-Token": server.token} | (headers or {})
            answer = requests.post(f"{server.root}/api/{name}", json={"tab": tab} | body, headers=headers)
            assert answer.status_code == status, answer.text
            return answer.json() if status != 413 else None

        server.call = call
        yield server


def label(server, truth, count, tab="one", **more):
    rows = server.call("next", tab, count=count, **more)["rows"]
    server.call("labels", tab, labels=[{"row": row, "label": int(truth[row])} for row in rows])
    return rows
