"""--screen as whole commands without any cached copy, beside scripts and runs without it.

Name `resnet`, `distilbert`, `vit`, `cifar` or `lenet` to run only those.
"""

import shutil
import sys

import hub_pools
import numpy as np
import pandas as pd
from hub_pools import DISTILBERT, PEER_SCORES, RESNET, VIT
from subjects import (
    CIFAR,
    SVHN,
    WORK,
    conclude,
    distgini,
    empty_cache,
    measure,
    rows_of,
    show,
    summary,
    svhn_folder,
)

from distgini import apfd
from distgini.core import processor

QUEUE = 100
run, lines = WORK / "screening", []


def ours(model, pool, *options):
    """Run a whole command, and return its seconds and its ranking."""
    shutil.rmtree(run, ignore_errors=True)
    empty_cache()
    command = distgini("prioritize", "--model", model, "--inputs", pool, "--out", run, *options)
    return measure(command).seconds, pd.read_parquet(run / "rankings/deepgini.parquet")


def screened(title, model, pool, *options):
    seconds, ranking = ours(model, pool, *options, "--screen")
    facts = summary(run)["screening"]
    print(f"{title}: {facts['reason']}", flush=True)
    lines.append((title, f"--screen, {facts['copy']}", f"{seconds:.1f}", facts["rows_exact"]))
    return seconds, ranking


def time_target(title, seconds, peer, peer_seconds, most):
    lines.append((title, peer, f"{peer_seconds:.1f}", ""))
    ratio = seconds / peer_seconds
    return f"{title}: time over that of {peer}, at most {most}", ratio, ratio <= most


def queue_targets(title, ranking, full, truth):
    """Compare a screened ranking with the model's own (n, 2) scores and predicted classes of all rows."""
    full_scores, predicted = full.T
    queue, full_order = ranking[:QUEUE], np.argsort(-full_scores, kind="stable")
    n_shared = int(np.isin(queue.row, full_order[:QUEUE]).sum())
    difference = np.abs(queue.score - full_scores[queue.row]).max()
    is_mistake = predicted != truth
    gap = abs(apfd(ranking.row.to_numpy(), is_mistake) - apfd(full_order, is_mistake))
    return [
        (f"{title}: rows of the model's first {QUEUE} in the queue, at least 99", n_shared, n_shared >= 99),
        (f"{title}: the queue's largest difference in score, at most 1e-4", difference, difference <= 1e-4),
        (f"{title}: the difference in APFD, at most 0.005", gap, gap <= 0.005),
    ]


def beside_full_run(title, model, pool, truth, *options):
    seconds, ranking = screened(title, model, pool, *options)
    full_seconds, full = ours(model, pool, *options)
    scores = full.sort_values("row")[["score", "predicted"]].to_numpy()
    return [
        time_target(title, seconds, "a run without it", full_seconds, 1.1),
        *queue_targets(title, ranking, scores, truth),
    ]


def resnet():
    title, (folder, truth) = "ResNet-50, 6,000 photographs", hub_pools.photographs(10)
    measure(hub_pools.photo_script("export", folder))
    seconds, ranking = screened(title, RESNET, folder)
    by_onnx, by_torch = (measure(hub_pools.photo_script(kind, folder)).seconds for kind in ("onnx", "torch"))
    return [
        time_target(title, seconds, "the PyTorch script", by_torch, 0.3),
        time_target(title, seconds, "the ONNX Runtime script", by_onnx, 0.55),
        *queue_targets(title, ranking, np.load(PEER_SCORES), truth),
    ]


def distilbert():
    title, (path, truth) = "DistilBERT, 20,000 sentences", hub_pools.sentences(20_000)
    by_script = measure(hub_pools.text_script(path)).seconds
    seconds, ranking = screened(title, DISTILBERT, path)
    return [
        time_target(title, seconds, "the PyTorch script", by_script, 0.35),
        *queue_targets(title, ranking, np.load(PEER_SCORES), truth),
    ]


def vit():
    return beside_full_run("ViT, 1,800 photographs", VIT, *hub_pools.photographs(3))


def cifar():
    images, truth = rows_of(CIFAR.test)
    shifts = [(down, right) for down in (-2, 0, 2) for right in (-2, 0, 2)]
    np.save(
        path := WORK / "cifar-shifted.npy",
        np.concatenate([np.roll(images, shift, (1, 2)) for shift in shifts]),
    )
    options = [
        word
        for name, values in CIFAR.preprocessing.items()
        for word in (f"--{name}", ",".join(map(str, np.atleast_1d(values))))
    ]
    return beside_full_run("CIFAR ResNet-20, 90,000 images", CIFAR.model, path, np.tile(truth, 9), *options)


def lenet():
    targets = []
    for n_files in (13, 130):
        title, folder = f"LeNet-5, {n_files * 10_000:,} images", svhn_folder(n_files)
        seconds = {True: 0.0, False: 0.0}
        for is_screened in (True, False, False, True):  # a command that follows another tends to be slower
            one, _ = screened(title, SVHN.model, folder) if is_screened else ours(SVHN.model, folder)
            seconds[is_screened] += one / 2
        targets.append(time_target(title, seconds[True], "a run without it", seconds[False], 1.1))
    return targets


print(f"Products in int8: {processor.has_int8_products()}. In bfloat16: {processor.has_bfloat16()}.")
parts = [
    part
    for part in (resnet, distilbert, vit, cifar, lenet)
    if part.__name__ in sys.argv or len(sys.argv) == 1
]
targets = [target for part in parts for target in part()]
show(("work", "by", "seconds", "exact rows"), lines, 2)
conclude(*targets)
