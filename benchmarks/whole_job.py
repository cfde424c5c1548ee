"""Whole commands, start-up included, beside their peers.

Name `small`, `large`, `jpeg` or `saved` to run only those. `--checkout FOLDER` adds another checkout of
distgini as a peer, such as the last release: this one may take 5% more time and memory, and must give the
same ranking.
"""

import argparse
import compileall
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from subjects import (
    SVHN,
    WORK,
    conclude,
    empty_cache,
    jpeg_folder,
    measure,
    saved_rows,
    show,
    svhn_folder,
)

PARTS = ("small", "large", "jpeg", "saved")
CHECKOUT, CHECKOUT_ALLOWANCE = "the other checkout", 1.05

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
parser.add_argument("--checkout", type=Path, help="the folder of another checkout to race")
parser.add_argument("--no-other-peers", action="store_true", help="leave out the scripts and Ray Data")
parser.add_argument("--repeats", type=int, help="runs of each command; default: 4 or 2, by its length")
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()!r}")
if options.checkout and not (options.checkout / "distgini/cli.py").exists():
    parser.error(f"{options.checkout} is no checkout of distgini")

run, other_run, theirs = WORK / "whole-job", WORK / "whole-job-other", WORK / "peer.npy"
lines, targets = [], []


def from_checkout(folder, *arguments):
    """Return a command that runs the distgini in `folder`, whichever one is installed."""
    compileall.compile_dir(folder / "distgini", quiet=1)
    # -P keeps the working directory, which may be a checkout too, off the path.
    return ["env", f"PYTHONPATH={folder.absolute()}", sys.executable, "-P", "-m", "distgini", *arguments]


def ranking_in(folder):
    return pd.read_parquet(folder / "rankings/deepgini.parquet")


def compare_with_checkout(title, seconds, memory):
    for quantity, figures in (("time", seconds), ("memory", memory)):
        ratio = figures["distgini"] / figures[CHECKOUT]
        wording = f"{title}: {quantity} over that of {CHECKOUT}, at most {CHECKOUT_ALLOWANCE}"
        targets.append((wording, ratio, ratio <= CHECKOUT_ALLOWANCE))
    is_same = ranking_in(run).equals(ranking_in(other_run))
    targets.append((f"{title}: the same ranking as {CHECKOUT}", is_same, is_same))


def race(title, pool, most, repeats):
    """Time distgini and its peers on one pool, and return the memory that each took.

    `most` gives each peer's name, and the share of its time that distgini may take. Every second round runs
    the commands in the opposite order, since a command that follows a long one tends to run slower.
    """
    given = ("--probabilities", pool) if "saved" in most else ("--model", SVHN.model, "--inputs", pool)
    if options.no_other_peers:
        most = {}
    peers = Path(__file__).with_name("peers.py")
    commands = {name: [sys.executable, peers, name, SVHN.model, pool, theirs] for name in most}
    if options.checkout:
        commands[CHECKOUT] = from_checkout(options.checkout, "prioritize", *given, "--out", other_run)
    commands["distgini"] = from_checkout(Path(__file__).parents[1], "prioritize", *given, "--out", run)

    costs = {name: [] for name in commands}
    order = list(commands)
    for _ in range(options.repeats or repeats):
        for folder in (run, other_run):
            shutil.rmtree(folder, ignore_errors=True)
        for name in order:
            empty_cache()
            costs[name].append(measure(commands[name]))
        order.reverse()

    seconds = {name: np.median([cost.seconds for cost in own]) for name, own in costs.items()}
    memory = {name: max(cost.largest for cost in own) / 1e9 for name, own in costs.items()}
    lines.extend((title, name, f"{seconds[name]:.1f}", f"{memory[name]:.2f}") for name in commands)
    for name, share in most.items():
        ratio = seconds["distgini"] / seconds[name]
        targets.append((f"{title}: time over that of {name}, at most {share}", ratio, ratio <= share))
    if options.checkout:
        compare_with_checkout(title, seconds, memory)
    return memory


def small():
    race("130,000 images", svhn_folder(13), {"ray_data": 0.4, "script": 0.9}, 4)
    if options.no_other_peers:
        return
    shared = np.isin(ranking_in(run).row[:13_000], np.load(theirs)[:13_000]).mean()
    targets.append(
        ("share of the first tenth that the script agrees on, at least 0.999", shared, shared >= 0.999)
    )


def large():
    race("1,300,000 images", svhn_folder(130), {"ray_data": 0.5, "script": 0.6}, 2)


def jpeg():
    race("20,000 JPEG files", jpeg_folder(20_000, 128), {"ray_data": 0.8}, 2)


def saved():
    memory = race("10 million saved rows", saved_rows(10_000_000), {"saved": 1.5}, 4)
    if options.no_other_peers:
        return
    ratio = memory["distgini"] / memory["saved"]
    targets.append(("and memory over its, at most 0.25", ratio, ratio <= 0.25))


for part in (small, large, jpeg, saved):
    if part.__name__ in (options.parts or PARTS):
        part()
show(("work", "by", "seconds", "largest process, GB"), lines, 2)
conclude(*targets)
