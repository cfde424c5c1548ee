"""Carlini and Wagner's L2 attack (2017): minimise ‖δ‖² + c·max(−lead, 0), searching for each row's least c.

δ is the change to a row, and its *lead* is how far the best wrong class's logit exceeds that of its label.

Of the paper's three ways to stay within bounds this takes projected gradient descent. With it, the c
that a linear model would need is known from one gradient, so the search for c starts next to its answer.

The state holds for each row: its `start` and its `labels`; where its `rows` are now; the `best` version that
fools the model, and that one's ‖δ‖² as `least`; `c`, its bracket `low` to `high`, and whether it `suffices`.
"""

import math
from typing import Any

from distgini.study.attacks.target import MARGIN, AttackTarget, State, lead, tf

_STEPS = 12  # for each c
_ROUNDS = 12
_FIRST_RATE, _LAST_RATE = 0.25, 0.04  # the learning rate falls geometrically within each round
_WIDENING = 2.0  # of c, until it is bracketed
_CLOSE = 1.5  # the ratio of a bracket that ends the search


def _first_constant(target: AttackTarget, rows: Any, labels: Any) -> Any:
    """Return the (n,) first values of c: 1.5 times what would move a linear model past the boundary."""
    logits, gradient = target.gradient(rows, lambda logits: lead(logits, labels))
    return 3 * (MARGIN - lead(logits, labels)) / (tf.reduce_sum(gradient**2, 1) + 1e-20)


def _descend(target: AttackTarget, state: State, step: Any) -> State:
    """Take one projected gradient step on ‖δ‖² + c·max(−lead, 0), and keep the least δ that fools."""
    rows = state["rows"]
    labels = state["labels"]
    change = state["rows"] - state["start"]
    logits, gradient = target.gradient(rows, lambda logits: lead(logits, labels))
    fooled = lead(logits, labels) > MARGIN
    size = tf.reduce_sum(change**2, 1)
    better = fooled & (size < state["least"])
    pull = tf.where(fooled, 0.0, state["c"])[:, None] * gradient
    progress = tf.cast(step, tf.float32) / (_STEPS - 1)
    rate = _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** progress
    return state | {
        "rows": target.clipped(rows - rate * (2 * change - pull)),
        "best": tf.where(better[:, None], rows, state["best"]),
        "least": tf.where(better, size, state["least"]),
        # A round starts where the last one ended, so only its later steps tell whether c suffices.
        "suffices": (state["suffices"] | fooled) & (step >= _STEPS // 4),
    }


def _round(target: AttackTarget, state: State) -> tuple[State, Any]:
    """Descend with the current c, and then narrow its bracket. Also return the rows that are finished."""
    _, state = tf.while_loop(
        cond=lambda step, _: step < _STEPS,
        body=lambda step, now: (step + 1, _descend(target, now, step)),
        loop_vars=(0, state),
    )
    c, suffices = state["c"], state["suffices"]
    low = tf.where(suffices, state["low"], c)
    high = tf.where(suffices, c, state["high"])
    unbracketed = tf.where(suffices, c / _WIDENING, c * _WIDENING)
    is_bracketed = (low > 0) & (high < math.inf)
    next_c = tf.where(is_bracketed, tf.sqrt(low) * tf.sqrt(high), unbracketed)
    is_finished = high < _CLOSE * low
    return state | {"c": next_c, "low": low, "high": high}, is_finished


def l2(target: AttackTarget, start: Any, labels: Any) -> Any:
    """Attack (n, values) rows, and return the nearest rows found that fool the model."""
    zeros = tf.zeros(len(labels))
    state = {
        "start": start,
        "labels": labels,
        "rows": start,
        "best": start,
        "least": zeros + math.inf,
        "c": target.run(_first_constant, start, labels),
        "low": zeros,
        "high": zeros + math.inf,
        "suffices": tf.zeros(len(labels), tf.bool),
    }
    state = target.until_done(_round, state, _ROUNDS)
    return target.just_past(start, state["best"], labels)
