"""Whole commands, start-up included, beside their peers.

Name `small`, `large`, `jpeg` or `saved` to run only those.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from subjects import (
    SVHN,
    WORK,
    conclude,
    distgini,
    empty_cache,
    jpeg_folder,
    measure,
    saved_rows,
    show,
    svhn_folder,
)

run, theirs, lines, targets = WORK / "whole-job", WORK / "peer.npy", [], []


def race(title, pool, most, repeats):
    """`most` gives each peer's name, and the share of its time that distgini may take. Medians, in turns."""
    given = ("--probabilities", pool) if "saved" in most else ("--model", SVHN.model, "--inputs", pool)
    commands = {
        name: [sys.executable, Path(__file__).with_name("peers.py"), name, SVHN.model, pool, theirs]
        for name in most
    }
    commands["distgini"], costs = distgini("prioritize", *given, "--out", run), {}
    for _ in range(repeats):
        shutil.rmtree(run, ignore_errors=True)
        empty_cache()
        for name, command in commands.items():
            costs.setdefault(name, []).append(measure(command))
    seconds = {name: np.median([cost.seconds for cost in own]) for name, own in costs.items()}
    memory = {name: max(cost.largest for cost in own) / 1e9 for name, own in costs.items()}
    lines.extend((title, name, f"{seconds[name]:.1f}", f"{memory[name]:.2f}") for name in commands)
    for name, share in most.items():
        ratio = seconds["distgini"] / seconds[name]
        targets.append((f"{title}: time over that of {name}, at most {share}", ratio, ratio <= share))
    return memory


def small():
    race("130,000 images", svhn_folder(13), {"ray_data": 0.4, "script": 0.9}, 3)
    shared = np.isin(
        pd.read_parquet(run / "rankings/deepgini.parquet").row[:13_000], np.load(theirs)[:13_000]
    ).mean()
    targets.append(
        ("share of the first tenth that the script agrees on, at least 0.999", shared, shared >= 0.999)
    )


def large():
    race("1,300,000 images", svhn_folder(130), {"ray_data": 0.5, "script": 0.6}, 1)


def jpeg():
    race("20,000 JPEG files", jpeg_folder(20_000, 128), {"ray_data": 0.8}, 1)


def saved():
    memory = race("10 million saved rows", saved_rows(10_000_000), {"saved": 1.5}, 3)
    ratio = memory["distgini"] / memory["saved"]
    targets.append(("and memory over its, at most 0.25", ratio, ratio <= 0.25))


for part in (small, large, jpeg, saved):
    if part.__name__ in sys.argv or len(sys.argv) == 1:
        part()
show(("work", "by", "seconds", "largest process, GB"), lines, 2)
conclude(*targets)
