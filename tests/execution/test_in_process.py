"""Work in this process: when it leaves for Ray, and in what it is like a Ray worker."""

import os
import sys
import threading
import warnings
from types import SimpleNamespace

import pytest

from distgini import InputError, RunError
from distgini.execution import in_process
from distgini.execution.in_process import InProcessWorker


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only when a test adds to its `now`."""
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(in_process, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    return clock


@pytest.mark.parametrize(
    ("durations", "n_untimed", "can_move", "n_here"),
    [
        ([2] * 10, 0, True, 10),  # 18 s are left after the first
        ([2] * 20, 0, True, 1),
        ([2] * 20, 0, False, 20),
        ([60, 60], 0, True, 2),  # one item cannot be shared
        ([20] + [1] * 19, 1, True, 20),  # only loading the model was slow
        ([0.5] + [0.01] * 99, 0, True, 100),  # a hiccup
    ],
)
def test_work_stops_early_only_if_much_is_left(clock, durations, n_untimed, can_move, n_here):
    n_done = 0
    for seconds in in_process.while_short(durations, lambda: can_move, n_untimed):
        clock.now += seconds
        n_done += 1
    assert n_done == n_here


def worker(threads=1, can_move=False):
    def start_actors():
        pytest.fail("Ray was started")

    return InProcessWorker(in_process.device_here(), lambda: can_move, start_actors, threads)


def test_a_model_gets_the_settings_of_a_worker_and_its_chatter_is_hidden(monkeypatch, capfd, recwarn):
    def model(_):
        print("chatter")
        os.write(2, b"chatter")
        warnings.warn("chatter", stacklevel=1)
        return os.environ["OMP_NUM_THREADS"], os.environ["CUDA_VISIBLE_DEVICES"], os.getcwd() in sys.path

    monkeypatch.delenv("OMP_NUM_THREADS")
    before = dict(os.environ), list(sys.path)
    [(_, settings, _)] = worker().map(model, [0])
    assert settings == ("1", "", True)
    assert (dict(os.environ), sys.path) == before
    assert (*capfd.readouterr(), len(recwarn)) == ("", "", 0)


def test_threads_run_items_at_once_and_the_results_keep_their_order():
    both = threading.Barrier(2, timeout=60)

    def model(number):
        both.wait()
        return -number

    results = [(index, result) for index, result, _ in worker(threads=2).map(model, range(6))]
    assert results == [(number, -number) for number in range(6)]


@pytest.mark.parametrize("threads", [1, 2])
def test_a_refusal_is_final_and_without_ray_any_other_error_ends_the_run(threads):
    def fail(error):
        raise error

    with pytest.raises(InputError, match="wrong shape"):
        list(worker(threads, can_move=True).map(fail, [InputError("wrong shape")]))
    with pytest.raises(RunError, match="The model failed: ValueError: no"):
        list(worker(threads).map(fail, [ValueError("no")]))
