"""Kill a worker or the whole run at 50 random moments, and freeze a worker at 10 more.

The rankings must equal the undisturbed ones. `chaos.py KILLS FREEZES SEED` chooses other numbers and moments.
"""

import contextlib
import random
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import pandas as pd
import psutil
from subjects import SVHN, WORK, conclude, distgini, measure, shifted_svhn, show

KILLS, FREEZES, SEED = map(int, sys.argv[1:] or (50, 10, 0))
METHODS = ("deepgini", "kmnc-1000-cam", "dsa")
run, chance, victims = WORK / f"chaos-{SEED}", random.Random(SEED), Counter()
command = distgini("prioritize", "--model", SVHN.model, "--train", SVHN.train, "--out", run)
command += ["--workers=2", "--cam-memory=1"]  # so that this short job has actors, and shares of CAM, to kill
command += [f"--inputs={shifted_svhn(number)}" for number in range(2)]
command += [f"--method={name}" for name in METHODS]


def rankings():
    return [pd.read_parquet(run / f"rankings/{method}.parquet") for method in METHODS]


def title(process):
    with contextlib.suppress(psutil.Error):
        return "".join(process.cmdline()[:1]).partition(".")[0].strip()
    return ""


def strike(driver, whole_run, freezes=False):
    """Kill the driver, or else kill or freeze the next worker that is at work. Returns who it was."""
    kinds = ("ray::ModelWorker",) if freezes else ("ray::ModelWorker", "ray::reducer", "ray::CoverageShard")
    while driver.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            family = driver.children(recursive=True)
            busy = [one for one in family if title(one) in kinds]
            if whole_run:
                driver.kill()
                driver.wait()
                assert not psutil.wait_procs(family, 60)[1], "processes outlived their driver"
                return "the driver"
            if busy:
                name = title(target := chance.choice(busy))
                target.send_signal(signal.SIGSTOP if freezes else signal.SIGKILL)
                return name
        time.sleep(0.01)
    return None


shutil.rmtree(run, ignore_errors=True)
seconds, expected, trials, same = measure(command).seconds, rankings(), 0, 0
while victims.total() < KILLS:
    shutil.rmtree(run)
    whole_run = victims.total() % 2 == 0
    driver = psutil.Popen(command, stderr=subprocess.DEVNULL)
    time.sleep(chance.uniform(0, seconds))
    target = strike(driver, whole_run)
    if target == "the driver":
        measure(command)
    else:
        assert driver.wait() == 0, f"the run failed after {target} was killed"
    victims.update([target] if target else [])  # a run that ended first counts as no kill
    trials += 1
    same += all(ours.equals(theirs) for ours, theirs in zip(rankings(), expected, strict=True))
    print(f"{trials}: killed {target}; {same} runs have the same rankings", flush=True)
frozen_ratios = []
while len(frozen_ratios) < FREEZES:
    shutil.rmtree(run)
    start_time, driver = time.perf_counter(), psutil.Popen(command, stderr=subprocess.DEVNULL)
    time.sleep(chance.uniform(0, 0.6 * seconds))  # the models' actors are gone in the rest of the run
    target = strike(driver, whole_run=False, freezes=True)
    assert driver.wait(20 * seconds) == 0, "the run failed after a worker was frozen"
    frozen_ratios += [(time.perf_counter() - start_time) / seconds] if target else []
    trials += 1
    same += all(ours.equals(theirs) for ours, theirs in zip(rankings(), expected, strict=True))
    print(
        f"{trials}: froze {target}; times the usual length so far: {np.round(frozen_ratios, 2)}", flush=True
    )
show(("killed", "times"), victims.items())
longest = max(frozen_ratios, default=1)
conclude(
    ("runs whose rankings differ, none", trials - same, same == trials),
    ("the longest run with a frozen worker over an undisturbed one, at most 4", longest, longest <= 4),
)
