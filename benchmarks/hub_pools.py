"""Two Hub models, larger pools for them than the real data has, and the scripts that are their peers."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image, ImageOps
from subjects import DATA, WORK

RESNET, VIT = "hf:microsoft/resnet-50", "hf:google/vit-base-patch16-224"
DISTILBERT = "hf:distilbert/distilbert-base-uncased-finetuned-sst-2-english"
PEER_SCORES = WORK / "peer.npy"  # where a script leaves each row's score and predicted class


def _variant(image, number):
    """Return the photograph itself for 0, and else one of its crops, every second of them mirrored."""
    if not number:
        return image
    left, top = np.random.default_rng(number).integers(0, 40, 2)
    cropped = image.crop((left, top, left + image.width - 40, top + image.height - 40)).resize(image.size)
    return ImageOps.mirror(cropped) if number % 2 else cropped


def photographs(n_variants):
    """Return a folder with so many variants of each of the 600 photographs, and their classes."""
    truth = pd.read_csv(DATA / "photos/truth.csv").sort_values("id")
    (folder := WORK / f"photographs-{n_variants}").mkdir(exist_ok=True)
    for number in range(n_variants):
        for name in truth.id:
            if not (path := folder / f"{number:02d}-{name}").exists():
                _variant(Image.open(DATA / "photos" / name).convert("RGB"), number).save(path, quality=92)
    return folder, np.tile(truth.label, n_variants)


def sentences(n_rows):
    """Return a file of SST-2's sentences and their classes. Each repetition leaves out another word."""
    real = pd.concat([pd.read_csv(DATA / f"sst2/{part}.csv") for part in ("dev", "train")], ignore_index=True)
    texts = []
    for row in range(n_rows):
        repetition, words = row // len(real), real.text[row % len(real)].split()
        if repetition and len(words) > 1:
            del words[(row + repetition) % len(words)]
        texts.append(" ".join(words))
    pd.DataFrame({"text": texts}).to_csv(path := WORK / f"sentences-{n_rows}.csv", index=False)
    return path, np.resize(real.label, n_rows)


def photo_script(kind, folder):
    return [sys.executable, Path(__file__).with_name("photo_scripts.py"), kind, folder, PEER_SCORES]


def text_script(path):
    return [sys.executable, Path(__file__).with_name("text_script.py"), path, PEER_SCORES]
