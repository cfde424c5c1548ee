"""Training a network with Adam and cross-entropy, measuring it and saving it, under Keras 3 or Keras 2."""

import tempfile
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from distgini.algorithms.outputs import probabilities
from distgini.core.errors import InputError
from distgini.models.base import float_rows
from distgini.models.keras.model import KerasModel
from distgini.models.keras.runtime import tensorflow
from distgini.models.predictor import Predictor
from distgini.study.labelled_rows import LabelledRows

tf = tensorflow()


@dataclass(frozen=True)
class Recipe:
    epochs: int
    seed: int
    batch_size: int = 128
    learning_rate: float = 0.001


def _keras_of(model: Any) -> Any:
    """The Keras whose model this is."""
    if not hasattr(model, "fit") or not model.trainable_variables:
        raise InputError("The model has no weights that Keras can train. Save it as a .keras or .h5 file.")
    packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    return import_module("tf_keras" if "tf_keras" in packages else "keras")


def _step(network: KerasModel, gives_logits: bool, learning_rate: float) -> Any:
    model = network.model
    optimizer = _keras_of(model).optimizers.Adam(learning_rate)
    optimizer.build(model.trainable_variables)

    def step(rows: Any, labels: Any) -> Any:
        with tf.GradientTape() as tape:
            logits = network.logits(rows, gives_logits, training=True)
            loss = tf.reduce_mean(tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits))
            loss += sum(tf.cast(penalty, tf.float32) for penalty in model.losses)
        pairs = zip(tape.gradient(loss, model.trainable_variables), model.trainable_variables, strict=True)
        optimizer.apply_gradients([pair for pair in pairs if pair[0] is not None])
        return loss

    return network.compiled(step, tf.float32, tf.TensorSpec((None,), tf.int32))


def fit(
    network: KerasModel,
    examples: Sequence[LabelledRows],
    recipe: Recipe,
    gives_logits: bool = False,
    advance: Callable[[int], None] = lambda epochs: None,
) -> None:
    """Train in place. The rows are held in memory, in the type in which they are stored."""
    step = _step(network, gives_logits, recipe.learning_rate)
    chunks, classes = zip(
        *(part for some in examples for part in some.read(network.input_shape)), strict=True
    )
    rows, labels = [row for chunk in chunks for row in chunk], np.concatenate(classes).astype(np.int32)
    shuffler = np.random.default_rng(recipe.seed % 2**64)
    for _ in range(recipe.epochs):
        order = shuffler.permutation(len(rows))
        for start in range(0, len(order), recipe.batch_size):
            chosen = order[start : start + recipe.batch_size]
            batch = np.stack([float_rows(rows[number]) for number in chosen])
            if not np.isfinite(step(tf.constant(batch), tf.constant(labels[chosen]))):
                raise InputError("Training diverged: the loss is not finite. Lower --learning-rate.")
        advance(1)


def accuracy(
    network: KerasModel, examples: LabelledRows, gives_logits: bool = False, batch_size: int | None = None
) -> float | None:
    predictor = Predictor(network, batch_size)
    right = [
        probabilities(predictor.predict(rows)["outputs"], gives_logits).argmax(axis=1) == labels
        for rows, labels in examples.read(network.input_shape)
    ]
    return float(np.concatenate(right).mean()) if right else None


def saved(network: KerasModel) -> tuple[str, bytes]:
    """The model as a file: its suffix and its content."""
    suffix = ".keras" if _keras_of(network.model).__name__ == "keras" else ".h5"
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        network.model.save(str(path := Path(scratch, f"model{suffix}")))
        return suffix, path.read_bytes()


def start_afresh(seed: int) -> None:
    """Forget earlier models and reseed, since Tune runs many trials in one process."""
    import keras

    keras.backend.clear_session()
    keras.utils.set_random_seed(seed % 2**32)
