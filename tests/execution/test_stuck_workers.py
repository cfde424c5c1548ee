"""A frozen process must not hold up a run."""

import os
import signal
import time
from functools import partial
from pathlib import Path

import psutil
import pytest
from support import eventually

from distgini.core import console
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
    os.kill(int(Path("frozen").read_text()), signal.SIGKILL)
    assert results == [number**2 for number in range(6)]


def test_a_new_process_that_crashes_or_hangs_is_reported():
    with NewProcess(partial(print, "noise")) as process:
        assert process.result(60) is None
    with NewProcess(partial(os._exit, 7)) as process, pytest.raises(ChildProcessError, match="ended with 7"):
        process.result(60)
    with NewProcess(signal.pause) as process, pytest.raises(ChildProcessError, match="did not answer"):
        process.result(0.5)
