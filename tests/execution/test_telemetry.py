"""ONNX Runtime's telemetry is off in every process of a run, unless the user has chosen otherwise."""

import os
import subprocess
import sys

import pytest
from support import ROOT

NAME = "ORT_DISABLE_TELEMETRY"


# None of these programs imports ONNX Runtime, so a failure of the test sends nothing either.
def output_of(program, **variables):
    environment = {name: value for name, value in os.environ.items() if name != NAME} | variables
    ended = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout.split()


@pytest.mark.parametrize(("variables", "expected"), [({}, "1"), ({NAME: "0"}, "0")])
def test_the_package_sets_the_variable_before_onnx_runtime_unless_the_user_has(variables, expected):
    program = f"import os, sys, distgini; print(os.environ['{NAME}'], 'onnxruntime' in sys.modules)"
    assert output_of(program, **variables) == [expected, "False"]


IN_EVERY_KIND_OF_WORKER = f"""
import os
from functools import partial
from distgini.execution import cluster
from distgini.execution.new_process import NewProcess
from distgini.execution.resources import Resources

del os.environ["{NAME}"]  # so that no process inherits it, as on a cluster that others have started
read = partial(os.getenv, "{NAME}")
with cluster.connected(None, 1, needs_runtime_envs=False), NewProcess(read) as child:
    from distgini.execution import actor_pool, reducers

    core = Resources(0, 120)
    print(child.result(120), reducers.in_new_process(read, core, 120))
    pool = actor_pool.ActorPool(1, core, None, [])
    print(*pool.in_order(read, ["unset"]))
    pool.shutdown()
    print(*reducers.in_order(read, ["unset"], core, 1, 1))
"""


@pytest.mark.slow
def test_workers_and_children_set_it_themselves_before_they_are_given_any_work():
    assert output_of(IN_EVERY_KIND_OF_WORKER) == ["1"] * 4


def test_the_image_sets_it_for_any_program():
    lines = (ROOT / "cluster/Dockerfile").read_text().splitlines()
    assert any(line.startswith("ENV ") and f"{NAME}=1" in line.split() for line in lines)
