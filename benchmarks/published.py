"""Twelve published pools of other people's model outputs: images, text, speech and tables."""

import numpy as np
from ranking import as_probabilities
from subjects import DATA

NAMES = (
    "cifar10_vgg19_bn", "cifar10_cleanlab", "cifar100_repvgg_a2", "cifar100_densenet", "mnist_cleanlab",
    "pathmnist_resnet50", "20news_cleanlab", "agnews_gpt2", "mmlu_llama", "iemocap_wav2vec_pt",
    "census_employment", "california_housing",
)  # fmt: skip
_ROWS = 10_000


def load(name):
    """Return up to 10,000 random rows: the outputs, the true classes, and any other models' outputs."""
    with np.load(DATA / "outputs" / f"{name}.npz") as file:
        rows = np.sort(np.random.default_rng(0).permutation(len(file["y"]))[:_ROWS])
        others = [as_probabilities(other[rows].astype(float)) for other in file.get("others", ())]
        return {"outputs": file["p"][rows].astype(float), "truth": file["y"][rows], "others": others}
