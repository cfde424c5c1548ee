"""Transformers models, against the library itself."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import assert_scores, by_row, distgini, free_port, ranking, summary

from distgini import InputError, prioritize

pytestmark = pytest.mark.filterwarnings("ignore")
PIXELS = np.random.default_rng(0).integers(0, 256, (12, 16, 16, 3), np.uint8)
TEXTS = ["good film", "=not <b>very</b> good, bad; film", "bad", "very " * 30, "not good"]
RUN = ("prioritize", "--model", "model", "--out", "run", "--workers", 1)


def confidences(model, inputs):
    return [model(**one).logits.softmax(1).max().item() for one in inputs]


@pytest.mark.usefixtures("ray_running")
@pytest.mark.slow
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


@pytest.fixture
def small():
    return __import__("small_models")


def save(*parts, folder="model"):
    for part in parts:
        part.save_pretrained(folder)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
@pytest.mark.parametrize(
    ("options", "task"),
    [
        ({"head": "QuestionAnswering"}, "question answering"),
        ({"head": "MaskedLM"}, "masked words"),
        ({"names": ["score"]}, "regression"),
    ],
)
def test_another_task_is_named(small, options, task):
    save(small.bert(**options), small.tokenizer())
    with pytest.raises(InputError, match=f"(?s){task}.*FILE.py::NAME"):
        prioritize("model", small.texts(), workers=1)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_zero_shot_is_the_pipelines(small):
    import transformers

    model, tokenizer = small.bert(["entailment", "neutral", "contradiction"]), small.tokenizer()
    save(model, tokenizer)
    topics, texts = ["red", "green blue", "six"], small.texts()
    results = transformers.pipeline("zero-shot-classification", model=model, tokenizer=tokenizer)(
        texts, topics
    )
    expected = [[result["scores"][result["labels"].index(topic)] for topic in topics] for result in results]
    run = prioritize("model", texts, classes=topics, workers=1)
    assert_scores(run.ranking, np.array(expected))
    assert run["classes"] == topics
    with pytest.raises(InputError, match="entailment"):
        prioritize("model", texts, workers=1)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_a_peft_adapter(small):
    import peft

    save(small.bert())
    base = type(small.bert()).from_pretrained(Path("model").resolve())
    adapted = peft.get_peft_model(
        base, peft.LoraConfig(task_type="SEQ_CLS", r=2, init_lora_weights=False)
    ).eval()
    save(adapted, small.tokenizer(), folder="adapter")
    expected = small.text_probabilities(adapted, small.tokenizer(), small.texts())
    assert_scores(prioritize("adapter", small.texts(), workers=1).ranking, expected)
    assert_scores(prioritize((adapted, small.tokenizer()), small.texts(), workers=1).ranking, expected)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_a_model_that_reads_its_last_token(small):
    import transformers

    config = transformers.XLNetConfig(
        vocab_size=16, d_model=8, n_layer=1, n_head=2, d_inner=8, initializer_range=0.5, pad_token_id=0
    )
    model, tokenizer = (
        transformers.XLNetForSequenceClassification(config).eval(),
        small.tokenizer("$A [SEP] [CLS]"),
    )
    save(model, tokenizer)
    assert_scores(
        prioritize("model", small.texts(), workers=1).ranking,
        small.text_probabilities(model, tokenizer, small.texts()),
    )


def export(model, example, path):
    import torch

    class Logits(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = model

        def forward(self, *values):
            return self.model(**dict(zip(example, values, strict=True))).logits

    axes = {name: {0: "n", 1: "length"} if values.ndim == 2 else {0: "n"} for name, values in example.items()}
    torch.onnx.export(
        Logits().eval(),
        tuple(example.values()),
        path,
        input_names=list(example),
        dynamic_axes=axes,
        dynamo=False,
    )


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_onnx_folders_with_a_tokenizer_or_a_processor(small):
    import torch

    model, tokenizer, texts = small.bert(), small.tokenizer(), small.texts()
    save(model.config, tokenizer)
    export(model, dict(tokenizer(texts[:2], padding=True, return_tensors="pt")), "model/model.onnx")
    run = prioritize("model", texts, workers=1)
    assert_scores(run.ranking, small.text_probabilities(model, tokenizer, texts))
    assert run["classes"] == ["cold", "mild", "hot"]

    save((vit := small.vit()).config, folder="vit")
    processor = {"image_processor_type": "ViTImageProcessor", "size": {"height": 16, "width": 16}}
    Path("vit/processor_config.json").write_text(json.dumps({"image_processor": processor}))
    export(vit, {"pixel_values": torch.zeros(2, 3, 16, 16)}, "vit/model.onnx")
    assert_scores(
        prioritize("vit", list(map(Image.fromarray, PIXELS)), workers=1).ranking,
        small.image_probabilities(vit, PIXELS),
    )
