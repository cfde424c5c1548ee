"""What a careful user would run to classify by a prompt: `language_script.py FILE.csv PROMPT.txt OUT`.

It scores flan-t5-small on batches of similar length, in one single-threaded process for each core. It knows
that of the classes' four spellings only "Negative" takes two tokens, so one pass of the decoder scores all.
"""

import os
import sys
from multiprocessing import get_context
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import pandas as pd
import torch
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

MODEL, BATCH = "google/flan-t5-small", 32
tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModelForSeq2SeqLM.from_pretrained(MODEL)
template = Path(sys.argv[2]).read_text()
tokens = tokenizer([template.replace("{text}", text) for text in pd.read_csv(sys.argv[1]).text])["input_ids"]
spellings = tokenizer(["negative", "Negative", "positive", "Positive"], add_special_tokens=False)["input_ids"]
[negative], [neg, ative], [positive], [capital_positive] = spellings


@torch.inference_mode()
def scores(rows):
    batch = tokenizer.pad({"input_ids": [tokens[row] for row in rows]}, return_tensors="pt")
    answer = torch.tensor([[model.config.decoder_start_token_id, neg]] * len(rows))
    logits = model(**batch, decoder_input_ids=answer, use_cache=False).logits
    first, second = logits.softmax(2).numpy().swapaxes(0, 1)
    p = np.c_[
        first[:, negative] + first[:, neg] * second[:, ative], first[:, positive] + first[:, capital_positive]
    ]
    p /= p.sum(axis=1, keepdims=True)
    return np.c_[1 - np.square(p).sum(axis=1), p.argmax(axis=1)]


order = np.argsort([-len(row) for row in tokens], kind="stable")
batches = np.split(order, range(BATCH, len(order), BATCH))
with get_context("fork").Pool(len(os.sched_getaffinity(0))) as pool:
    np.save(sys.argv[3], np.concatenate(pool.map(scores, batches, chunksize=1))[np.argsort(order)])
