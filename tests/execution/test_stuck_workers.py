"""A frozen process must not hold up a run."""

import os
import signal
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from support import eventually

from distgini.core import console
from distgini.core.errors import RunError
from distgini.execution import cluster, patience, reducers
from distgini.execution.actor_pool import ActorPool
from distgini.execution.new_process import NewProcess
from distgini.execution.resources import Resources


def freezing_once(at):
    mark = Path("frozen").absolute()

    def square(number):
        if number == at and not mark.exists():
            mark.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGSTOP)
        time.sleep(0.05)
        return number**2

    return square


@pytest.fixture(scope="module", autouse=True)
def _ray():
    with cluster.connected(None, 2):
        yield


@pytest.mark.parametrize("at", [1, pytest.param(11, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_frozen_actors_work_is_done_by_another_and_it_is_replaced(at):
    pool = ActorPool(2, Resources(0, 60), None, devices := [])
    try:
        with console.collected_warnings() as warnings:
            results = list(pool.map(freezing_once(at), range(12)))
        assert sorted((index, result) for index, result, _ in results) == [(n, n * n) for n in range(12)]
        frozen = int(Path("frozen").read_text())
        assert [f"process id {frozen} was stuck" in warning for warning in warnings] == [True]
        eventually(lambda: not psutil.pid_exists(frozen), "the frozen worker to be killed", 30)
        eventually(lambda: list(pool.map(abs, range(4))) and len(devices) == 3, "its replacement", 60)
    finally:
        pool.shutdown()


@pytest.mark.slow
def test_a_long_shard_is_not_taken_for_a_stuck_worker():
    pool = ActorPool(2, Resources(0, 60), None, [])
    with console.collected_warnings() as warnings:
        assert list(pool.in_order(lambda seconds: time.sleep(seconds) or seconds, [0, 0, 0, 0, 5])) == [
            0
        ] * 4 + [5]
    pool.shutdown()
    assert not warnings


@pytest.mark.slow
def test_a_frozen_reducers_work_is_done_by_another(monkeypatch):
    monkeypatch.setattr(patience, "_SECONDS_UNMEASURED", 1)
    results = list(reducers.in_order(freezing_once(3), range(6), Resources(0, 60), 2, 1))
    assert results == [number**2 for number in range(6)]
    frozen = int(Path("frozen").read_text())
    eventually(lambda: not psutil.pid_exists(frozen), "the frozen copy to be cancelled", 60)


@pytest.fixture
def impatient(monkeypatch):
    """Shrink the fixed limits from minutes to fractions of a second."""
    for name in ("_LEAST_LOST_SECONDS", "_LOST_SECONDS_UNMEASURED", "_SECONDS_UNMEASURED"):
        monkeypatch.setattr(patience, name, 0.2)
    monkeypatch.setattr(patience, "_LOST_TIMES", 1)


class WholeMachine(Resources):
    """Leaves no core for a second copy of a task, as with one worker."""

    options = {"num_cpus": 2}  # noqa: RUF012


@pytest.mark.slow
def test_a_frozen_reducer_that_holds_the_only_core_is_ended_and_tried_again(monkeypatch):
    mark, limits = Path("frozen"), iter([0.1, 0.1])

    def overdue_twice(_):
        eventually(lambda: mark.exists() and mark.read_text(), "the task to freeze")
        return next(limits, 120)

    # At the first look it gets a second copy, which finds no core. At the second it is lost.
    lost_limits = iter([120, 0])
    monkeypatch.setattr(patience.Patience, "task_overdue_after", overdue_twice)
    monkeypatch.setattr(patience.Patience, "task_lost_after", lambda _: next(lost_limits))
    assert list(reducers.in_order(freezing_once(3), [3], WholeMachine(0, 60), 1, 1)) == [9]
    eventually(lambda: not psutil.pid_exists(int(mark.read_text())), "the frozen worker to be killed", 60)


@pytest.mark.slow
def test_a_reducer_that_computes_for_long_is_neither_doubled_nor_ended(monkeypatch):
    starts, looks = Path("starts").absolute(), Path("looks").absolute()
    looks.touch()

    def compute(_):
        with starts.open("a") as file:
            file.write("x")
        while len(looks.read_text()) < 2:
            sum(range(100_000))
        return "done"

    def overdue_at_once(_):
        eventually(starts.exists, "the task to start")
        looks.write_text(looks.read_text() + "x")
        return 0.1 if len(looks.read_text()) < 2 else 60

    monkeypatch.setattr(patience.Patience, "task_overdue_after", overdue_at_once)
    monkeypatch.setattr(patience.Patience, "task_lost_after", lambda _: 0)
    assert list(reducers.in_order(compute, [0], Resources(0, 60), 2, 1)) == ["done"]
    assert starts.read_text() == "x"


def shard_maker():
    """Return a function that notes its calls and sleeps. For 0 seconds it finds its shard in the cache."""
    calls = Path("calls").absolute()

    def make(seconds):
        with calls.open("a") as file:
            file.write(f"{seconds}\n")
        time.sleep(seconds)
        return SimpleNamespace(was_inferred=seconds > 0)

    return make


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quick_seconds", "wait", "unmeasured"), [(0, 0, 60), (0.001, 60, 0)], ids=["reused", "within --wait"]
)
@pytest.mark.usefixtures("impatient")
def test_quick_shards_do_not_get_a_slow_one_killed(quick_seconds, wait, unmeasured, monkeypatch):
    monkeypatch.setattr(patience, "_LOST_SECONDS_UNMEASURED", unmeasured)
    monkeypatch.setattr(patience, "_LEAST_SECONDS", 0.1)
    pool = ActorPool(1, Resources(0, 60), None, devices := [])
    pool._patience = patience.Patience(wait)  # the wait for a core stays long
    try:
        assert len(list(pool.map(shard_maker(), [quick_seconds] * 60 + [2]))) == 61
    finally:
        pool.shutdown()
    assert Path("calls").read_text().split().count("2") == len(devices) == 1


@pytest.mark.slow
@pytest.mark.usefixtures("impatient")
def test_a_lone_worker_that_never_answers_gets_twice_as_long_each_time():
    pool = ActorPool(1, Resources(0, 60), None, devices := [])
    pool._patience = patience.Patience(0.25)
    try:
        with pytest.raises(RunError, match=r"after 4 attempts.*raise --wait"):
            list(pool.map(time.sleep, [600]))
    finally:
        pool.shutdown()
    assert len(devices) == 4
    assert pool._patience.lost_after() == 0.25 * 2**4


def test_a_new_process_that_crashes_or_hangs_is_reported():
    with NewProcess(partial(print, "noise")) as process:
        assert process.result(60) is None
    with NewProcess(partial(os._exit, 7)) as process, pytest.raises(ChildProcessError, match="ended with 7"):
        process.result(60)
    with NewProcess(signal.pause) as process, pytest.raises(ChildProcessError, match="did not answer"):
        process.result(0.5)


@pytest.mark.slow
def test_a_single_call_on_ray_runs_beside_other_work_and_then_frees_its_core():
    signal_file = Path("meanwhile").absolute()

    def wait_for_the_other_work():
        while not signal_file.exists():
            time.sleep(0.05)
        return "done"

    def meanwhile():
        signal_file.touch()
        reducers.wait_for_resources(WholeMachine(0, 60))

    assert reducers.in_new_process(wait_for_the_other_work, Resources(0, 60), 60, meanwhile) == "done"
    with pytest.raises(ChildProcessError, match="no answer"):
        reducers.in_new_process(signal.pause, Resources(0, 60), 0.5)
    reducers.wait_for_resources(WholeMachine(0, 60))
