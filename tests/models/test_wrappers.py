"""A model that is no classifier is named as what it is, with a function that does make one of it."""

import json
import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from textwrap import dedent

import numpy as np
import pytest
from PIL import Image
from support import distgini, save_onnx

from distgini import InputError, prioritize
from distgini.models import wrappers

RUN = ("prioritize", "--inputs", "pool.txt", "--out", "run", "--model")


@pytest.fixture(autouse=True)
def _pool(_in_own_folder):
    Path("pool.txt").write_text("one text\nand another\n")


def code_in(message):
    return dedent("\n".join(line for line in message.splitlines() if line.startswith("    ")))


def save_folder(config, weight="encoder.weight"):
    from safetensors.numpy import save_file

    Path("model").mkdir()
    Path("model/config.json").write_text(json.dumps(config))
    Path("model/vocab.txt").write_text("word")
    save_file({weight: np.zeros(1)}, "model/model.safetensors")


@pytest.mark.parametrize(
    ("architecture", "more", "task"),
    [
        ("OwlViTForObjectDetection", {}, "zero shot object detection"),
        ("GroundingDinoForObjectDetection", {}, "zero shot object detection"),
        ("WhisperForConditionalGeneration", {"num_mel_bins": 80}, "speech recognition"),
        ("Wav2Vec2ForCTC", {}, "speech recognition"),
        ("Wav2Vec2ForSequenceClassification", {"conv_stride": [5]}, "audio classification"),
        ("LlavaForConditionalGeneration", {"vision_config": {"size": 1}}, "text from images"),
        ("SegformerForSemanticSegmentation", {}, "semantic segmentation"),
        ("Mask2FormerForUniversalSegmentation", {}, "segmentation"),
        ("DPTForDepthEstimation", {}, "depth estimation"),
        ("MPNetModel", {"vocab_size": 1}, "a sentence encoder"),
    ],
)
def test_a_folder_of_another_task_is_named_before_any_work(architecture, more, task, cli):
    save_folder({"architectures": [architecture]} | more)
    printed = cli(*RUN, "model", status=2)
    assert task in printed.partition(", but distgini")[0]
    assert "def predict(" in code_in(printed)
    compile(code_in(printed), "wrapper.py", "exec")
    assert not Path("run").exists()


def test_a_classifier_whose_configuration_names_only_its_encoder_is_not_refused():
    from distgini.models import backends

    save_folder({"architectures": ["BertModel"], "vocab_size": 1}, weight="classifier.weight")
    assert not backends.inspect("model", None, False).other_task


@pytest.mark.parametrize(
    ("signature", "task"),
    [
        ("(float[N,3,8,8] x) => (float[N,3,8,8] y) { y = Relu(x) }", "segmentation"),
        ("(float[N,3] x) => (float[N,3] logits, float[N,3] pred_boxes) { logits = Relu(x) }", "detection"),
        ("(float[N,3] x) => (float[N,3] embeddings) { embeddings = Relu(x) }", "an encoder"),
    ],
)
def test_an_onnx_graph_of_another_task_is_named_before_any_work(signature, task, cli):
    save_onnx("m.onnx", f"g {signature}")
    printed = cli(*RUN, "m.onnx", status=2)
    assert task in printed.partition(", but distgini")[0]
    assert "def predict(" in code_in(printed)


