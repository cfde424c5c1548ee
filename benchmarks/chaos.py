"""Kill a worker or the whole run at 50 random moments; the rankings must equal the undisturbed ones.

`chaos.py KILLS SEED` chooses another number of kills, and other moments.
"""

import contextlib
import random
import shutil
import subprocess
import sys
import time
from collections import Counter

import pandas as pd
import psutil
from subjects import SVHN, WORK, conclude, distgini, measure, shifted_svhn, show

KILLS, SEED = map(int, sys.argv[1:] or (50, 0))
METHODS = ("deepgini", "kmnc-1000-cam", "dsa")
run, chance, victims = WORK / f"chaos-{SEED}", random.Random(SEED), Counter()
command = distgini(
    "prioritize", "--model", SVHN.model, "--train", SVHN.train, "--out", run, "--cam-memory", 1
)
command += [f"--inputs={shifted_svhn(number)}" for number in range(2)] + [
    f"--method={name}" for name in METHODS
]


def rankings():
    return [pd.read_parquet(run / f"rankings/{method}.parquet") for method in METHODS]


def title(process):
    with contextlib.suppress(psutil.Error):
        return "".join(process.cmdline()[:1]).partition(".")[0].strip()
    return ""


def strike(driver, whole_run):
    """Kill the driver, or else the next worker that is at work. Returns who it was."""
    while driver.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            family = driver.children(recursive=True)
            busy = [
                one
                for one in family
                if title(one) in ("ray::ModelWorker", "ray::reducer", "ray::CoverageShard")
            ]
            if whole_run:
                driver.kill()
                driver.wait()
                assert not psutil.wait_procs(family, 60)[1], "processes outlived their driver"
                return "the driver"
            if busy:
                name = title(target := chance.choice(busy))
                target.kill()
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
show(("killed", "times"), victims.items())
conclude(("runs whose rankings differ, none", trials - same, same == trials))
