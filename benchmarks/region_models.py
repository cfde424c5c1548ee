"""DETR and BERT as whole cold commands, each beside a careful script.

`region_models.py [IMAGES [SENTENCES]]` takes 200 images and 10,000 sentences unless it is given other
numbers. With 0, that model is left out. DETR needs timm.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from hub_pools import PEER_SCORES
from PIL import Image
from subjects import DATA, WORK, conclude, distgini, measure, show

MODELS = {"detr": "hf:facebook/detr-resnet-50", "bert": "hf:dslim/bert-base-NER"}


def images(count):
    """Return a folder of COCO's images. Each repetition of one loses another column of pixels."""
    real = sorted((DATA / "tasks/coco-detr/images").iterdir())
    (folder := WORK / f"coco-{count}").mkdir(exist_ok=True)
    for row in range(count):
        image = Image.open(real[row % len(real)]).convert("RGB")
        image.crop((row // len(real), 0, *image.size)).save(folder / f"{row:06d}.jpg", quality=92)
    return folder


def sentences(count):
    """Return a CoNLL file of WNUT-17's sentences. Each repetition of one leaves out another word."""
    real = (DATA / "tasks/wnut17-bert/truth.conll").read_text().strip("\n").split("\n\n")
    blocks = []
    for row in range(count):
        repetition, lines = row // len(real), real[row % len(real)].split("\n")
        if repetition and len(lines) > 1:
            del lines[(row + repetition) % len(lines)]
        blocks.append("".join(f"{line.split()[0]}\t{line.split()[-1]}\n" for line in lines))
    (path := WORK / f"wnut-{count}.conll").write_text("\n".join(blocks))
    return path


n_images = int(sys.argv[1]) if sys.argv[1:] else 200
n_sentences = int(sys.argv[2]) if sys.argv[2:] else 10_000
lines, targets = [], []
for kind, make_pool, n_rows in (("detr", images, n_images), ("bert", sentences, n_sentences)):
    if not n_rows:
        continue
    pool, run = make_pool(n_rows), WORK / kind
    shutil.rmtree(run, ignore_errors=True)
    script = measure([sys.executable, Path(__file__).with_name("region_scripts.py"), kind, pool, PEER_SCORES])
    ours = measure(distgini("prioritize", "--model", MODELS[kind], "--inputs", pool, "--out", run))

    scores = pd.read_parquet(run / "rankings/expected-errors.parquet").sort_values("row").score
    difference = np.abs(scores.to_numpy() - np.load(PEER_SCORES)).max()
    pace = script.seconds / ours.seconds
    lines.append((kind, f"{n_rows:,}", f"{script.seconds:.1f}", f"{ours.seconds:.1f}"))
    targets.append((f"{kind}: pace over that of the script, at least 0.9", pace, pace >= 0.9))
    targets.append((f"{kind}: the largest difference in score, at most 0.01", difference, difference <= 0.01))
show(("model", "rows", "the script's seconds", "distgini's seconds"), lines)
conclude(*targets)