@pytest.fixture
def hub():
    """A Hub on this machine, whose model owner/speaker has a config.json. Yields its settings and its log."""
    config, asked = json.dumps({"architectures": ["LlamaForCausalLM"]}).encode(), []

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked.append(self.path)
            exists = self.path.startswith("/owner/speaker/resolve/") and self.path.endswith("/config.json")
            self.send_response(200 if exists else 404)
            self.send_header("X-Repo-Commit", "a" * 40)
            self.send_header(*(("ETag", '"1"') if exists else ("X-Error-Code", "EntryNotFound")))
            self.send_header("Content-Length", str(len(config)))
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(config)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        environment = {name: value for name, value in os.environ.items() if not name.startswith("HF_")}
        address = f"http://127.0.0.1:{server.server_port}"
        yield environment | {"HF_ENDPOINT": address, "HF_HOME": "cache", "NO_PROXY": "127.0.0.1"}, asked
        server.shutdown()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words"), [("speaker", "a language model"), ("other", "has no config.json, so")]
)
def test_a_hub_model_of_another_kind_is_named_before_its_weights_are_asked_for(name, words, hub):
    environment, asked = hub
    with distgini(*RUN, f"hf:owner/{name}", environment=environment) as refused:
        printed = refused.finish(2)
    assert words in printed
    assert ("pass --prompt" if name == "speaker" else "def predict(") in printed
    assert all(path.endswith("config.json") for path in asked if "owner" in path)


@pytest.mark.slow
def test_a_broken_tokenizer_beside_an_onnx_model_is_refused_and_not_tried_again(cli):
    Path("model").mkdir()
    save_onnx("model/model.onnx", "g (int64[N,3] input_ids) => (float[N,3] y) { y = Cast<to=1>(input_ids) }")
    Path("model/config.json").write_text('{"model_type": "bert"}')
    Path("model/tokenizer.json").write_text("{")
    assert "cannot load the tokenizer" in cli(*RUN, "model", status=2)


def test_a_path_stays_text_in_the_code():
    from distgini.models.transformers.file import source_in_code

    path = 'it\'s "SOURCE" {0}\\n'
    assert eval(source_in_code(path)) == path
    assert repr(path) in wrappers.advice(wrappers.SEGMENTATION, source_in_code(path))


def tiny_model(kind):
    """Return the parts of a model with random weights, and some rows for it."""
    import small_models as small
    import transformers

    tokenizer = small.tokenizer(mask_token="blue")
    if kind == "MaskedLM":
        return (small.bert(head=kind), tokenizer), small.texts(3)
    if kind == "encoder":
        return (small.bert().bert, tokenizer), small.texts(3)

    images = list(map(Image.fromarray, np.random.default_rng(0).integers(0, 256, (3, 32, 32, 3), np.uint8)))
    size = {"height": 32, "width": 32}
    config = transformers.SegformerConfig(
        hidden_sizes=[8] * 4, num_attention_heads=[1] * 4, sr_ratios=[1] * 4
    )
    processor = transformers.SegformerImageProcessorPil(size=size)
    return (transformers.SegformerForSemanticSegmentation(config), processor), images


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["MaskedLM", "encoder", "segmentation"])
def test_the_function_that_is_shown_runs_as_it_is(kind):
    parts, rows = tiny_model(kind)
    for part in parts:
        part.save_pretrained("model")
    with pytest.raises(InputError) as refusal:
        prioritize("model", rows)
    defined = {}
    exec(code_in(str(refusal.value)), defined)
    run = prioritize(defined["predict"], rows)
    assert len(run.ranking) == len(rows)
    assert run.ranking.score.between(0, 0.5 + 1e-6).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_function_that_is_shown_for_a_zero_shot_detector_gives_its_boxes():
    import small_models as small
    import transformers

    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    config = transformers.OwlViTConfig(
        text_config=sizes, vision_config=sizes | {"image_size": 32, "patch_size": 16}, projection_dim=8
    )
    model = transformers.OwlViTForObjectDetection(config)
    for weight in model.class_head.parameters():
        weight.data.zero_()  # so every score is 0.5
    processor = transformers.OwlViTImageProcessorPil(size={"height": 32, "width": 32})
    for part in (model, processor, small.tokenizer()):
        part.save_pretrained("model")
    images = [Image.new("RGB", (40, 30), colour) for colour in ("red", "blue")]
    with pytest.raises(InputError) as refusal:
        prioritize("model", images)
    defined = {}
    exec(code_in(str(refusal.value)), defined)
    run = prioritize(defined["predict"], images)
    assert (run["task"], run["classes"]) == ("detection", ["cat", "dog"])
    assert run.ranking.score.tolist() == pytest.approx([4, 4])  # 4 patches and 2 names
