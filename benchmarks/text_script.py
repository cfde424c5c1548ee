"""What a careful user would run on sentences: `text_script.py FILE.csv OUT`.

It scores DistilBERT on batches of similar length, in one single-threaded process for each core.
"""

import os
import sys
from multiprocessing import get_context

os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import pandas as pd
import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

MODEL, BATCH = "distilbert/distilbert-base-uncased-finetuned-sst-2-english", 32
tokenizer, model = (
    AutoTokenizer.from_pretrained(MODEL),
    AutoModelForSequenceClassification.from_pretrained(MODEL),
)
tokens = tokenizer(list(pd.read_csv(sys.argv[1]).text), truncation=True)["input_ids"]


@torch.inference_mode()
def scores(rows):
    batch = tokenizer.pad({"input_ids": [tokens[row] for row in rows]}, return_tensors="pt")
    p = model(**batch).logits.double().softmax(1).numpy()
    return np.c_[1 - np.square(p).sum(axis=1), p.argmax(axis=1)]


order = np.argsort([-len(row) for row in tokens], kind="stable")
batches = np.split(order, range(BATCH, len(order), BATCH))
with get_context("fork").Pool(len(os.sched_getaffinity(0))) as pool:
    np.save(sys.argv[2], np.concatenate(pool.map(scores, batches, chunksize=1))[np.argsort(order)])
