"""A model as attacks see it, and the two searches that they share. Rows are flat float32 tensors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from distgini.core.errors import InputError
from distgini.models.keras.model import KerasModel
from distgini.models.keras.runtime import run_graph, tensorflow
from distgini.models.predictor import Predictor

tf = tensorflow()
State = dict[str, Any]  # tensors with one entry per unfinished row

# The lead in logits that counts as fooled: far above rounding, so that it holds on any device and batch.
MARGIN = 0.005
_BISECTIONS = 8


def _spec(tensor: Any) -> Any:
    """Describe a tensor for compiling, with its number of rows left open."""
    shape = (None, *tensor.shape[1:]) if tensor.shape.rank else ()
    return tf.TensorSpec(shape, tensor.dtype)


def others(logits: Any, labels: Any) -> Any:
    """Return (n, classes) logits in which each row's label can never be the largest."""
    return logits - tf.one_hot(labels, logits.shape[1], 1e30)


def lead(logits: Any, labels: Any) -> Any:
    """Return the (n,) margins by which the best wrong class's logit exceeds the label's."""
    return tf.reduce_max(others(logits, labels), 1) - tf.gather(logits, labels, batch_dims=1)


def log_odds(logits: Any, labels: Any) -> Any:
    """Return ln(p / (1 − p)) of the label. Its gradient points as that of ln p, but never vanishes."""
    return tf.gather(logits, labels, batch_dims=1) - tf.reduce_logsumexp(others(logits, labels), 1)


class AttackTarget:
    """A network whose rows have this `shape`, and whose values must stay within `bounds`."""

    def __init__(
        self,
        network: KerasModel,
        shape: tuple[int, ...],
        gives_logits: bool,
        bounds: tuple[float, ...],
        batch_size: int | None = None,
    ) -> None:
        self.network = network
        self._shape = shape
        self._gives_logits = gives_logits
        self.predictor = Predictor(network, batch_size)
        self.low, self.high = bounds
        self.span = self.high - self.low
        self._compiled: dict[Callable[..., Any], Any] = {}

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call `function(target, *arguments)`, compiled once for all batch sizes."""
        if function not in self._compiled:
            specs = tf.nest.map_structure(_spec, arguments)
            traced = tf.function(lambda *tensors: function(self, *tensors), autograph=False)
            self._compiled[function] = traced.get_concrete_function(*specs)
        return run_graph(self._compiled[function], *arguments)

    def logits(self, rows: Any) -> Any:
        return self.network.logits(tf.reshape(rows, (-1, *self._shape)), self._gives_logits)

    def gradient(self, rows: Any, objective: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Return the logits, and the gradient of `objective(logits)`, which has one value per row."""
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(rows)
            logits = self.logits(rows)
            value = objective(logits)
        try:
            gradient = tape.gradient(value, rows)
        except LookupError:
            gradient = None
        if gradient is None:
            raise InputError(
                "The model has no gradient with respect to its input, which every attack needs. "
                "Pass it without the layers that round its input or cast it to integers."
            )
        return logits, tf.convert_to_tensor(gradient)

    def clipped(self, rows: Any) -> Any:
        return tf.clip_by_value(rows, self.low, self.high)

    def is_fooled(self, rows: Any, labels: Any) -> Any:
        """Return the mask of rows that fool the model by half the margin, which rounding cannot undo."""
        return lead(self.logits(rows), labels) > MARGIN / 2

    def until_done(
        self, step: Callable[["AttackTarget", State], tuple[State, Any]], state: State, max_steps: int
    ) -> State:
        """Repeat `step` on the rows that it has not marked as finished, and return each row's last state."""
        indexes = np.arange(len(state["labels"]))  # of the unfinished rows
        finished_indexes, finished_states = [], []
        for step_number in range(1, max_steps + 1):
            state, is_finished = self.run(step, state)
            done = is_finished.numpy() | (step_number == max_steps)
            if done.any():
                finished_indexes.append(indexes[done])
                finished_states.append(_gather_rows(state, np.flatnonzero(done)))
                indexes = indexes[~done]
                state = _gather_rows(state, np.flatnonzero(~done))
            if not len(indexes):
                break
        # Join the finished rows, and put them back into their first order.
        all_states = {name: tf.concat([finished[name] for finished in finished_states], 0) for name in state}
        return _gather_rows(all_states, np.argsort(np.concatenate(finished_indexes)))

    def just_past(self, safe: Any, fooling: Any, labels: Any) -> Any:
        """Bisect between a safe and a fooling version of each row, and return the nearest that fools."""
        for _ in range(_BISECTIONS):
            safe, fooling = self.run(_bisect, safe, fooling, labels)
        return fooling


def _gather_rows(state: State, indexes: np.ndarray) -> State:
    return tf.nest.map_structure(partial(tf.gather, indices=indexes), state)


def _bisect(target: AttackTarget, safe: Any, fooling: Any, labels: Any) -> tuple[Any, Any]:
    middle = (safe + fooling) / 2
    fooled = (lead(target.logits(middle), labels) > MARGIN)[:, None]
    return tf.where(fooled, safe, middle), tf.where(fooled, middle, fooling)
