"""Training a network by cross-entropy, measuring it and saving it, under Keras 3 or Keras 2."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from distgini.algorithms.outputs import class_count
from distgini.core.errors import InputError
from distgini.models.base import as_float_rows
from distgini.models.keras import runtime
from distgini.models.keras.model import KerasModel
from distgini.models.keras.runtime import tensorflow
from distgini.models.predictor import Predictor
from distgini.study.labelled_rows import MappedRows
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel

tf = tensorflow()


@dataclass(frozen=True)
class Recipe:
    epochs: int
    seed: int
    batch_size: int = 128
    learning_rate: float = 0.001
    optimizer: str = "adam"  # or "sgd", with Nesterov momentum 0.9


def _keras_of(model: Any) -> Any:
    """Return the package that the model belongs to: keras or tf_keras."""
    if not hasattr(model, "fit") or not model.trainable_variables:
        raise InputError("The model has no weights that Keras can train. Save it as a .keras or .h5 file.")
    packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    return import_module("tf_keras" if "tf_keras" in packages else "keras")


def _step(network: KerasModel, gives_logits: bool, recipe: Recipe) -> Any:
    """Compile one step of the optimiser on the mean cross-entropy of a batch."""
    model, optimizers = network.model, _keras_of(network.model).optimizers
    if recipe.optimizer == "sgd":
        optimizer = optimizers.SGD(recipe.learning_rate, momentum=0.9, nesterov=True)
    else:
        optimizer = optimizers.Adam(recipe.learning_rate)
    optimizer.build(model.trainable_variables)

    def step(rows: Any, labels: Any) -> Any:
        with tf.GradientTape() as tape:
            logits = network.logits(rows, gives_logits, training=True)
            loss = tf.reduce_mean(tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits))
            loss += sum(tf.cast(penalty, tf.float32) for penalty in model.losses)
        gradients = tape.gradient(loss, model.trainable_variables)
        pairs = zip(gradients, model.trainable_variables, strict=True)
        updates = [(gradient, variable) for gradient, variable in pairs if gradient is not None]
        optimizer.apply_gradients(updates)
        return loss

    return network.compiled(step, tf.float32, tf.TensorSpec((None,), tf.int32))


def _batches(
    examples: Sequence[MappedRows], order: np.ndarray, size: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield batches of float rows and labels. `order` indexes the sets of examples, one after another."""
    starts = np.cumsum([0, *map(len, examples)])
    shape = examples[0].records["row"].shape[1:]
    labels = np.concatenate([subset.labels for subset in examples])
    for start in range(0, len(order), size):
        chosen = order[start : start + size]
        rows = np.empty((len(chosen), *shape), np.float32)
        for first, subset in zip(starts, examples, strict=False):
            in_subset = (chosen >= first) & (chosen < first + len(subset))
            rows[in_subset] = as_float_rows(subset.only(chosen[in_subset] - first).rows())
        yield rows, labels[chosen]


def epochs(
    network: KerasModel, examples: Sequence[MappedRows], recipe: Recipe, gives_logits: bool = False
) -> Iterator[int]:
    """Train in place, and yield each epoch's number when it is done."""
    step = _step(network, gives_logits, recipe)
    examples = [subset for subset in examples if len(subset)]
    shuffler = np.random.default_rng(recipe.seed % 2**64)
    for epoch in range(recipe.epochs):
        order = shuffler.permutation(sum(map(len, examples)))
        for rows, labels in _batches(examples, order, recipe.batch_size):
            try:
                loss = step(tf.constant(rows), tf.constant(labels))
            except tf.errors.UnimplementedError as error:
                # An operation without a deterministic version can run once determinism is given up.
                if not runtime.allow_nondeterminism(error):
                    raise
                loss = step(tf.constant(rows), tf.constant(labels))
            if not np.isfinite(loss):
                raise InputError("Training diverged: the loss is not finite. Lower --learning-rate.")
        yield epoch


def accuracy(
    network: KerasModel, examples: MappedRows, gives_logits: bool = False, batch_size: int | None = None
) -> float | None:
    """Return the share of the examples that a network gets right, or None if there are none."""
    predictor = Predictor(network, batch_size)
    are_right = []
    for block in examples.blocks():
        outputs = predictor.predict(block.rows())["outputs"]
        task = SingleLabel(Classes(class_count(outputs.shape[1])))
        are_right.append(task.compare(task.predict(outputs, gives_logits), block.labels).is_right)
    return float(np.concatenate(are_right).mean()) if are_right else None


def saved(network: KerasModel) -> tuple[str, bytes]:
    """Return the suffix and the content of the model's file."""
    suffix = ".keras" if _keras_of(network.model).__name__ == "keras" else ".h5"
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        path = Path(scratch, f"model{suffix}")
        network.model.save(str(path))
        return suffix, path.read_bytes()


def start_afresh(seed: int) -> None:
    """Forget earlier models and reseed, since Tune runs many trials in one process."""
    import keras

    keras.backend.clear_session()
    keras.utils.set_random_seed(seed % 2**32)
