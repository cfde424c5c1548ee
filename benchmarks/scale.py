"""Ten times the rows: time, memory, the actors' rate, and a night with 1% new rows. Needs 8 GB of disk.

Name `growth`, `rates`, `nights` or `neighbours` to run only that part.
"""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
from subjects import (
    SVHN,
    WORK,
    conclude,
    distgini,
    measure,
    rows_of,
    saved_rows,
    shifted_svhn,
    show,
    summary,
    svhn_folder,
)

from distgini import open_run

METHODS = ("deepgini", "kmnc-1000-cam")
BARE = """
import sys, time, keras, numpy as np, tensorflow as tf
tf.config.threading.set_intra_op_parallelism_threads(1)
tf.config.threading.set_inter_op_parallelism_threads(1)
model, rows = keras.saving.load_model(sys.argv[1], compile=False), np.load(sys.argv[2])[:9984]
signature = [tf.TensorSpec((None, 32, 32, 3), tf.uint8)]
forward = tf.function(lambda batch: model(tf.cast(batch, tf.float32) / 255), input_signature=signature)
forward(rows[:256])
began = time.perf_counter()
for batch in np.split(rows, 39) * 20:
    forward(batch).numpy()
print(20 * len(rows) / (time.perf_counter() - began))
"""
run, lines, targets = WORK / "scale", [], []


def bare_rate():
    """Rows a second of one single-threaded process per core, all at once, on rows that are in memory."""
    command = [sys.executable, "-c", BARE, SVHN.model, shifted_svhn(0)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "TF_ENABLE_ONEDNN_OPTS": "1"}
    processes = [
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        for _ in os.sched_getaffinity(0)
    ]
    return sum(float(process.communicate()[0]) for process in processes)


def images(files):
    return [
        "--model",
        SVHN.model,
        "--train",
        SVHN.train,
        *(f"--inputs={shifted_svhn(n)}" for n in range(files)),
    ]


def probabilities(rows, labelled=False):
    labels = WORK / f"labels-{rows}.csv"
    labels.write_text("id,label\n" + "".join(f"{saved_rows(rows).name}#{row},0\n" for row in range(1000)))
    return ["--probabilities", saved_rows(rows), *(["--labels", labels] if labelled else [])]


def grows(title, method, *sizes):
    costs, stored = [], []
    for options in sizes:
        shutil.rmtree(run, ignore_errors=True)
        costs.append(measure(distgini("prioritize", *options, "--method", method, "--out", run)))
        stored.append(sum(file.stat().st_size for file in run.rglob("*")))
    (small, large), added = costs, 0.9 * summary(run)["rows"]
    lines.append(
        (
            title,
            f"{small.seconds:.1f} → {large.seconds:.1f}",
            f"{small.private / 1e6:,.0f} → {large.private / 1e6:,.0f}",
            f"{small.driver / 1e6:,.0f} → {large.driver / 1e6:,.0f}",
            f"{(large.seconds - small.seconds) / added * 1e6:.1f}",
            f"{(stored[1] - stored[0]) / added:,.0f}",
            f"{(large.private - small.private) / added:,.0f}",
        )
    )
    time, memory = large.seconds / small.seconds, large.private / small.private
    targets.append((f"{title}: time for ten times the rows, at most 10", time, time <= 10))
    targets.append((f"{title}: private memory, at most 1.5", memory, memory <= 1.5))


def nights():
    shutil.rmtree(run, ignore_errors=True)
    first = measure(distgini("nightly", *images(130), "--out", run))
    np.save(
        new := WORK / "new-rows.npy", np.concatenate([np.load(shifted_svhn(n)) for n in (130, 131)])[:13_000]
    )
    night = distgini("nightly", "--inputs", new, *images(130), "--out", run)
    second = measure(night)
    assert summary(run / json.loads((run / "latest.json").read_text())["run"])["rows_inferred"] == 13_000
    print(
        f"Nights: first {first.seconds:.1f} s, 1% new {second.seconds:.1f} s, nothing new "
        f"{measure(night).seconds:.1f} s"
    )
    share = second.seconds / first.seconds
    targets.append(("a night with 1% new rows over the first, at most 0.4", share, share <= 0.4))

    # The same 10,000 labels, first as a plain table, and then with the digests that tie them to their rows.
    latest = open_run(run)
    labels = latest.ranking.sample(10_000, random_state=0).rename(columns={"predicted": "label"})[
        ["id", "label"]
    ]
    labels.to_csv(table := WORK / "night-labels.csv", index=False)
    by_id = min(measure([*night, "--labels", table]).seconds for _ in range(3))
    open_run(run).add_labels(labels)
    by_digest = min(measure(night).seconds for _ in range(3))
    print(f"Nothing new, with 10,000 labels: by id {by_id:.1f} s, by digest {by_digest:.1f} s")
    targets.append(
        ("that night with digests over one without, at most 1.1", by_digest / by_id, by_digest <= 1.1 * by_id)
    )


def rates():
    """The median of three pairs, since a shared machine's speed drifts between two measurements."""
    ratios = []
    for _ in range(3):
        shutil.rmtree(run, ignore_errors=True)
        measure(distgini("prioritize", *images(130), "--out", run))
        rate, bare = summary(run)["rows_per_second"], bare_rate()
        print(f"Rows a second: the actors {rate:,.0f}, bare forward passes {bare:,.0f}", flush=True)
        ratios.append(rate / bare)
    ratio = np.median(ratios)
    targets.append(("the actors' rate over the bare one, at least 0.8", ratio, ratio >= 0.8))


def growth():
    for method in METHODS:
        grows(method, method, images(13), images(130))
    grows("saved probabilities", "deepgini", probabilities(1_000_000), probabilities(10_000_000))
    grows("the same with labels", "deepgini", probabilities(1_000_000, True), probabilities(10_000_000, True))
    show(
        (
            "",
            "seconds",
            "all private MB",
            "driver's MB",
            "µs a row",
            "disk bytes a row",
            "memory bytes a row",
        ),
        lines,
    )


def neighbours():
    """The pool of 100,000 is also searched exactly."""
    truth, seconds, quality = rows_of(SVHN.test)[1], [], []
    for files, more in ((10, ["--no-approximate"]), (10, []), (100, [])):
        shutil.rmtree(run, ignore_errors=True)
        np.save(WORK / "truth.npy", np.tile(truth, files))
        given = (
            "--model",
            SVHN.model,
            "--train",
            SVHN.train,
            "--inputs",
            svhn_folder(files),
            "--truth",
            WORK / "truth.npy",
        )
        seconds.append(
            measure(distgini("prioritize", *given, "--method", "consensus", *more, "--out", run)).seconds
        )
        quality.append(summary(run)["methods"]["consensus"]["apfd_normalized"])
    print(
        "consensus on 100,000 exactly, on 100,000 and on 1,000,000:",
        np.round(seconds, 1),
        np.round(quality, 4),
    )
    ratio, loss = seconds[2] / seconds[1], abs(quality[0] - quality[1])
    targets.append(("consensus: time for ten times the rows, at most 12", ratio, ratio <= 12))
    targets.append(("its APFD from that of exact search, at most .003", loss, loss <= 0.003))


for part in (growth, rates, nights, neighbours):
    if part.__name__ in sys.argv or len(sys.argv) == 1:
        part()
conclude(*targets)
