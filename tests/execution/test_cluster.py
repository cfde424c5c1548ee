"""Clusters of two nodes, logical GPUs, and `ray job submit`."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import (
    ROOT,
    Command,
    assert_scores,
    by_row,
    distgini,
    eventually,
    free_port,
    gate,
    ranking,
    save_onnx,
    softmax,
    summary,
)

pytestmark = pytest.mark.slow


def is_right(digits, run="run"):
    return by_row(ranking(run)) == pytest.approx(1 - (digits.p**2).sum(axis=1), abs=1e-5)


@contextmanager
def cluster_of(*nodes):
    from ray.cluster_utils import Cluster

    cluster = Cluster()
    with (
        tempfile.TemporaryDirectory(prefix="dg-", dir="/tmp") as folder,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("RAY_TMPDIR", folder)
        try:
            yield cluster, [cluster.add_node(**node, include_dashboard=False) for node in nodes]
        finally:
            cluster.shutdown()


def test_two_nodes_must_see_the_files_and_have_what_is_asked_for(digits, gated):
    with cluster_of({"num_cpus": 1}, {"num_cpus": 1}) as (cluster, nodes):
        given = ("prioritize", *gated.model, "--address", cluster.address, "--shard-rows", 20)

        # Each process has its own working directory, so this path leads the driver and the nodes apart.
        Path("driver").mkdir()
        shutil.copy(digits.pool, "driver")
        for paths, problem in (
            (("--inputs", "/proc/self/cwd/pool.npz", "--out", "elsewhere"), "cannot read"),
            (
                ("--inputs", digits.pool, "--out", "/proc/self/cwd/elsewhere"),
                "does not see the output folder",
            ),
        ):
            with distgini(*given, *paths, cwd="driver") as refused:
                printed = refused.finish(2)
            assert all(f"({node.node_id[:12]}) {problem}" in printed for node in nodes)

        with distgini(
            *given, "--inputs", digits.pool, "--out", "run", "--gpus-per-worker", 1, "--wait", 2
        ) as waiting:
            assert "No worker got 1 GPU and 2 cores within 2 s" in waiting.finish(1)


def test_two_nodes_share_the_work_and_one_may_be_lost(digits, gated):
    with cluster_of({"num_cpus": 1}) as (cluster, [head]):
        given = ("prioritize", *gated.model, "--address", cluster.address, "--shard-rows", 20, "--workers", 2)
        with distgini(*given, "--inputs", digits.pool, "--out", "run") as running:
            # The second node joins late. An older Ray might else put the driver on it, and lose both.
            with gate(gated, "run", 1) as held:
                held(running, 1)
                second = cluster.add_node(num_cpus=1, include_dashboard=False)
                held(running, 2)
            # The actors go on in step, or the first to load its model could do all the work.
            for n_files in (7, 13, 19):
                with gate(gated, "run", n_files) as held:
                    held(running, 2)
            with gate(gated, "run", 25) as held:
                held(running, 2)
                cluster.remove_node(second, allow_graceful=False)
            running.finish()
    assert is_right(digits)
    nodes_that_worked = {worker["node"] for worker in summary()["devices"] if worker["rows"]}
    assert nodes_that_worked == {head.node_id, second.node_id}


def test_each_actor_gets_its_own_gpu_and_cores_to_feed_it(digits, gated):
    with cluster_of({"num_cpus": 4, "num_gpus": 2}) as (cluster, _):
        given = ("--inputs", digits.pool, "--out", "run", "--address", cluster.address, "--shard-rows", 100)
        with distgini("prioritize", *gated.model, *given, "--gpus-per-worker", 1) as running:
            with gate(gated, "run", 1) as held:
                held(running, 2)
            printed = running.finish()
    devices = summary()["devices"]
    assert "2 workers, each with 1 GPU and 2 cores" in printed
    assert sorted(worker["gpu"] for worker in devices) == ["0", "1"]
    assert ("framework cannot use" in printed) == any(worker["device"] == "CPU" for worker in devices)
    assert is_right(digits)


@pytest.mark.skipif(bool(shutil.which("nvidia-smi")), reason="needs a machine whose only GPUs are logical")
def test_a_gpu_that_cannot_be_used_is_found_by_the_doctor_and_passed_over_by_a_run(digits):
    with cluster_of({"num_cpus": 2, "num_gpus": 1}) as (cluster, _):
        with distgini("prioritize", *digits.given, "--out", "run", "--address", cluster.address) as running:
            printed = running.finish()
        with distgini("doctor", "--address", cluster.address, "--inputs", "absent", "--out", "run") as doctor:
            findings = doctor.finish(1)
    assert printed.index("runs on every core instead") < printed.index("2 workers, each with a core")
    assert is_right(digits)
    for name in ("TensorFlow", "PyTorch", "ONNX Runtime", "FAISS"):
        assert f"FAIL  {name}: Ray gave it a GPU, but it computes on the CPU" in findings
    assert all(
        part in findings
        for part in ("ok    versions", "absent is not there", "ok    output", "'.[gpu-torch]'")
    )


def test_screening_on_a_gpu_uses_half_precision_and_keeps_the_queue():
    import onnx

    random = np.random.default_rng(0)
    kernel, rows = np.float32(random.normal(size=(16, 5))), np.float32(random.normal(size=(3000, 16)))
    save_onnx("m.onnx", "g (float[N,16] x) => (float[N,5] p) { z = MatMul(x, kernel) p = Softmax(z) }")
    model = onnx.load("m.onnx")
    model.graph.initializer.append(onnx.numpy_helper.from_array(kernel, "kernel"))
    onnx.save(model, "m.onnx")
    np.save("x.npy", rows)
    given = ("--model", "m.onnx", "--inputs", "x.npy", "--out", "run", "--screen", "--budget", 20)
    with (
        cluster_of({"num_cpus": 2, "num_gpus": 1}) as (cluster, _),
        distgini("prioritize", *given, "--gpus-per-worker", 1, "--address", cluster.address) as running,
    ):
        running.finish()
    ranked, purity = ranking(), np.square(softmax(rows @ kernel)).sum(axis=1)
    assert summary()["screening"]["copy"] == "float16"
    assert ranked.exact[:20].all()
    assert ranked.exact.mean() < 0.5
    assert ranked.row[:20].tolist() == np.argsort(purity)[:20].tolist()


def test_a_version_that_is_not_embedded_still_joins_the_cluster_that_ray_address_names():
    save_onnx("m.onnx")
    np.save("x.npy", rows := np.eye(3, dtype=np.float32))
    no_version_is_known = "import distgini.execution.embedded as embedded; embedded.NEWEST_VERSION = (0, 0)"
    program = f"from distgini.cli import main; {no_version_is_known}; main()"
    arguments = ("prioritize", "--model", "m.onnx", "--inputs", "x.npy", "--out", "run")
    with cluster_of({"num_cpus": 1}) as (cluster, [node]):
        environment = os.environ | {"RAY_ADDRESS": cluster.address}
        with Command(sys.executable, "-c", program, *arguments, environment=environment) as running:
            running.finish()
    assert [worker["node"] for worker in summary()["devices"]] == [node.node_id]
    assert_scores(ranking(), softmax(rows))


def test_the_doctor_passes_a_sound_machine(digits):
    with distgini("doctor", *digits.given, "--out", "run") as doctor:
        assert "All is well on 1 node" in doctor.finish()
    assert not any(Path("run").iterdir())


def search_on_logical_gpus(address):
    from distgini.algorithms import neighbours
    from distgini.execution.resources import Request
    from distgini.execution.runner import RayRunner
    from distgini.storage.folder import Folder
    from distgini.storage.location import Location

    def where(number):
        time.sleep(0.2)
        return number, os.getpid(), os.environ["CUDA_VISIBLE_DEVICES"]

    neighbours.has_gpu_build = lambda: True
    with RayRunner(Folder(Location.parse("run"), "prioritize"), [], address, Request(gpus=1)) as runner:
        found = [one for _ in range(3) for one in runner.map(where, range(12), cost="search")]
    assert [number for number, _, _ in found] == [*range(12)] * 3
    assert sorted(gpu for _, gpu in {one[1:] for one in found}) == ["0", "1"]


def test_a_process_that_searches_keeps_its_one_gpu():
    path = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": path}
    with (
        cluster_of({"num_cpus": 2, "num_gpus": 2}) as (cluster, _),
        Command(sys.executable, __file__, cluster.address, environment=environment) as running,
    ):
        running.finish()


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    """`ray start --head` in the checkout. Yields its settings file, and a function that runs `ray job`."""
    folder, dashboard = tmp_path_factory.mktemp("head"), free_port()
    ports = ("port", "ray-client-server-port", "dashboard-agent-listen-port")
    options = [f"--{name}={free_port()}" for name in ports] + [f"--dashboard-port={dashboard}"]
    options += ["--min-worker-port=0", "--max-worker-port=0", "--num-cpus=2", "--disable-usage-stats"]
    environment = os.environ | {"DISTGINI_CONFIG": str(folder / "distgini.toml")}
    (folder / "distgini.toml").touch()

    def job(verb, *words, check=True):
        command = ["ray", "job", verb, f"--address=http://127.0.0.1:{dashboard}", *map(str, words)]
        ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
        assert not (check and ended.returncode), ended.stdout + ended.stderr
        return ended

    with tempfile.TemporaryDirectory(prefix="dg-", dir="/tmp", ignore_cleanup_errors=True) as scratch:
        start = ("ray", "start", "--head", "--block", f"--temp-dir={scratch}", *options)
        with Command(*start, environment=environment, cwd=ROOT, logs=folder) as running:
            eventually(lambda: "Ray runtime started" in running.log.read_text(), "the head")
            yield folder / "distgini.toml", job, running
            running.family()
            running.process.send_signal(signal.SIGTERM)


def test_a_job_with_a_working_directory_can_be_stopped_and_resumed(head, digits, gated, tmp_path):
    _, job, running = head
    entry = (
        "--working-dir",
        ".",
        "--",
        "python",
        "jobs/prioritize.py",
        *gated.model,
        "--inputs",
        digits.pool,
    )
    entry += ("--shard-rows", 100, "--workers", 1)
    with gate(gated, "run", 5) as held:
        job("submit", "--no-wait", "--submission-id=first", *entry, "--out", tmp_path / "run")
        [worker] = held(running)
        job("stop", "first")
        eventually(lambda: not psutil.pid_exists(worker), "the job's actor to end", 30)
    assert not Path("run/summary.json").exists()
    job("submit", *entry, "--out", tmp_path / "run")
    assert summary()["rows_reused"] in (300, 400)  # the fourth shard may start while the third is being saved
    assert is_right(digits)
    assert "would be lost" in job("submit", *entry, "--out", "relative", check=False).stdout


def test_a_bare_job_takes_its_settings_from_the_file(head, digits, tmp_path):
    settings, job, _ = head
    # Nothing here asks for Ray, and the work is short, but a job is meant for its cluster.
    settings.write_text(f"model = '{digits.model}'\ninputs = ['{digits.pool}']\nout = '{tmp_path}/run'")
    assert "Running on the Ray cluster" in job("submit", "jobs/prioritize.py").stdout
    assert is_right(digits)


def test_an_address_where_nothing_listens_fails_at_once(digits):
    address = f"127.0.0.1:{free_port()}"
    with distgini("prioritize", *digits.given, "--out", "run", "--address", address) as refused:
        assert address in refused.finish(1)


if __name__ == "__main__":
    search_on_logical_gpus(sys.argv[1])
