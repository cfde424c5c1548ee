"""The 365th night of `distgini nightly` beside the tenth, as whole commands.

Each night adds a CSV file of 10,000 saved outputs with ids, and one of 100 labels. The nights in between are
not run. Instead, the files of 363 nights are written at once, with labels on their least confident rows and
on random ones. Nights 363 and 364 then make the workspace, and their queues are labelled. The tenth night is
prepared in the same way. Each timed run starts from a copy of its workspace.

So the pool and the labels are as large as after a year, but the workspace has seen only three batches of
rows, and only the last two queues' random rows count as draws.
"""

import argparse
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv
from subjects import WORK, conclude, distgini, measure, show

from distgini.runs.run import QUEUE_PARQUET, Run
from distgini.storage.location import Location

ROWS, LABELS, DRAWS = 10_000, 100, 30
CLASSES = np.array(["cat", "dog", "fox", "owl"])
NIGHT = "nightly --probabilities pool --labels labels --out nights --random-share 0.3".split()  # noqa: SIM905
# The command, made to print the name of each table whose text it parses.
COUNTING_PARSES = """
from distgini import cli
from distgini.data.formats import table_lines

def read_lines(file, hints, original=table_lines.read_lines):
    print("parsed", file)
    return original(file, hints)

table_lines.read_lines = read_lines
cli.main()
"""


def outputs_and_truth(night):
    """Return a night's outputs, which are those of a calibrated classifier, and its true classes."""
    random = np.random.default_rng(night)
    p = np.exp(random.normal(size=(ROWS, 4)) + 3 * np.eye(4)[random.integers(4, size=ROWS)])
    p /= p.sum(axis=1, keepdims=True)
    return p, (p.cumsum(axis=1) > random.random((ROWS, 1))).argmax(axis=1)


def write_table(path, rows, columns):
    """Write a CSV file as pandas would. `rows` are counted from the first night's first row."""
    table = pa.table({"id": [f"r{row}" for row in rows.tolist()], **columns})
    path.parent.mkdir(exist_ok=True)
    csv.write_csv(table, path, csv.WriteOptions(quoting_style="none", quoting_header="none"))


def add_outputs(night):
    p, _ = outputs_and_truth(night)
    rows = np.arange(ROWS) + (night - 1) * ROWS
    write_table(Path(f"pool/{night:03d}.csv"), rows, dict(zip(CLASSES, p.T, strict=True)))


def add_labels(night, rows):
    truths = {index: outputs_and_truth(index + 1)[1] for index in set(rows // ROWS)}
    labels = [CLASSES[truths[row // ROWS][row % ROWS]] for row in rows]
    write_table(Path(f"labels/{night:03d}.csv"), rows, {"label": labels})


def likely_queue(night):
    """Return rows such as a night would have queued: its least confident ones, and some at random."""
    p, _ = outputs_and_truth(night)
    order = np.argsort(p.max(axis=1))
    drawn = np.random.default_rng(night).choice(order[LABELS - DRAWS :], DRAWS, replace=False)
    return np.r_[order[: LABELS - DRAWS], drawn] + (night - 1) * ROWS


def prepare(last_night):
    """Fill the working directory with what `last_night` finds, and keep its workspace as `before`."""
    for night in range(1, last_night - 2):
        add_outputs(night)
        add_labels(night, likely_queue(night))
    for night in (last_night - 2, last_night - 1):
        add_outputs(night)
        measure(distgini(*NIGHT))
        queue = pq.read_table((Run.open(Location.parse("nights")).location / QUEUE_PARQUET).path)
        add_labels(night, queue["row"].to_numpy())
    add_outputs(last_night)
    shutil.copytree("nights", "before")


def restore_workspace():
    shutil.rmtree("nights")
    shutil.copytree("before", "nights")
    subprocess.run(["sync"], check=True)  # so that the timed night does not wait for the copy to be written


def parsed_files():
    """Run the night, and return a table's name for each time that it was parsed."""
    command = [sys.executable, "-c", COUNTING_PARSES, *NIGHT]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [line.removeprefix("parsed ") for line in lines if line.startswith("parsed ")]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--repeats", type=int, default=5, help="runs of each night; default: 5")
options = parser.parse_args()

folders = {night: (WORK / f"year-{night}").absolute() for night in (10, 365)}
parses = {}
for night, folder in folders.items():
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    with chdir(folder):
        prepare(night)
        parses[night] = parsed_files()

costs = {night: [] for night in folders}
for _ in range(options.repeats):
    for night, folder in folders.items():
        with chdir(folder):
            restore_workspace()
            costs[night].append(measure(distgini(*NIGHT)))

seconds = {night: np.median([cost.seconds for cost in own]) for night, own in costs.items()}
lines = []
for night, own in costs.items():
    memory = max(cost.private for cost in own) / 1e9
    lines.append((night, f"{night * ROWS:,}", f"{seconds[night]:.2f}", f"{memory:.2f}", len(parses[night])))
show(("night", "rows", "seconds", "memory, GB", "tables parsed"), lines)

ratio = seconds[365] / seconds[10]
new_parses = parses[365].count("pool/365.csv")
old_parses = sum(name not in ("pool/365.csv", "labels/364.csv") for name in parses[365])
conclude(
    ("the time of night 365 over that of night 10, at most 3", ratio, ratio <= 3),
    ("parses of the new file of outputs, exactly 1", new_parses, new_parses == 1),
    ("parses of old files, none", old_parses, old_parses == 0),
)
