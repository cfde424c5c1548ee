"""The job's columns for each pool of the quality benchmarks, kept in files so that they are inferred once."""

import numpy as np
from pools import pool
from subjects import CIFAR, DATA, MNIST, OTHERS, SVHN, WORK, fashion, rows_of

from distgini.core.types import concatenate
from distgini.methods import catalogue
from distgini.models.base import as_float_rows
from distgini.options.ranking import QueueOptions
from distgini.storage.folder import Folder
from distgini.storage.location import Location
from distgini.workflows.steps.columns import compute_columns
from distgini.workflows.steps.inputs import open_inputs
from distgini.workflows.steps.job import running

TUNED = {"fashion-lenet5": fashion(), "svhn-lenet5": SVHN, "mnist-lenet1": MNIST, "cifar-resnet20": CIFAR}
SUBJECTS = TUNED | OTHERS
SST = "hf:distilbert/distilbert-base-uncased-finetuned-sst-2-english"
_PARTNERS = {
    "fashion-lenet5": "fashion-cnn",
    "fashion-cnn": "fashion-lenet5",
    "fashion-mlp": "fashion-lenet5",
    "mnist-lenet1": "mnist-lenet5",
    "mnist-lenet5": "mnist-lenet1",
}


def _kept(name, make):
    if not (path := WORK / f"columns/{name}.npz").exists():
        path.parent.mkdir(exist_ok=True)
        np.savez(path, **make())
    return dict(np.load(path))


def _computed(folder, **options):
    given = QueueOptions.from_values(options | {"out": WORK / f"columns/{folder}"})
    inputs = open_inputs(
        given, Folder(Location.parse(given.out), "prioritize"), catalogue.parse_all(given.method)
    )
    with running(inputs, []) as job:
        computed = compute_columns(inputs, job)
        labels = computed.labels.known
        arrays = concatenate(shard.load() for shard in computed.pool.shards) | {"truth": labels.truth}
        if computed.train:
            own = concatenate(shard.load() for shard in computed.train.shards) | {"labels": labels.train}
            arrays |= {f"train_{name}": values for name, values in own.items()}
        if computed.model.head:
            arrays |= computed.model.head.load()
    return arrays


def _cifar_embeddings(kind):
    """DINOv2 on the pool, and on 3,000 training rows.

    The clean rows of the attacked pool are not embedded twice.
    """
    path, (images, classes) = pool("cifar-resnet20", CIFAR, kind), rows_of(CIFAR.train)
    if not (train := WORK / "pools/cifar-3000.npz").exists():
        np.savez(train, x=images[:3000], y=classes[:3000])
    known = 6000 if kind == "attack" else 0
    np.savez(
        rest := WORK / f"pools/cifar-{kind}-new.npz",
        **{key: values[known:] for key, values in np.load(path).items()},
    )
    given = {"model": CIFAR.model, "train": train, "embedder": "hf:facebook/dinov2-small", "shard_rows": 250}
    found = _computed("dinov2", **given, **CIFAR.preprocessing, inputs=rest, method="consensus")
    if known:
        found["embeddings"] = np.r_[embeddings("clean")["embeddings"][:known], found["embeddings"]]
    return {key: found[key] for key in ("embeddings", "train_embeddings", "train_labels")}


def embeddings(kind):
    return _kept(f"dinov2-{kind}", lambda: _cifar_embeddings(kind))


def _svhn_network(fold):
    """Training rows are few, so each of two networks also learns the tests that the other predicts."""
    import torch
    from torch import nn

    def block(before, after):
        return [nn.Conv2d(before, after, 3, padding=1), nn.BatchNorm2d(after), nn.ReLU()]

    torch.manual_seed(fold)
    body = [
        *block(3, 16),
        nn.MaxPool2d(2),
        *block(16, 32),
        *block(32, 32),
        nn.MaxPool2d(2),
        *block(32, 64),
        nn.MaxPool2d(2),
    ]
    network = nn.Sequential(*body, nn.Flatten(), nn.Dropout(0.3), nn.Linear(1024, 10))
    if not (path := WORK / f"columns/svhn-{fold}.pt").exists():
        x, y = (
            np.r_[train, test[1 - fold :: 2]]
            for train, test in zip(rows_of(SVHN.train), rows_of(SVHN.test), strict=True)
        )
        x, y = torch.tensor(x / np.float32(255)).permute(0, 3, 1, 2), torch.tensor(y).long()
        optimizer, steps = torch.optim.AdamW(network.parameters()), 1600
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.005, total_steps=steps)
        for _ in range(steps):
            rows, shift = torch.randint(len(x), (64,)), torch.randint(-2, 3, (2,)).tolist()
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(x[rows].roll(shift, (2, 3))), y[rows]).backward()
            optimizer.step()
            schedule.step()
        torch.save(network.state_dict(), path)
    network.load_state_dict(torch.load(path))
    return lambda rows: network.eval()(torch.tensor(rows).permute(0, 3, 1, 2)).softmax(1).detach().numpy()


def _second(name, kind):
    """The outputs of another model of like accuracy."""
    if name == "cifar-resnet20":
        from sklearn.linear_model import LogisticRegression

        own = embeddings(kind)
        fitted = LogisticRegression(C=0.01, max_iter=300).fit(own["train_embeddings"], own["train_labels"])
        return fitted.predict_proba(own["embeddings"])
    rows = as_float_rows(np.load(pool(name, SUBJECTS[name], kind))["x"])
    if name == "svhn-lenet5":
        outputs = np.empty((len(rows), 10))
        for fold in (0, 1):
            outputs[fold::2] = _svhn_network(fold)(rows[fold::2])
        return outputs
    predictor = SUBJECTS[_PARTNERS[name]].predictor()
    return predictor.predict(rows.reshape(len(rows), *predictor.model.input_shape))["outputs"]


def of(name, kind):
    """The model's columns, with a `second` model's outputs."""
    subject = SUBJECTS[name]
    given = {
        "model": subject.model,
        "train": subject.train,
        "inputs": pool(name, subject, kind),
    } | subject.preprocessing
    own = _kept(f"{name}-{kind}", lambda: _computed(name, **given, method="consensus"))
    return own | _kept(f"{name}-{kind}-second", lambda: {"second": _second(name, kind)})


def _with_second(found):
    return {"second" if name.startswith("second opinion") else name: values for name, values in found.items()}


def photographs():
    given = {"model": "hf:microsoft/resnet-50", "inputs": DATA / "photos", "truth": DATA / "photos/truth.csv"}
    second = "hf:google/vit-base-patch16-224"
    return _kept(
        "photos",
        lambda: _with_second(_computed("photos", **given, second_opinion=second, method="consensus")),
    )


def sentences():
    given = {"model": SST, "inputs": DATA / "sst2/dev.csv", "train": DATA / "sst2/train.csv"}
    return _kept(
        "sst2",
        lambda: _computed(
            "sst2", **given, embedder="hf:sentence-transformers/all-MiniLM-L6-v2", method="consensus"
        ),
    )
