"""The attacks beside the Adversarial Robustness Toolbox, on SVHN images that the LeNet-5 gets right."""

import time

import numpy as np
from subjects import SVHN, conclude, rows_of, show

from distgini.study.attacks.dispatch import attack
from distgini.study.attacks.target import AttackTarget

EPSILON, FEW, MANY = 0.03, 32, 1024

predictor, (images, truth) = SVHN.predictor(), rows_of(SVHN.test)
p = predictor.predict(images)["outputs"]
right = np.flatnonzero(p.argmax(axis=1) == truth)[:MANY]
x = images[right] / np.float32(255)
y = truth[right]
runner_up = np.eye(10)[np.argsort(p[right])[:, -2]]
target = AttackTarget(predictor.model, x.shape[1:], False, (0.0, 1.0))


def toolbox():
    import keras
    from art.attacks import evasion
    from art.estimators.classification import TensorFlowV2Classifier

    loss = keras.losses.CategoricalCrossentropy()
    model = TensorFlowV2Classifier(predictor.model.model, 10, x.shape[1:], loss, clip_values=(0, 1))
    # Its CW is made for logits, and fails on many images if it is given probabilities.
    bare = SVHN.predictor().model.model
    bare.layers[-1].activation = keras.activations.linear
    logits = TensorFlowV2Classifier(bare, 10, x.shape[1:], clip_values=(0, 1))
    batch = {"batch_size": 256}
    jsma = evasion.SaliencyMapMethod(model, theta=0.1, gamma=0.1, verbose=False, batch_size=FEW)
    return {
        "fgsm": evasion.FastGradientMethod(model, eps=EPSILON, **batch).generate,
        "bim": evasion.BasicIterativeMethod(model, EPSILON, EPSILON / 8, 10, verbose=False, **batch).generate,
        "minimal fgsm": evasion.FastGradientMethod(
            model, eps=0.3, eps_step=0.004, minimal=True, **batch
        ).generate,
        "jsma": evasion.SaliencyMapMethod(model, theta=0.1, gamma=0.1, verbose=False).generate,
        "cw": evasion.CarliniL2Method(logits, verbose=False).generate,
        "jsma, batched, our targets": lambda rows: jsma.generate(rows, runner_up[: len(rows)]),
        "cw, batched": evasion.CarliniL2Method(logits, verbose=False, batch_size=FEW).generate,
    }


def judge(generate, count, norm):
    """Images a second after a warm-up, the share that fools, and the median size of the change."""
    generate(x[:1])
    start_time, changed = time.perf_counter(), generate(x[:count])
    rate = count / (time.perf_counter() - start_time)
    fool = predictor.predict(changed)["outputs"].argmax(axis=1) != y[:count]
    change = (changed - x[:count]).reshape(count, -1)[fool]
    return rate, fool.mean(), np.median(np.linalg.norm(np.where(abs(change) > 1e-6, change, 0), norm, axis=1))


np.random.seed(0)  # the Toolbox's JSMA draws its targets
lines, targets = [], []
for title, peer in toolbox().items():
    name = title.removeprefix("minimal ").partition(",")[0]
    count, norm, floor = {"jsma": (FEW, 0, 20), "cw": (FEW, 2, 20)}.get(name, (MANY, np.inf, 1))
    epsilon = EPSILON if title in ("fgsm", "bim") else None
    theirs = judge(peer, count, norm)
    ours = judge(lambda rows: attack(target, name, rows, y[: len(rows)], epsilon)["rows"], count, norm)  # noqa: B023
    pairs = (
        style.format(*pair)
        for style, *pair in zip(
            ("{:.1f} / {:.1f}", "{:.1%} / {:.1%}", "{:.3g} / {:.3g}"), theirs, ours, strict=True
        )
    )
    lines.append((title, count, *pairs, f"{ours[0] / theirs[0]:.1f}×"))
    if "," not in title:  # the others show how much of the lead is batching and the choice of target
        targets.append(
            (
                f"{title}: speed over the Toolbox's, at least {floor}",
                ours[0] / theirs[0],
                ours[0] >= floor * theirs[0],
            )
        )
    if title in ("jsma", "cw"):
        targets.append((f"{title}: success, at least the Toolbox's", ours[1], ours[1] >= theirs[1]))
        targets.append(
            (
                f"{title}: perturbation over the Toolbox's, at most 1",
                ours[2] / theirs[2],
                ours[2] <= theirs[2],
            )
        )
show(("Toolbox / distgini", "images", "images a second", "success", "median L∞, L0 or L2", "speed"), lines)
conclude(*targets)
