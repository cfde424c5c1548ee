"""Model files say what they are for and what they take, and each gives its own library's scores."""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import assert_scores, save_onnx, softmax

import distgini
from distgini import InputError

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("ray_running")]
PIXELS = np.random.default_rng(0).integers(0, 256, (12, 16, 16, 3), np.uint8)


@pytest.fixture
def small():
    return __import__("small_models")


def rank(model, inputs, **options):
    return distgini.prioritize(model, inputs, workers=1, **options)


def save(*parts, folder="model"):
    for part in parts:
        part.save_pretrained(folder)


@pytest.mark.parametrize(
    ("options", "task"),
    [
        ({"head": "TokenClassification"}, "token classification"),
        ({"head": "QuestionAnswering"}, "question answering"),
        ({"head": "MaskedLM"}, "masked words"),
        ({"problem_type": "multi_label_classification"}, "multi-label"),
        ({"names": ["score"]}, "regression"),
    ],
)
def test_another_task_is_named(small, options, task):
    save(small.bert(**options), small.tokenizer())
    with pytest.raises(InputError, match=f"(?s){task}.*FILE.py::NAME"):
        rank("model", small.texts())


def test_zero_shot_is_the_pipelines(small):
    import transformers

    model, tokenizer = small.bert(["entailment", "neutral", "contradiction"]), small.tokenizer()
    save(model, tokenizer)
    topics, texts = ["red", "green blue", "six"], small.texts()
    results = transformers.pipeline("zero-shot-classification", model=model, tokenizer=tokenizer)(
        texts, topics
    )
    expected = [[result["scores"][result["labels"].index(topic)] for topic in topics] for result in results]
    run = rank("model", texts, classes=topics)
    assert_scores(run.ranking, np.array(expected))
    assert run["classes"] == topics
    with pytest.raises(InputError, match="entailment"):
        rank("model", texts)


def test_a_peft_adapter(small):
    import peft

    save(small.bert())
    base = type(small.bert()).from_pretrained(Path("model").resolve())
    adapted = peft.get_peft_model(
        base, peft.LoraConfig(task_type="SEQ_CLS", r=2, init_lora_weights=False)
    ).eval()
    save(adapted, small.tokenizer(), folder="adapter")
    expected = small.text_probabilities(adapted, small.tokenizer(), small.texts())
    assert_scores(rank("adapter", small.texts()).ranking, expected)
    assert_scores(rank((adapted, small.tokenizer()), small.texts()).ranking, expected)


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
        rank("model", small.texts()).ranking, small.text_probabilities(model, tokenizer, small.texts())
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


def test_onnx_folders_with_a_tokenizer_or_a_processor(small):
    import torch

    model, tokenizer, texts = small.bert(), small.tokenizer(), small.texts()
    save(model.config, tokenizer)
    export(model, dict(tokenizer(texts[:2], padding=True, return_tensors="pt")), "model/model.onnx")
    run = rank("model", texts)
    assert_scores(run.ranking, small.text_probabilities(model, tokenizer, texts))
    assert run["classes"] == ["cold", "mild", "hot"]

    save((vit := small.vit()).config, folder="vit")
    processor = {"image_processor_type": "ViTImageProcessor", "size": {"height": 16, "width": 16}}
    Path("vit/processor_config.json").write_text(json.dumps({"image_processor": processor}))
    export(vit, {"pixel_values": torch.zeros(2, 3, 16, 16)}, "vit/model.onnx")
    assert_scores(
        rank("vit", list(map(Image.fromarray, PIXELS))).ranking, small.image_probabilities(vit, PIXELS)
    )


def test_onnx_metadata_gives_classes_and_columns():
    import onnx

    save_onnx("m.onnx")
    model = onnx.load("m.onnx")
    onnx.helper.set_model_props(
        model, {"names": "{0: 'x', 1: 'y', 2: 'z'}", "feature_names": '["a", "b", "c"]'}
    )
    onnx.save(model, "m.onnx")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 3)), columns=list("abc"))
    frame[list("cab")].assign(other=1.5).to_csv("pool.csv", index=False)
    run = rank("m.onnx", "pool.csv")
    assert_scores(run.ranking, softmax(frame.to_numpy()))
    assert run["classes"] == ["x", "y", "z"]


def test_an_onnx_pipeline_of_text():
    from skl2onnx import to_onnx
    from skl2onnx.common.data_types import StringTensorType
    from sklearn.feature_extraction.text import CountVectorizer
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    texts = ["good stuff", "bad stuff", "good good", "so bad"]
    model = make_pipeline(CountVectorizer(lowercase=False), LogisticRegression()).fit(
        texts, ["yes", "no", "yes", "no"]
    )
    Path("m.onnx").write_bytes(
        to_onnx(model, initial_types=[("text", StringTensorType([None, 1]))]).SerializeToString()
    )
    assert_scores(rank("m.onnx", texts).ranking, model.predict_proba(texts))


def test_a_graph_that_rescales_gets_bytes_and_one_class_for_all_is_warned_of():
    graph = """g (float[N,16,16,3] x) => (float[N,3] y) <float divisor = {255}> {
        scaled = Div(x, divisor)
        y = ReduceMean<axes = [1, 2], keepdims = 0>(scaled) }"""
    save_onnx("m.onnx", graph)
    run = rank("m.onnx", PIXELS, outputs="logits")
    assert_scores(run.ranking, softmax(PIXELS.mean(axis=(1, 2)) / 255), tolerance=1e-6)
    assert not any("one class" in warning for warning in run["warnings"])
    shifted = rank("m.onnx", PIXELS, outputs="logits", mean=[0, 0, -9])
    assert any("one class for 12 of 12" in warning for warning in shifted["warnings"])


def test_a_checkpoint_is_searched_for_the_weights_that_fit(capsys):
    import torch

    Path("net.py").write_text("import torch\ndef build():\n    return torch.nn.Linear(4, 3)")
    student, average, rows = torch.nn.Linear(4, 3), torch.nn.Linear(4, 3), torch.randn(9, 4)
    checkpoint = {
        "critic": torch.nn.Linear(4, 1).state_dict(),
        "states": [{f"module.backbone.{name}": tensor for name, tensor in student.state_dict().items()}],
        "ema": average.state_dict(),
        "args": argparse.Namespace(best=np.float64(0.9)),
    }
    torch.save(checkpoint, "last.pt")
    for path, module in (("last.pt", student), ("last.pt::ema", average)):
        run = rank(path, rows, model_code="net.py::build", outputs="logits")
        assert_scores(run.ranking, softmax(module(rows).detach().numpy()))
    assert "under 'states/0/backbone' are used. Those under 'ema' fit too" in capsys.readouterr().err
    torch.save({"critic": checkpoint["critic"]}, "last.pt")
    with pytest.raises(InputError, match="is 1×4, not 3×4"):
        rank("last.pt", rows, model_code="net.py::build")


def test_a_timm_model():
    timm = pytest.importorskip("timm", reason="timm needs a torchvision that fits the installed torch")
    import torch

    module = timm.create_model("test_resnet", num_classes=5).eval()
    module.fc.weight.data *= 50
    timm.models._hub.save_for_hf(module, "model", safe_serialization=True)
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(module))
    images = list(map(Image.fromarray, PIXELS))
    expected = softmax(module(torch.stack(list(map(transform, images)))).detach().numpy())
    for model in ("model", module):
        assert_scores(rank(model, images).ranking, expected)
