"""A scripted labeller at `distgini label`: the mistakes found beside rounds of adaptive, and the waits."""

import contextlib
import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import requests
from subjects import SVHN, WORK, conclude, rows_of, svhn_folder

import distgini
from distgini.execution import cluster

SECONDS_A_ROW = 0.03  # far quicker than a person


@contextlib.contextmanager
def serving(run):
    shutil.rmtree(run / "labels", ignore_errors=True)
    command = [sys.executable, "-m", "distgini", "label", "--run", run, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        root, token = server.stdout.readline().strip().split("/?token=")
        session = requests.Session()
        try:
            yield lambda name, **body: session.post(
                f"{root}/api/{name}", json={"tab": "a"} | body, headers={"X-Token": token}
            ).json()
        finally:
            server.terminate()


def labelled(run, truth, count):
    """It holds four rows ahead, as the page does. Returns the mistakes found and each fetch's seconds."""
    waits = []
    with serving(run) as call:
        ahead = call("next", count=3)["rows"]
        for _ in range(count):
            start_time = time.perf_counter()
            ahead += call("next")["rows"]
            waits.append(time.perf_counter() - start_time)
            time.sleep(SECONDS_A_ROW)
            status = call(
                "labels", labels=[{"row": (row := ahead.pop(0)), "label": int(truth[row % len(truth)])}]
            )["status"]
    return status["mistakes"], waits


def in_rounds(given):
    taken = []
    for _ in range(5):
        queue = pd.read_parquet(given["out"] / "queue.parquet")
        taken.append(queue.assign(label=truth[queue.row]))
        pd.concat(taken)[["id", "label"]].to_csv(WORK / "labeller.csv", index=False)
        found = distgini.prioritize(**given, labels=WORK / "labeller.csv")["mistakes_labelled"]
    return found


truth, pairs = rows_of(SVHN.test)[1], []
with cluster.shared(None, None):
    for seed in range(3):
        given = {
            "model": SVHN.model,
            "inputs": SVHN.test,
            "train": SVHN.train,
            "method": "adaptive",
            "seed": seed,
            "out": WORK / "labeller",
        }
        distgini.prioritize(**given)
        pairs.append((labelled(given["out"], truth, 500)[0], in_rounds(given)))
    distgini.prioritize(model=SVHN.model, inputs=svhn_folder(100), out=WORK / "labeller-million")
waits = 1000 * np.array(labelled(WORK / "labeller-million", truth, 300)[1])
print("Mistakes in 500 labels, at the server and in rounds:", pairs)
print(f"Milliseconds to fetch a row of a million: median {np.median(waits):.0f}, longest {waits.max():.0f}")
ours, theirs = np.mean(pairs, axis=0)
slowest = np.quantile(waits, 0.99)
conclude(
    ("mistakes beyond those of five rounds, at least 0", ours - theirs, ours >= theirs),
    ("99% of the fetches, in ms, at most 100", slowest, slowest <= 100),
)
