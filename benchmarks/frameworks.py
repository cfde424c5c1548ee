"""Hub models: the actors' steady rate beside bare forward passes, and beside `pipeline` on text."""

import os
import shutil
import subprocess
import sys
import time
from functools import partial

import pandas as pd
from subjects import DATA, WORK, conclude, distgini, measure, show, summary

RESNET = "microsoft/resnet-50"
SST = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
PHOTOS = sorted((DATA / "photos").glob("*.[jJ]*"))[:256]
CORES = len(os.sched_getaffinity(0))


def rate(run, batches):
    run(batches[0])
    start_time = time.perf_counter()
    return sum(len(run(batch)) for batch in batches) / (time.perf_counter() - start_time)


def peer(name):
    """Rows a second in this process. A bare pass has its inputs ready, in the batches that suit it best."""
    import torch
    import transformers

    torch.set_grad_enabled(False)
    texts = pd.read_csv(DATA / "sst2/dev.csv").text.tolist()
    if name == "photographs":
        model = transformers.AutoModelForImageClassification.from_pretrained(RESNET).to(
            memory_format=torch.channels_last
        )
        pixels = torch.rand(32, 3, 224, 224).to(memory_format=torch.channels_last)
        return max(rate(lambda batch: model(batch).logits, pixels.split(size)) for size in (1, 4))
    if name == "pipeline":
        pipeline = transformers.pipeline("text-classification", SST)
        return max(rate(partial(pipeline, batch_size=size), [texts[:16], texts[:256]]) for size in (1, 8, 32))
    model = transformers.AutoModelForSequenceClassification.from_pretrained(SST)
    tokenizer = transformers.AutoTokenizer.from_pretrained(SST)
    texts = sorted(texts[::2], key=lambda text: len(tokenizer(text)["input_ids"]))
    batches = [
        tokenizer(texts[start : start + 16], padding=True, return_tensors="pt")
        for start in range(0, len(texts), 16)
    ]
    return rate(lambda batch: model(**batch).logits, batches)


def peers(name, processes):
    environment = os.environ | {"OMP_NUM_THREADS": str(CORES // processes)}
    started = [
        subprocess.Popen(
            [sys.executable, __file__, name],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        for _ in range(processes)
    ]
    return sum(float(one.communicate()[0]) for one in started)


def ours(model, pool):
    """From when an actor has its model until it has no more work."""
    shutil.rmtree(run := WORK / "frameworks", ignore_errors=True)
    measure(
        distgini("prioritize", "--model", f"hf:{model}", "--inputs", pool, "--out", run, "--engine", "native")
    )
    return sum(
        one["rows"] / (one["busy_seconds"] + one["input_wait_seconds"]) for one in summary(run)["devices"]
    )


if sys.argv[1:]:
    sys.exit(print(peer(sys.argv[1])))
(photos := WORK / "photos-256").mkdir(exist_ok=True)
for path in PHOTOS:
    shutil.copyfile(path, photos / path.name)
pairs = [(ours(RESNET, photos), peers("photographs", CORES)) for _ in range(3)]
print("Photographs a second, distgini / bare:", ", ".join(f"{a:.1f} / {b:.1f}" for a, b in pairs))
images, bare_images = sorted(pairs, key=lambda pair: pair[0] / pair[1])[1]
text = ours(SST, DATA / "sst2/dev.csv")
bare_text = peers("text", CORES)
piped = peers("pipeline", 1)
rows = [
    ("ResNet-50", f"{images:.1f}", f"{bare_images:.1f}", ""),
    ("DistilBERT", f"{text:.1f}", f"{bare_text:.1f}", f"{piped:.1f}"),
]
show(("rows a second", "distgini", "bare", "pipeline"), rows)
conclude(
    ("photographs over bare passes, at least 0.9", images / bare_images, images >= 0.9 * bare_images),
    ("text over bare passes, at least 0.9", text / bare_text, text >= 0.9 * bare_text),
    ("text over pipeline, at least 1.5", text / piped, text >= 1.5 * piped),
)
