"""Hub models as whole commands, start-up and conversion included, beside scripts and the native engine.

Name `photographs` or `text` to run only that.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from subjects import DATA, WORK, conclude, distgini, empty_cache, measure, show, summary

RESNET = "hf:microsoft/resnet-50"
SST = "hf:distilbert/distilbert-base-uncased-finetuned-sst-2-english"
run = WORK / "engines"


def seconds_of_ours(model, pool, *options):
    shutil.rmtree(run, ignore_errors=True)
    return measure(distgini("prioritize", "--model", model, "--inputs", pool, "--out", run, *options)).seconds


def photo_folder():
    """Three copies of the 600 photographs. A byte after each image's end keeps their contents distinct."""
    (folder := WORK / "photos-1800").mkdir(exist_ok=True)
    for path in (DATA / "photos").glob("*.[jJ]*"):
        for copy in range(3):
            (folder / f"{copy}-{path.name}").write_bytes(path.read_bytes() + bytes([copy]))
    return folder


def photographs():
    folder, scores = photo_folder(), WORK / "peer.npy"

    def script(kind):
        return measure(
            [sys.executable, Path(__file__).with_name("photo_scripts.py"), kind, folder, scores]
        ).seconds

    script("export")
    empty_cache()
    seconds = {"PyTorch script": script("torch"), "distgini": seconds_of_ours(RESNET, folder)}
    assert summary(run)["engine"] == "onnxruntime", summary(run)["engine_reason"]
    ours = pd.read_parquet(run / "rankings/deepgini.parquet").sort_values("row").score
    difference = np.abs(ours - np.load(scores)).max()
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
        ("distgini", "ONNX Runtime script", 1.2),
        ("distgini, cached", "ONNX Runtime script", 1.05),
    ):
        ratio = seconds[name] / seconds[peer]
        targets.append((f"{name} over the {peer}, at most {most}", ratio, ratio <= most))
    return targets


def text():
    seconds = {"auto": [], "native": []}
    seconds_of_ours(SST, DATA / "sst2/dev.csv")  # so that neither is the first to read the weights from disk
    for engine in ("auto", "native", "native", "auto"):
        empty_cache()
        seconds[engine].append(seconds_of_ours(SST, DATA / "sst2/dev.csv", "--engine", engine))
    show(
        ("DistilBERT, SST-2", "seconds"),
        [(name, f"{np.mean(values):.1f}") for name, values in seconds.items()],
    )
    ratio = sum(seconds["auto"]) / sum(seconds["native"])
    return [("auto over native on text, at most 1.05", ratio, ratio <= 1.05)]


parts = [part for part in (photographs, text) if part.__name__ in sys.argv or len(sys.argv) == 1]
conclude(*(target for part in parts for target in part()))
