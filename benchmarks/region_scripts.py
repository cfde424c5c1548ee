"""What a careful user would run: `region_scripts.py detr FOLDER OUT`, or the same with `bert FILE.conll`.

Each saves every row's expected errors, and works in one single-threaded process for each core. DETR takes one
image at a time, since padding changes its boxes, and has its channels last. BERT takes batches of sentences
of similar length.
"""

import os
import sys
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import torch
import transformers
from PIL import Image

DETR, BERT, BATCH = "facebook/detr-resnet-50", "dslim/bert-base-NER", 16
kind, pool, out = sys.argv[1:]


@torch.inference_mode()
def errors_of_image(path):
    image = Image.open(path).convert("RGB")
    inputs = processor(image, return_tensors="pt")
    outputs = model(inputs["pixel_values"].contiguous(memory_format=torch.channels_last))
    [found] = processor.post_process_object_detection(outputs, 0.01, [(image.height, image.width)])
    has_name = [model.config.id2label[number] != "N/A" for number in found["labels"].tolist()]
    scores = found["scores"].numpy()[has_name]
    return np.minimum(scores, 1 - scores).sum()


@torch.inference_mode()
def errors_of_sentences(rows):
    batch = tokenizer.pad({"input_ids": [encoded["input_ids"][row] for row in rows]}, return_tensors="pt")
    doubts = 1 - model(**batch).logits.softmax(2).amax(2).numpy()
    errors = []
    for row, of_tokens in zip(rows, doubts, strict=True):
        words = [None, *encoded.word_ids(row)]
        is_first = [word not in (None, before) for before, word in pairwise(words)]
        errors.append(of_tokens[: len(is_first)][is_first].sum())
    return errors


def in_processes(function, items):
    with get_context("fork").Pool(len(os.sched_getaffinity(0))) as processes:
        return processes.map(function, items, chunksize=1)


if kind == "detr":
    processor = transformers.AutoImageProcessor.from_pretrained(DETR, backend="pil")
    model = transformers.AutoModelForObjectDetection.from_pretrained(DETR).to(
        memory_format=torch.channels_last
    )
    np.save(out, in_processes(errors_of_image, sorted(Path(pool).iterdir())))
else:
    tokenizer = transformers.AutoTokenizer.from_pretrained(BERT)
    model = transformers.AutoModelForTokenClassification.from_pretrained(BERT)
    blocks = Path(pool).read_text().strip("\n").split("\n\n")
    encoded = tokenizer(
        [[line.split("\t")[0] for line in block.split("\n")] for block in blocks], is_split_into_words=True
    )
    order = np.argsort([-len(ids) for ids in encoded["input_ids"]], kind="stable")
    batches = [rows.tolist() for rows in np.split(order, range(BATCH, len(order), BATCH))]
    np.save(out, np.concatenate(in_processes(errors_of_sentences, batches))[np.argsort(order)])
