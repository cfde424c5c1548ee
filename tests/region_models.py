"""Running a detector or a tagger in tests, and tiny ones with random weights."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from PIL import Image

from distgini.inference import samples
from distgini.inference.columns import gather
from distgini.models import backends
from distgini.models.python import held
from distgini.models.python.input_style import InputStyle
from distgini.options.ranking import QueueOptions
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.storage.location import Location
from distgini.workflows.steps import model_rows, own_model_file
from distgini.workflows.steps.datasets import Datasets

SIZES = [(48, 32), (33, 57), (48, 32), (64, 64), (48, 32)]  # widths and heights
CLASSES = ("cat", "dog", "bird")
TAGS = ("O", "B-PER", "I-PER", "B-LOC", "I-LOC")


def write_images(folder="images", sizes=SIZES, first=0):
    Path(folder).mkdir(exist_ok=True)
    images = []
    for number, size in enumerate(sizes, first):
        blocks = np.random.default_rng(number).integers(0, 256, (4, 4, 3), np.uint8)
        images.append(Image.fromarray(blocks).resize(size))
        images[-1].save(f"{folder}/{number:02d}.png")
    return images


def run_model(model, inputs, **options):
    """Open a model as a job does, and return its file and its outputs, without ranking them."""
    with ExitStack() as stack:
        stack.callback(backends.forget_models)
        if not isinstance(model, str):
            model = stack.enter_context(held.holding(model, InputStyle()))
        job = QueueOptions.from_values({"model": model, "inputs": [str(inputs)], "out": "run"} | options)
        file = own_model_file.open_model(job, job.task)
        pool = Datasets(job, file, None, file.task).open_for_model(job.inputs)
        spec = model_rows.model_spec(job, file, [pool])
        return file, samples.outputs(spec, samples.first_rows(pool, len(pool)))["outputs"]


def stored_outputs(run="run"):
    rows = RankedRows(Run.open(Location.parse(str(run))))
    return gather(rows.parts, "outputs", rows.pool_indexes)


def as_outputs(result):
    """Convert a dictionary of boxes, scores and labels to (k, 6) outputs."""
    return np.c_[np.asarray(result["boxes"]), np.asarray(result["scores"]), np.asarray(result["labels"])]


def assert_same_boxes(outputs, expected, pixels=0.01, score=1e-4):
    """Check each image's boxes in any order. At least one image must have a box."""
    assert list(map(len, outputs)) == list(map(len, expected))
    assert sum(map(len, expected))
    for boxes, others in zip(outputs, expected, strict=True):
        is_close = (np.abs(boxes[:, None] - others) <= [*[pixels] * 4, score, 0]).all(axis=2)
        assert is_close.any(axis=0).all()
        assert is_close.any(axis=1).all()


def detector(family="Yolos", titles=CLASSES, seed=0):
    """Return a Transformers detector and its image processor."""
    import torch
    import transformers

    torch.manual_seed(seed)
    labels = {"id2label": dict(enumerate(titles))}
    size = (
        {"shortest_edge": 32, "longest_edge": 64}
        if family == "Yolos"
        else {"shortest_edge": 160, "longest_edge": 320}
    )
    backbone = {"embedding_size": 8, "hidden_sizes": [8, 8, 8], "depths": [1, 1, 1], "layer_type": "basic"}
    decoder = {"d_model": 32, "encoder_layers": 1, "decoder_layers": 2, "num_queries": 8}
    decoder |= {"encoder_ffn_dim": 8, "decoder_ffn_dim": 8}
    decoder |= {"encoder_attention_heads": 2, "decoder_attention_heads": 2}
    if family == "Yolos":
        shape = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
        config = transformers.YolosConfig(**shape, **labels, image_size=[32, 32], num_detection_tokens=6)
    elif family == "RTDetr":
        size = {"height": 64, "width": 64}
        config = transformers.RTDetrConfig(
            backbone_config=transformers.RTDetrResNetConfig(**backbone, out_indices=[1, 2, 3]),
            encoder_in_channels=[8, 8, 8],
            encoder_hidden_dim=32,
            decoder_in_channels=[32, 32, 32],
            **decoder,
            **labels,
        )
    else:
        config = getattr(transformers, f"{family}Config")(
            backbone_config=transformers.ResNetConfig(**backbone, out_indices=[3]), **decoder, **labels
        )
    model = getattr(transformers, f"{family}ForObjectDetection")(config).eval()
    with torch.no_grad():  # At first, all boxes are alike and say nothing of the image.
        for weight in model.parameters():
            weight.add_(torch.randn_like(weight) * (0.5 if family == "Yolos" else 0.1))
    return model, getattr(transformers, f"{family}ImageProcessorPil")(size=size)


def detected(model, processor, images):
    """Return the outputs that Transformers' own post-processing gives for each image alone."""
    import torch

    outputs = []
    for image in images:
        with torch.no_grad():
            raw = model(**processor(image.convert("RGB"), return_tensors="pt"))
        [result] = processor.post_process_object_detection(raw, 0.01, [(image.height, image.width)])
        outputs.append(as_outputs(result))
    return outputs


def save(parts, folder="model"):
    for part in parts:
        part.save_pretrained(folder)
    return folder
