"""JSMA (Papernot et al., 2016): change the few values that most favour a target class.

Probabilities sum to 1, so whatever raises the target's lowers the others' sum by as much. The saliency
map then orders values by the target's gradient alone, and one backward pass replaces the whole Jacobian.
"""

from typing import Any

from distgini.study.attacks.target import MARGIN, AttackTarget, State, lead, log_odds, others, tf

THETA = 0.1  # a value's change in one step, as a share of the bounds
GAMMA = 0.1  # the largest share of a row's values that may change
_VALUES_PER_PICK = 1536  # two values change in each step, and more for images above 32×32×3


def _picks(values: int) -> int:
    """Return how many of a row's values change in one step."""
    return min(max(2, values // _VALUES_PER_PICK), values)


def _most_changed(values: int) -> int:
    return max(int(GAMMA * values), 2)


def _runner_up(target: AttackTarget, rows: Any, labels: Any) -> Any:
    return tf.argmax(others(target.logits(rows), labels), 1, tf.int32)


def _step(target: AttackTarget, state: State) -> tuple[State, Any]:
    """Move each row's most salient values by θ. Also return the rows that are finished."""
    # `target` is the model under attack, whereas state["target"] is the class that each row is pushed toward.
    rows, values = state["rows"], state["rows"].shape[1]
    logits, gradient = target.gradient(rows, lambda logits: log_odds(logits, state["target"]))
    fooled = lead(logits, state["labels"]) > MARGIN

    # A value's gain is its gradient, times how far it can move that way in one step.
    change = rows - state["start"]
    room = tf.where(gradient > 0, target.high - rows, rows - target.low)
    gain = tf.abs(gradient) * tf.minimum(room, THETA * target.span)
    # A value never turns back, and once the allowance is spent only those that have changed go on.
    spent = tf.math.count_nonzero(change, 1, keepdims=True) + _picks(values) > _most_changed(values)
    gain = tf.where((gradient * change < 0) | (spent & (change == 0)), 0.0, gain)
    best, indexes = tf.math.top_k(gain, _picks(values))
    done = fooled | (best[:, 0] <= 0)

    # Move the chosen values of the unfinished rows.
    row_indexes = tf.broadcast_to(tf.range(tf.shape(rows)[0])[:, None], tf.shape(indexes))
    steps = THETA * target.span * tf.sign(tf.gather(gradient, indexes, batch_dims=1))
    steps = tf.where(done[:, None] | (best <= 0), 0.0, steps)
    moved = target.clipped(tf.tensor_scatter_nd_add(rows, tf.stack([row_indexes, indexes], 2), steps))
    return state | {"rows": moved}, done


def jsma(target: AttackTarget, start: Any, labels: Any) -> Any:
    """Attack (n, values) rows toward their runner-up class, until any wrong class wins."""
    state = {"rows": start, "start": start, "labels": labels, "target": target.run(_runner_up, start, labels)}
    values = start.shape[1]
    # This is enough for every value that may change to cross the whole of the bounds.
    max_steps = int(_most_changed(values) / THETA / _picks(values)) + 2
    return target.until_done(_step, state, max_steps)["rows"]
