"""What clusters do to a run, with real processes. It must end as if undisturbed, or say why not."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import Command, distgini, eventually, gate, midway, ranking, run_in_process, summary

SLOW = pytest.mark.slow
# The commands share one mechanism, so `make test` meets each fault with the first alone.
COMMANDS = ["prioritize", pytest.param("attack", marks=SLOW), pytest.param("retrain", marks=SLOW)]
# With this many files in shards/, a command is in the middle of its own work. The pool makes six.
MIDWAY = {"prioritize": 4, "attack": 8, "retrain": 8}


@pytest.fixture(scope="module")
def arguments(digits, gated):
    own = {
        "prioritize": [],
        "attack": ["--attack", "fgsm"],
        "retrain": [
            "--train",
            digits.train,
            "--method",
            "deepgini",
            "--prefix",
            5,
            "--prefix",
            50,
            "--epochs",
            1,
        ],
    }

    def words(command, inputs=digits.pool, out="run"):
        shared = ["--inputs", inputs, "--out", out, "--shard-rows", 200, "--workers", 1]
        return [command, *gated.model, *shared, *own[command]]

    return words


def result(command, run="run"):
    if command == "prioritize":
        return ranking(run).to_dict()
    if command == "attack":
        return {file.name: file.read_bytes() for file in Path(run).glob("*.parquet")}
    return pd.read_csv(Path(run, "retraining.csv")).drop(columns="seconds").to_dict()


@pytest.fixture(scope="module")
def undisturbed(arguments, tmp_path_factory, ray_running):

    runs = {}

    def run(command):
        if command not in runs:
            runs[command] = tmp_path_factory.mktemp(command)
            run_in_process(*arguments(command, out=runs[command]), standalone_mode=False)
        return runs[command]

    return run


@pytest.mark.parametrize("command", COMMANDS)
def test_a_killed_worker_is_replaced(command, arguments, undisturbed, gated, cli):
    expected = result(command, undisturbed(command))
    with midway(gated, "run", MIDWAY[command], lambda worker: os.kill(worker, signal.SIGKILL)):
        cli(*arguments(command))
    assert result(command) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "sign"),
    [("prioritize", signal.SIGINT), ("attack", signal.SIGKILL), ("retrain", signal.SIGINT)],
)
def test_a_driver_holds_its_folder_and_once_stopped_leaves_nothing_and_resumes(
    command, sign, arguments, undisturbed, gated, cli
):
    expected = result(command, undisturbed(command))
    with gate(gated, "run", MIDWAY[command]) as held, distgini(*arguments(command)) as running:
        held(running)
        assert len(running.family()) > 3
        assert f"in use by another run (process {running.process.pid}" in cli(*arguments(command), status=2)
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if sign == signal.SIGINT else os.kill)(running.process.pid, sign)
        printed = running.finish(-sign if sign == signal.SIGKILL else 130)
        assert sign == signal.SIGKILL or "resumes" in printed
        eventually(lambda: not running.family(), "Ray's processes to end", 60)
    assert not Path("run/summary.json").exists()
    cli(*arguments(command))
    assert result(command) == expected
    assert summary()[
        {"prioritize": "rows_reused", "attack": "attempts_reused", "retrain": "trials_reused"}[command]
    ]


@pytest.mark.slow
def test_a_driver_killed_while_it_publishes_leaves_no_summary_over_a_mixture(cli):
    np.save("p.npy", np.eye(3))
    given = ["prioritize", "--probabilities", "p.npy", "--out", "run"]
    dying = """
import os, sys
from distgini.cli import main
left = [int(sys.argv.pop())]
def count(event, details):
    left[0] -= event == "os.rename"
    if not left[0]:
        os._exit(9)
