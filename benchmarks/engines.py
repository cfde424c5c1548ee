"""Hub models as whole commands, start-up and conversion included, beside scripts and the native engine.

Name `photographs` or `text` to run only that.
"""

import shutil
import sys

import hub_pools
import numpy as np
import pandas as pd
from hub_pools import DISTILBERT, PEER_SCORES, RESNET
from subjects import WORK, conclude, distgini, empty_cache, measure, show, summary

run = WORK / "engines"


def seconds_of_ours(model, pool, *options):
    shutil.rmtree(run, ignore_errors=True)
    return measure(distgini("prioritize", "--model", model, "--inputs", pool, "--out", run, *options)).seconds


def photographs():
    folder, _ = hub_pools.photographs(3)

    def script(kind):
        return measure(hub_pools.photo_script(kind, folder)).seconds

    script("export")
    empty_cache()
    seconds = {"PyTorch script": script("torch"), "distgini": seconds_of_ours(RESNET, folder)}
    assert summary(run)["engine"] == "onnxruntime", summary(run)["engine_reason"]
    ours = pd.read_parquet(run / "rankings/deepgini.parquet").sort_values("row").score
    difference = np.abs(ours - np.load(PEER_SCORES)[:, 0]).max()
    seconds |= {"ONNX Runtime script": script("onnx"), "distgini, cached": seconds_of_ours(RESNET, folder)}
    show(
        ("ResNet-50, 1,800 photographs", "seconds"),
        [(name, f"{value:.1f}") for name, value in seconds.items()],
    )
    targets = [
        (
            "the largest difference from the PyTorch script's scores, at most 1e-4",
            difference,
            difference <= 1e-4,
        )
    ]
    for name, peer, most in (
        ("distgini", "PyTorch script", 0.7),
        ("distgini", "ONNX Runtime script", 1.1),
        ("distgini, cached", "ONNX Runtime script", 1.05),
    ):
        ratio = seconds[name] / seconds[peer]
        targets.append((f"{name} over the {peer}, at most {most}", ratio, ratio <= most))
    return targets


def text():
    path, _ = hub_pools.sentences(4000)
    empty_cache()
    seconds = {"native": seconds_of_ours(DISTILBERT, path, "--engine", "native")}
    seconds["auto"] = seconds_of_ours(DISTILBERT, path)
    print(f"auto chose {summary(run)['engine']}: {summary(run)['engine_reason']}")
    show(
        ("DistilBERT, 4,000 sentences", "seconds"),
        [(name, f"{value:.1f}") for name, value in seconds.items()],
    )
    ratio = seconds["auto"] / seconds["native"]
    return [("auto over native on text, at most 1.05", ratio, ratio <= 1.05)]


parts = [part for part in (photographs, text) if part.__name__ in sys.argv or len(sys.argv) == 1]
conclude(*(target for part in parts for target in part()))
