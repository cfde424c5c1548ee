"""What a careful user would run on photographs: `photo_scripts.py torch|onnx|export FOLDER OUT`.

Each scores ResNet-50 in one single-threaded process for each core, with Pillow's preprocessing.
"""

import os
import sys
from multiprocessing import get_context
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
from PIL import Image

MODEL, BATCH = "microsoft/resnet-50", 4
MEAN, STD = np.float32([0.485, 0.456, 0.406]), np.float32([0.229, 0.224, 0.225])
kind, folder, out = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
exported = out.with_name("resnet-50.onnx")


def pixels(path):
    image = Image.open(path).convert("RGB")
    width, height = (256 * side // min(image.size) for side in image.size)
    left, top = (width - 224) // 2, (height - 224) // 2
    image = image.resize((width, height), Image.Resampling.BICUBIC).crop((left, top, left + 224, top + 224))
    return (np.asarray(image) / np.float32(255) - MEAN) / STD


def torch_model():
    import torch
    from transformers import AutoModelForImageClassification

    return AutoModelForImageClassification.from_pretrained(MODEL).to(memory_format=torch.channels_last)


def forward_pass():
    if kind == "onnx":
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(exported, options)
        return lambda batch: session.run(None, {"x": np.ascontiguousarray(batch)})[0]
    import torch

    model = torch_model()
    return torch.inference_mode()(lambda batch: model(torch.from_numpy(batch)).logits.numpy())


def scores(paths):
    forward, logits = forward_pass(), []
    for start in range(0, len(paths), BATCH):
        logits.append(
            forward(np.stack([pixels(path) for path in paths[start : start + BATCH]]).transpose(0, 3, 1, 2))
        )
    p = np.exp((logits := np.concatenate(logits)) - logits.max(axis=1, keepdims=True))
    return np.c_[1 - np.square(p / p.sum(axis=1, keepdims=True)).sum(axis=1), p.argmax(axis=1)]


if kind == "export":
    import torch

    example = (torch.rand(2, 3, 224, 224),)
    torch.onnx.export(
        torch_model(), example, exported, dynamo=False, input_names=["x"], dynamic_axes={"x": {0: "n"}}
    )
else:
    cores = len(os.sched_getaffinity(0))
    with get_context("fork").Pool(cores) as pool:
        np.save(out, np.concatenate(pool.map(scores, np.array_split(sorted(folder.iterdir()), cores))))
