"""The paper's third result under each protocol, with three seeds. It takes hours, and resumes.

`retraining.py [SUBJECT…] [PROTOCOL…]` runs only those. The table is of all results there are.
"""

import subprocess
import sys

import pandas as pd
from subjects import DATA, FASHION, WORK, conclude, distgini, show, summary

from distgini.workflows.reproduce import PROTOCOLS

SUBJECTS = {"mnist": ("lenet5", DATA / "mnist"), "fashion-mnist": ("lenet1", FASHION)}
HOME = WORK / "retraining"
RUNS = {
    "rounds": ({"rounds": True, "epochs": 1}, ["deepgini", "random", "diverse", "badge"]),
    "authors": (PROTOCOLS["authors"] | {"epochs": 2}, ["deepgini", "random"]),
    "training-on": ({"rounds": True, "selection": "fixed", "epochs": 1}, ["deepgini"]),
    "paper": ({"prefix": 10, "epochs": 10}, ["deepgini", "random"]),
}


def prepared(name):
    """The options that name a subject's model and rows, which are made on first use."""
    architecture, data = SUBJECTS[name]
    model = HOME / f"{name}-{architecture}.keras"
    variants = HOME / f"{name}-{architecture}-adversarial"
    train, test = (data / f"{split}-images-idx3-ubyte.gz" for split in ("train", "t10k"))
    if not model.exists():
        subject = ("--dataset", name, "--architecture", architecture, "--data", data)
        subprocess.run(distgini("train", *subject, "--out", model), check=True)
    if not (variants / "summary.json").exists():
        subprocess.run(distgini("attack", "--model", model, "--inputs", test, "--out", variants), check=True)
    return ["--model", model, "--inputs", variants, "--train", train, "--clean", test]


def named(choices):
    return [name for name in choices if name in sys.argv] or list(choices)


for protocol in named(RUNS):
    settings, methods = RUNS[protocol]
    flags = [
        f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}")
        for key, value in settings.items()
    ]
    flags += [f"--method={method}" for method in methods]
    for name in named(SUBJECTS):
        if not ((out := HOME / f"{name}-{protocol}") / "summary.json").exists():
            command = distgini("retrain", *prepared(name), *flags, "--seeds", 3, "--out", out)
            subprocess.run(command, check=True)

trials = pd.DataFrame(
    trial
    | {
        "subject": name,
        "protocol": protocol,
        "forgot": run["before"]["clean_accuracy"] - trial["clean_accuracy"],
    }
    for name in SUBJECTS
    for protocol in RUNS
    if (HOME / f"{name}-{protocol}/summary.json").exists()
    for run in [summary(HOME / f"{name}-{protocol}")]
    for trial in run["trials"]
    if trial["prefix"] in (1, 3, 10)
)
measures = ["accuracy", "accuracy_on_t", "forgot"]
groups = trials.groupby(["prefix", "subject", "protocol", "method"])[measures]
mean, spread = groups.mean(), groups.std()
show(
    ("prefix", "subject", "protocol", "method", *measures),
    [
        (*key, *(f"{row[name]:.4f} ± {spread.loc[key, name]:.4f}" for name in measures))
        for key, row in mean.iterrows()
    ],
    4,
)
targets, last = [], mean.loc[10]
for name, published, ratio in (("mnist", 0.999, 0.7), ("fashion-mnist", 0.890, 0.9)):
    if (name, "authors") in last.index:
        gini, chance = last.loc[name, "authors"].accuracy[["deepgini", "random"]]
        targets.append(
            (f"{name}, authors' protocol, within .02 of {published}", gini, abs(gini - published) <= 0.02)
        )
        targets.append((f"{name}, authors' protocol, ahead of random by", gini - chance, gini > chance))
    if (name, "rounds") in last.index:
        rounds = last.loc[name, "rounds"]
        best = rounds.loc[rounds.accuracy.idxmax()]
        share = (1 - best.accuracy) / (1 - rounds.accuracy["random"])
        targets.append((f"{name}, {best.name}'s error over random's, at most {ratio}", share, share <= ratio))
        targets.append((f"{name}, its loss of clean accuracy, under .005", best.forgot, best.forgot < 0.005))
conclude(*targets)
