"""Transformers models, against the library itself."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import by_row, distgini, free_port, ranking, summary

pytestmark = pytest.mark.filterwarnings("ignore")
TEXTS = ["good film", "=not <b>very</b> good, bad; film", "bad", "very " * 30, "not good"]
RUN = ("prioritize", "--model", "model", "--out", "run", "--workers", 1)


def confidences(model, inputs):
    return [model(**one).logits.softmax(1).max().item() for one in inputs]


@pytest.mark.usefixtures("ray_running")
def test_text_in_every_form_and_on_its_way_to_people(cli):
    import networks

    model, tokenizer = networks.text_model("model")
    table = pd.DataFrame({"id": [f"{row}.txt" for row in range(5)], "text": TEXTS, "other": TEXTS[::-1]})
    (
        table.to_csv("x.csv", index=False),
        table.to_parquet("x.parquet"),
        table.to_json("x.jsonl", orient="records", lines=True),
    )
    Path("texts").mkdir()
    for name, text in zip(table.id, TEXTS, strict=True):
        Path("texts", name).write_text(text)
    cut = {"truncation": True, "max_length": 12, "return_tensors": "pt"}
    cli(*RUN, "--inputs", "x.csv", "--text-column", "text", "--text-column", "other")
    pairs = confidences(model, (tokenizer(*pair, **cut) for pair in zip(TEXTS, TEXTS[::-1], strict=True)))
    assert by_row(ranking(), "confidence") == pytest.approx(pairs, abs=1e-5)
    for pool in ("texts", "x.parquet", "x.jsonl", "x.csv"):
        cli(*RUN, "--inputs", pool, "--method", "deepgini", "--method", "nns", "--method", "nac-0-ctm")
        assert by_row(ranking(), "confidence") == pytest.approx(
            confidences(model, (tokenizer(one, **cut) for one in TEXTS)), abs=1e-5
        )
        assert (summary()["classes"], summary()["rows_truncated"]) == (["no", "yes"], 2)
    assert f"'{TEXTS[1]}" in pd.read_csv("run/queue.csv").text.tolist()
    assert "&lt;b&gt;very" in Path("run/report.html").read_text()
    cli("export", "--run", "run", "--out", "tasks", "--format", "label-studio")
    assert TEXTS[1] in [task["data"]["text"] for task in json.loads(Path("tasks/tasks.json").read_text())]


@pytest.mark.usefixtures("ray_running")
def test_photographs_get_the_models_own_preprocessing_and_names(cli):
    import networks

    model, processor = networks.image_model("model")
    Path("pool/tench").mkdir(parents=True)
    random = np.random.default_rng(0)
    images = [
        Image.fromarray(random.integers(0, 256, shape, np.uint8))
        for shape in ((30, 50, 3), (64, 40), (33, 33, 3))
    ]
    for number, image in enumerate(images):
        image.save(f"pool/tench/{number}.png")
    cli(*RUN, "--inputs", "pool", "--method", "deepgini", "--method", "consensus", "--embedder", "model")
    expected = confidences(model, (processor(image.convert("RGB"), return_tensors="pt") for image in images))
    assert by_row(ranking(), "confidence") == pytest.approx(expected, abs=1e-5)
    assert (summary()["classes"], summary()["rows_with_truth"]) == (
        ["crane (0)", "tench, Tinca", "crane (2)"],
        3,
    )
    assert "its own preprocessing" in cli(*RUN, "--inputs", "pool", "--resize", 9, status=2)


def test_what_transformers_would_let_pass_is_refused(cli):
    import networks

    networks.text_model("model", "BertModel")
    assert "head would be random" in cli("layers", "--model", "model", status=2)
    config = json.loads(Path("model/config.json").read_text())
    remote = {
        "model_type": "own",
        "auto_map": {"AutoConfig": "own.Config", "AutoModelForSequenceClassification": "own.Model"},
    }
    Path("model/config.json").write_text(json.dumps(config | remote))
    Path("model/own.py").write_text(f"open({str(Path('ran').absolute())!r}, 'w')")
    assert "--trust" in cli("layers", "--model", "model", status=2)
    assert not Path("ran").exists()
    Path("model/tokenizer.json").unlink()
    assert "no tokenizer" in cli("layers", "--model", "model", status=2)
    assert "write hf:owner/name" in cli("layers", "--model", "owner/name", status=2)


@pytest.mark.slow
def test_a_hub_that_cannot_be_reached():
    closed = {"HF_ENDPOINT": f"http://127.0.0.1:{free_port()}", "HF_HOME": "empty"}
    with distgini("layers", "--model", "hf:owner/name", environment=os.environ | closed) as refused:
        assert "not in the cache, and the Hub cannot be reached" in refused.finish(2)


@pytest.mark.slow
def test_a_real_model_from_the_hub_and_then_offline():
    pd.DataFrame(
        {"text": ["a wonderful film", "dull and far too long"], "label": ["positive", "negative"]}
    ).to_csv("x.csv")
    given = (
        "prioritize",
        "--model",
        "hf:distilbert/distilbert-base-uncased-finetuned-sst-2-english",
        "--inputs",
        "x.csv",
        "--workers",
        1,
    )
    with distgini(*given, "--out", "run") as running:
        running.process.wait(900)
        if "the Hub cannot be reached" in running.log.read_text():
            pytest.skip("the Hugging Face Hub cannot be reached")
        running.finish()
    with distgini(*given, "--out", "again", environment=os.environ | {"HF_HUB_OFFLINE": "1"}) as running:
        running.finish()
    assert (
        summary()["rows_with_truth"],
        summary()["misclassified"],
        len(summary()["model"]["revision"]),
    ) == (2, 0, 40)
    assert ranking().equals(ranking("again"))
