"""One small network for every back end, and tiny Transformers models. It also serves as --model-code."""

import torch
from torch import nn


class Net(nn.Module):
    """The network of the `digits` fixture, with channels first."""

    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(1, 6, 3, padding=1)
        self.hidden = nn.Linear(96, 24)
        self.head = nn.Linear(24, 10)
        self.act, self.drop = nn.ReLU(inplace=True), nn.Dropout(0.5)

    def forward(self, x):
        x = nn.functional.max_pool2d(self.act(self.conv(x)), 2).permute(0, 2, 3, 1).flatten(1)
        return self.head(self.drop(torch.relu(self.hidden(x)))).softmax(1)


def build():
    return Net()


def like(keras_model):
    net = Net()
    for name in ("conv", "hidden", "head"):
        kernel, bias = map(torch.tensor, keras_model.get_layer(name).get_weights())
        getattr(net, name).load_state_dict(
            {"weight": kernel.permute(3, 2, 0, 1) if name == "conv" else kernel.T, "bias": bias}
        )
    return net.eval()


WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad", "film", "very", "not", "<", ">", "b"]


def text_model(folder, kind="BertForSequenceClassification"):
    import transformers

    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 24}
    config = transformers.BertConfig(
        vocab_size=len(WORDS),
        max_position_embeddings=12,
        id2label={0: "no", 1: "yes"},
        initializer_range=0.5,
        **sizes,
    )
    model = getattr(transformers, kind)(config).eval()
    tokenizer = transformers.BertTokenizer({word: n for n, word in enumerate(WORDS)})
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return model, tokenizer


def image_model(folder):
    import transformers

    torch.manual_seed(0)
    config = transformers.ResNetConfig(
        embedding_size=8,
        hidden_sizes=[8, 12],
        depths=[1, 1],
        id2label={0: "crane", 1: "tench, Tinca", 2: "crane"},
    )
    model = transformers.ResNetForImageClassification(config).eval()
    processor = transformers.ConvNextImageProcessorPil(size={"shortest_edge": 24})
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    return model, processor
