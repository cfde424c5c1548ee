"""Three kinds of pool for a model: clean, noisy, and partly under a strong attack."""

import numpy as np
from subjects import WORK, rows_of

from distgini.study.attacks.dispatch import attack

KINDS = ("clean", "noise", "attack")
_CLEAN_ROWS, _ATTACKED_ROWS = 6000, 2000


def _attacked(subject, images, classes, epsilon):
    from distgini.study.attacks.target import AttackTarget

    predictor = subject.predictor()
    rows = images.reshape(len(images), *predictor.model.input_shape)
    gives_logits = bool(predictor.predict(rows[:64])["outputs"].min() < 0)
    target = AttackTarget(predictor.model, rows.shape[1:], gives_logits, (0.0, 1.0))
    return attack(target, "bim", rows, classes, epsilon, steps=5)["rows"].reshape(images.shape)


def pool(name, subject, kind):
    """The path of an .npz file, made on first use."""
    if not (path := WORK / f"pools/{name}-{kind}.npz").exists():
        images, classes = rows_of(subject.test)
        colour, x = images.shape[-1] == 3, images / np.float32(255)
        if kind == "noise":
            noise = np.random.default_rng(0).normal(0, 0.05 if colour else 0.2, x.shape)
            x = (x + noise).clip(0, 1).astype(np.float32)
        elif kind == "attack":
            x, classes = x[: _CLEAN_ROWS + _ATTACKED_ROWS], classes[: _CLEAN_ROWS + _ATTACKED_ROWS]
            x[_CLEAN_ROWS:] = _attacked(
                subject, x[_CLEAN_ROWS:], classes[_CLEAN_ROWS:], 0.03 if colour else 0.1
            )
        path.parent.mkdir(exist_ok=True)
        np.savez(path, x=images if kind == "clean" else x, y=classes)
    return path
