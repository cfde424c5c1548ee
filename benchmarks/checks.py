"""What checking the stored outputs and the converted copy adds to a night with a tenth of new rows.

The peer is the same command with those checks left out. Name `resnet`, `distilbert` or `lenet` to run only
those.
"""

import shutil
import sys

import hub_pools
import numpy as np
import pandas as pd
from subjects import SVHN, WORK, conclude, distgini, measure, shifted_svhn, show, summary

WITHOUT_CHECKS = """
from distgini.cli import main
from distgini.inference.stand_ins import StandInChecks
StandInChecks.check_stored_outputs = lambda *_: None
StandInChecks.check_converted_copy = lambda *_, meanwhile: meanwhile()
main()
"""
pool, first, nights = WORK / "checks-pool", WORK / "checks-first", WORK / "checks-nights"
lines = []


def second_nights(title, model, old_files, new_files):
    """Run a first night on the old files, and then each kind of second night twice, from that state."""
    for folder in (pool, first, nights):
        shutil.rmtree(folder, ignore_errors=True)
    pool.mkdir()
    checked = distgini("nightly", "--model", model, "--inputs", pool, "--out", nights)
    commands = {"checked": checked, "unchecked": [sys.executable, "-c", WITHOUT_CHECKS, *checked[3:]]}
    for path in old_files:
        (pool / path.name).symlink_to(path)
    first_night = measure(checked)
    nights.rename(first)
    for path in new_files:
        (pool / path.name).symlink_to(path)

    costs = {name: [] for name in commands}
    for name in ("checked", "unchecked", "unchecked", "checked"):
        shutil.rmtree(nights, ignore_errors=True)
        shutil.copytree(first, nights)
        costs[name].append(measure(commands[name]))
    engine = summary(max((nights / "runs").iterdir()))["engine"]
    seconds = {name: np.mean([cost.seconds for cost in own]) for name, own in costs.items()}
    memory = {name: max(cost.largest for cost in own) / 1e9 for name, own in costs.items()}
    lines.append((title, "first night", f"{first_night.seconds:.1f}", f"{first_night.largest / 1e9:.2f}"))
    lines.extend(
        (title, f"{name}, {engine}", f"{seconds[name]:.1f}", f"{memory[name]:.2f}") for name in costs
    )
    time_ratio, memory_ratio = (figures["checked"] / figures["unchecked"] for figures in (seconds, memory))
    return [
        (f"{title}: time over that without checks, at most 1.1", time_ratio, time_ratio <= 1.1),
        (f"{title}: memory over that without checks, at most 1.05", memory_ratio, memory_ratio <= 1.05),
    ]


def resnet():
    files = sorted(hub_pools.photographs(6)[0].iterdir())
    return second_nights("ResNet-50, 3,000 photographs", hub_pools.RESNET, files[:3000], files[3000:3300])


def distilbert():
    table = pd.read_csv(hub_pools.sentences(2200)[0])
    old, new = WORK / "sentences-a.csv", WORK / "sentences-b.csv"
    table[:2000].to_csv(old, index=False)
    table[2000:].to_csv(new, index=False)
    return second_nights("DistilBERT, 2,000 sentences", hub_pools.DISTILBERT, [old], [new])


def lenet():
    files = [shifted_svhn(number) for number in range(11)]
    return second_nights("LeNet-5, 100,000 images", SVHN.model, files[:10], files[10:])


parts = [part for part in (resnet, distilbert, lenet) if part.__name__ in sys.argv or len(sys.argv) == 1]
targets = [target for part in parts for target in part()]
show(("pool", "night", "seconds", "largest process, GB"), lines, 2)
conclude(*targets)