sys.addaudithook(count)
main()
"""
    for renames in range(1, 30):
        cli(*given, "--method", "margin")
        if not subprocess.run([sys.executable, "-c", dying, *given, str(renames)]).returncode:
            break
        if Path("run/summary.json").exists():
            assert [file.stem for file in Path("run/rankings").iterdir()] == list(summary()["methods"])
    assert 5 < renames < 29


@pytest.mark.slow
@pytest.mark.parametrize("command", ["attack", "retrain"])
def test_damaged_results_are_made_again(command, arguments, undisturbed, cli):
    shutil.copytree(undisturbed(command), "run")
    files = Path("run").glob("*.parquet") if command == "attack" else Path("run/shards").iterdir()
    largest = max(files, key=lambda file: file.stat().st_size)  # of a sweep, the best model
    os.truncate(largest, 1000)
    cli(*arguments(command))
    assert largest.stat().st_size > 1000
    assert result(command) == result(command, undisturbed(command))


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.usefixtures("ray_running")
def test_an_input_that_changes_in_mid_run_is_an_error(command, arguments, gated, digits, cli):
    shutil.copy(digits.pool, "pool.npz")
    with midway(
        gated, "run", MIDWAY[command], lambda _: np.savez("pool.npz", x=digits.x[::-1], y=digits.y[::-1])
    ):
        assert "pool.npz changed during the run" in cli(*arguments(command, "pool.npz"), status=1)
    assert not Path("run/summary.json").exists()


@pytest.mark.parametrize("forged", [False, True])
@pytest.mark.usefixtures("ray_running")
@pytest.mark.slow
def test_a_change_of_owner_passes_but_a_forged_time_stamp_does_not(forged, arguments, gated, digits, cli):
    np.save("x.npy", digits.x)
    before = os.stat("x.npy")

    def touch(_):
        os.chown("x.npy", os.getuid(), os.getgid())
        if forged:
            with open("x.npy", "r+b") as file:
                np.save(file, 255 - digits.x)
            os.utime("x.npy", ns=(before.st_atime_ns, before.st_mtime_ns))

    with midway(gated, "run", MIDWAY["prioritize"], touch):
        printed = cli(*arguments("prioritize", "x.npy"), status=int(forged))
    assert ("changed during the run" in printed) == forged


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
@pytest.mark.parametrize(
    ("command", "message"),
    # Several shards are under way when the gate shuts, and any of them may be the first to fail.
    [("prioritize", r"pool\.npz, rows \d+ to \d+ after 4 attempts"), ("retrain", "trials failed 4 times")],
)
def test_work_that_keeps_failing_ends_the_run_with_the_first_error(command, message, arguments, gated, cli):
    with gate(gated, "run", MIDWAY[command] + (command == "retrain"), fail=True):
        printed = cli(*arguments(command), status=1)
    assert re.search(message, printed), printed
    assert "the gate is shut" in printed


def _can_mount():
    return (
        shutil.which("unshare")
        and not subprocess.run(["unshare", "-rm", "mount", "-t", "tmpfs", "x", "/mnt"]).returncode
    )


@pytest.mark.slow
@pytest.mark.skipif(not _can_mount(), reason="needs a mount namespace for a small disk")
@pytest.mark.parametrize("command", COMMANDS)
def test_a_full_or_read_only_disk_fails_with_the_cause_and_spares_earlier_results(
    command, arguments, undisturbed
):
    script = """
mkdir disk && mount -t tmpfs -o size=4m disk disk && cp -r "$0" disk/run
head -c 4m /dev/zero > disk/filler 2> /dev/null
[ "$4" != prioritize ] || truncate -s -24k disk/filler  # room to start, so that a worker meets the end
"$@"; echo "full: $?"
mount -o remount,ro disk
"$@"; echo "read-only: $?"
diff -r -x '.*' -x shards "$0" disk/run
"""
    words = [sys.executable, "-m", "distgini", *arguments(command, out="disk/run"), "--scale", 0.9]
    with Command("unshare", "-rm", "sh", "-c", script, undisturbed(command), *words) as running:
        printed = running.finish()
    for expected in ("No space left on device", "full: 1", "Read-only file system", "read-only: 1"):
        assert expected in printed


@pytest.mark.usefixtures("ray_running")
@pytest.mark.slow
def test_killed_reducers_and_shards_of_cam_are_replaced():
    from distgini.algorithms import greedy
    from distgini.execution import reducers
    from distgini.execution.resources import Resources

    def die_once(mark):
        if not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    def square(number, mark=Path("reducer").absolute()):  # noqa: B008
        if number == 3:
            die_once(mark)
        return number**2

    assert list(reducers.in_order(square, range(6), Resources(0, 60), 4, 1)) == [0, 1, 4, 9, 16, 25]

    def mortal(factory, mark=Path("shard").absolute()):  # noqa: B008
        def build():
            shard = factory()

            def answer(request, *arguments):
                if request == "offer" and arguments[0].any():
                    die_once(mark)
                return shard(request, *arguments)

            return answer

        return build

    class Runner:
        workers = 2

        def start_actors(self, factories):
            return reducers.actors_for(list(map(mortal, factories)))

    random, space = np.random.default_rng(0), greedy.CoverageSpace(20 * 50, 50)
    profiles = random.integers(0, 50, (200, 20), np.uint16)
    ties = random.integers(0, 2**64, 200, np.uint64)
    slices = [greedy.Slice(profiles[rows].copy, ties[rows]) for rows in np.split(np.arange(200), 2)]
    assert (
        greedy.sharded(slices, space, Runner(), 20).gains.tolist()
        == greedy.lazy(profiles, space, ties).gains.tolist()
    )
    assert Path("reducer").exists()
    assert Path("shard").exists()
