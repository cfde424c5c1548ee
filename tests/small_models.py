"""Tiny Transformers models with random weights, and what they give when they are called directly."""

import numpy as np
import torch
import transformers
from support import softmax
from tokenizers import Tokenizer, models, pre_tokenizers, processors

SPECIAL_TOKENS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]"]
WORDS = [*SPECIAL_TOKENS, "one", "two", "three", "four", "five", "six", "red", "green", "blue"]


def texts(count=20):
    rng = np.random.default_rng(0)
    return [" ".join(rng.choice(WORDS[4:], rng.integers(2, 12))) for _ in range(count)]


def tokenizer(template="[CLS] $A [SEP]", **options):
    core = Tokenizer(models.WordLevel({word: index for index, word in enumerate(WORDS)}, "[UNK]"))
    core.pre_tokenizer = pre_tokenizers.Whitespace()
    core.post_processor = processors.TemplateProcessing(
        single=template, pair="[CLS] $A [SEP] $B [SEP]", special_tokens=[("[CLS]", 2), ("[SEP]", 3)]
    )
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, pad_token="[PAD]", unk_token="[UNK]", **options
    )


def bert(names=("cold", "mild", "hot"), head="SequenceClassification", **options):
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=len(WORDS),
        hidden_size=8,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=16,
        initializer_range=0.5,
        id2label=dict(enumerate(names)),
        label2id={name: index for index, name in enumerate(names)},
        **options,
    )
    return getattr(transformers, f"BertFor{head}")(config).eval()


def vit():
    torch.manual_seed(0)
    config = transformers.ViTConfig(
        hidden_size=8,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=16,
        image_size=16,
        patch_size=8,
        num_labels=3,
        initializer_range=0.5,
    )
    return transformers.ViTForImageClassification(config).eval()


@torch.no_grad()
def text_probabilities(model, tokenize, rows):
    return softmax(np.vstack([model(**tokenize(text, return_tensors="pt")).logits for text in rows]))


@torch.no_grad()
def image_probabilities(model, pixels):
    """`pixels` are (n, 16, 16, 3) bytes, which ViT's default processor scales to −1..1."""
    return softmax(model(torch.tensor(pixels).permute(0, 3, 1, 2) / 127.5 - 1).logits.numpy())
