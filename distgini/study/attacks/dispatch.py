"""An attack by its name."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from distgini.core.types import Arrays
from distgini.models.base import as_float_rows
from distgini.study.attacks import carlini_wagner, gradient_sign, saliency
from distgini.study.attacks.target import AttackTarget, tf

# These search for a small change that just fools the model. With an `epsilon`, FGSM and BIM use all of it.
_MINIMAL = {
    "fgsm": gradient_sign.minimal_fgsm,
    "bim": gradient_sign.minimal_bim,
    "jsma": saliency.jsma,
    "cw": carlini_wagner.l2,
}


def attack(
    target: AttackTarget,
    name: str,
    rows: np.ndarray,
    labels: np.ndarray,
    epsilon: float | None = None,
    steps: int = 10,
) -> Arrays:
    """Return the attacked `rows` as float32, and the mask of those that now `fool` the model."""
    method: Callable[..., Any] = _MINIMAL[name]
    if epsilon and name in ("fgsm", "bim"):
        method = partial(gradient_sign.fixed, epsilon=epsilon, steps=steps if name == "bim" else 1)

    def run(part: slice) -> Arrays:
        start = tf.constant(as_float_rows(rows[part]).reshape(len(labels[part]), -1))
        batch_labels = tf.constant(labels[part], tf.int32)
        changed = method(target, start, batch_labels)
        fool = target.run(AttackTarget.is_fooled, changed, batch_labels)
        return {"rows": changed.numpy().reshape(rows[part].shape), "fool": fool.numpy()}

    return target.predictor.in_batches(len(rows), run)
