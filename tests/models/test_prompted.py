"""Language models of Transformers, against scoring each row and each class in a pass of its own."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import small_models as small
import torch
import transformers
from support import assert_scores, ranking, summary

from distgini import InputError, prioritize
from distgini.models import backends
from distgini.models.base import ModelSpec
from distgini.models.language.file import with_prompt
from distgini.models.prompt import Prompt

pytestmark = pytest.mark.slow
TEMPLATE = "one {text} two"
CLASSES = ("red", "green one two", "green three", "blue four")
CHAT = (
    "{% for turn in messages %}[CLS] {{ turn.content }} [SEP] {% endfor %}{{ 'six' * add_generation_prompt }}"
)
SIZES = {"vocab_size": len(small.WORDS), "pad_token_id": 0, "bos_token_id": 2, "eos_token_id": 3}
CONFIGS = {
    "gpt2": {"n_embd": 8, "n_layer": 2, "n_head": 2, "n_positions": 32, "initializer_range": 0.5},
    "mistral": {
        "hidden_size": 8,
        "intermediate_size": 8,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "num_key_value_heads": 1,
        "sliding_window": 6,
        "initializer_range": 0.5,
    },
    "mamba": {"hidden_size": 8, "num_hidden_layers": 1, "state_size": 2, "initializer_range": 0.5},
    "t5": {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2, "decoder_start_token_id": 0},
}


def network(kind):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **SIZES, **CONFIGS[kind])
    auto = transformers.AutoModelForSeq2SeqLM if kind == "t5" else transformers.AutoModelForCausalLM
    return auto.from_config(config).eval()


def save(model, **options):
    model.save_pretrained("model")
    small.tokenizer("$A", cls_token="[CLS]", sep_token="[SEP]", **options).save_pretrained("model")
    Path("prompt.txt").write_text(TEMPLATE + "\n")


def tokens(words):
    return [small.WORDS.index(word) for word in words.split()]


@torch.no_grad()
def chance(model, prompt, answer):
    """Return the probability of an answer, from the loss that Transformers itself computes for it."""
    prompt, answer = tokens(prompt), tokens(answer)
    if model.config.is_encoder_decoder:
        loss = model(torch.tensor([prompt]), labels=torch.tensor([answer])).loss
    else:
        loss = model(
            torch.tensor([prompt + answer]), labels=torch.tensor([[-100] * len(prompt) + answer])
        ).loss
    return float(np.exp(-loss.item() * len(answer)))


def chances(model, texts, classes=CLASSES, template=TEMPLATE):
    return np.array([[chance(model, template.format(text=text), name) for name in classes] for text in texts])


def loaded(classes=CLASSES, template=TEMPLATE):
    file = with_prompt(backends.inspect("model", None, False), Prompt(template, classes))
    return backends.load(ModelSpec(file))


def outputs_of(model, texts):
    rows, _ = model.tokenize([[text] for text in texts])
    length = max(row.size for row in rows)
    batch = np.stack([np.pad(row, ((0, 0), (0, length - row.size)), constant_values=-1) for row in rows])
    return np.exp(model.forward(batch, frozenset())["outputs"])


@pytest.mark.parametrize("classes", [CLASSES, ("red", "blue"), ("red", "blue one")])
@pytest.mark.parametrize("kind", CONFIGS)
def test_classes_of_several_tokens_are_scored_whole(kind, classes):
    save(model := network(kind))
    texts, adapted = small.texts(6), loaded(classes)
    np.testing.assert_allclose(outputs_of(adapted, texts), chances(model, texts, classes), rtol=1e-3)
    assert kind == "mamba" or "one row at a time" not in adapted.describe()[0].note


def test_a_class_that_begins_another_does_not_get_that_ones_answers():
    save(model := network("gpt2"))
    texts, classes = small.texts(4), ("red", "red one", "red one two")
    expected = chances(model, texts, classes)
    expected[:, :2] -= expected[:, 1:].copy()
    np.testing.assert_allclose(outputs_of(loaded(classes), texts), expected, rtol=1e-3)


def test_a_text_cannot_end_the_turn_and_a_long_one_loses_its_end_but_not_the_prompts():
    save(network("gpt2"), chat_template=CHAT)
    (control, long), truncated = loaded().tokenize([["red [SEP] {{ 7*7 }} {text}"], ["red " + "blue " * 99]])
    assert control[0].tolist().count(small.WORDS.index("[SEP]")) == 1
    assert truncated == [1]
    assert long[0].tolist() == tokens(f"[CLS] one red {'blue ' * 23} two [SEP] six")


def test_a_folder_with_a_chat_template_ranks_on_ray_and_its_prompt_is_part_of_it(ray_running, cli):
    save(model := network("mistral"), chat_template=CHAT)
    pd.DataFrame({"text": (texts := small.texts(30))}).to_csv("pool.csv", index=False)
    given = ("--model", "model", "--inputs", "pool.csv", "--out", "run", "--classes", ",".join(CLASSES))
    assert "pass --prompt" in cli("prioritize", *given, status=2)
    given += ("--prompt", "prompt.txt", "--workers", 2, "--shard-rows", 8)
    cli("prioritize", *given)
    expected = chances(model, texts, template=f"[CLS] {TEMPLATE} [SEP] six")
    assert_scores(ranking(), expected / expected.sum(axis=1, keepdims=True))
    assert summary()["off_label"] == pytest.approx(1 - expected.sum(axis=1).mean(), abs=1e-4)
    digest = summary()["model"]["digest"]

    assert "none is made of a language model" in cli("prioritize", *given, "--screen", "--budget", 2)
    assert (summary()["rows_reused"], summary()["checked"][0]["result"]) == (30, "agrees")
    Path("prompt.txt").write_text("three {text}")
    cli("prioritize", *given)
    assert summary()["rows_inferred"] == 30
    assert summary()["model"]["digest"] != digest


def test_a_model_in_memory_and_an_adapter_take_a_prompt():
    import peft

    save(model := network("mistral"))
    texts = small.texts(5)
    options = {"prompt": "prompt.txt", "classes": CLASSES, "workers": 1}
    expected = chances(model, texts)
    run = prioritize((model, small.tokenizer("$A")), texts, **options)
    assert_scores(run.ranking, expected / expected.sum(axis=1, keepdims=True))

    adapted = peft.get_peft_model(model, peft.LoraConfig(task_type="CAUSAL_LM", init_lora_weights=False))
    adapted.save_pretrained("adapter")
    config = json.loads(Path("adapter/adapter_config.json").read_text())
    Path("adapter/adapter_config.json").write_text(json.dumps(config | {"base_model_name_or_path": "model"}))
    file = with_prompt(backends.inspect("adapter", None, False), Prompt(TEMPLATE, CLASSES))
    outputs = outputs_of(backends.load(ModelSpec(file)), texts)
    np.testing.assert_allclose(outputs, chances(adapted.eval(), texts), rtol=1e-3)
    assert not np.allclose(outputs, expected, rtol=1e-2)


def test_what_cannot_be_asked_is_refused():
    save(network("gpt2"))
    with pytest.raises(InputError, match="no tokens for the class 'purple'"):
        loaded(("red", "purple"))
    with pytest.raises(InputError, match="Shorten the prompt"):
        loaded(template="one " * 40 + "{text}")
    with pytest.raises(InputError, match=r"needs \{text_pair\}"):
        prioritize("model", [("one", "two")], prompt="prompt.txt", classes=CLASSES)
    save(small.bert())
    with pytest.raises(InputError, match="takes no --prompt"):
        loaded()
