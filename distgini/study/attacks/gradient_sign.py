"""FGSM (Goodfellow et al., 2015) and BIM (Kurakin et al., 2017): steps along the gradient's sign.

A row fools the model once its `lead`, by which the best wrong class's logit exceeds the label's, is above
MARGIN. The `minimal` attacks step until then, and bisect the last step to end just past that point.
"""

from typing import Any, NamedTuple

from distgini.study.attacks.target import MARGIN, AttackTarget, State, lead, log_odds, tf


class _Schedule(NamedTuple):
    """The steps of a search for the least change that fools the model."""

    first_size: float  # as a share of the bounds
    growth: float  # from one step to the next
    max_steps: int


_FGSM_SIZES = _Schedule(first_size=0.004, growth=1.6, max_steps=13)
_BIM_STEPS = _Schedule(first_size=0.001, growth=1.15, max_steps=48)


def _direction(target: AttackTarget, rows: Any, labels: Any) -> tuple[Any, Any]:
    """Return the logits, and the direction in which each value makes the label less likely."""
    logits, gradient = target.gradient(rows, lambda logits: -log_odds(logits, labels))
    return logits, tf.sign(gradient)


def _fixed_step(target: AttackTarget, rows: Any, start: Any, labels: Any, size: Any, epsilon: Any) -> Any:
    _, direction = _direction(target, rows, labels)
    moved = rows + size * direction
    return target.clipped(tf.maximum(tf.minimum(moved, start + epsilon), start - epsilon))


def fixed(target: AttackTarget, start: Any, labels: Any, epsilon: float, steps: int) -> Any:
    """Take `steps` steps x ← clip(x + α·sign(∇loss)) within an L∞ ball of ε, on (n, values) rows.

    One step is FGSM. All steps are taken, so the model ends up confidently wrong.
    """
    rows = start
    size = tf.constant(epsilon * min(1.25 / steps, 1.0), tf.float32)
    for _ in range(steps):
        rows = target.run(_fixed_step, rows, start, labels, size, tf.constant(epsilon, tf.float32))
    return rows


def _advance(target: AttackTarget, state: State, fooled: Any, direction: Any, growth: float) -> State:
    """Step the rows that do not fool the model yet, and grow the step size.

    `safe` keeps each row's last version that did not fool the model.
    """
    rows, stays = state["rows"], fooled[:, None]
    return state | {
        "rows": tf.where(stays, rows, target.clipped(rows + state["size"] * direction)),
        "safe": tf.where(stays, state["safe"], rows),
        "size": state["size"] * growth,
    }


def _fgsm_step(target: AttackTarget, state: State) -> tuple[State, Any]:
    fooled = lead(target.logits(state["rows"]), state["labels"]) > MARGIN
    return _advance(target, state, fooled, state["direction"], _FGSM_SIZES.growth), fooled


def _bim_step(target: AttackTarget, state: State) -> tuple[State, Any]:
    logits, direction = _direction(target, state["rows"], state["labels"])
    fooled = lead(logits, state["labels"]) > MARGIN
    return _advance(target, state, fooled, direction, _BIM_STEPS.growth), fooled


def _initial_state(start: Any, labels: Any, size: float) -> State:
    return {"rows": start, "safe": start, "labels": labels, "size": tf.fill((len(labels), 1), size)}


def minimal_fgsm(target: AttackTarget, start: Any, labels: Any) -> Any:
    """Follow one gradient's sign for the least ε that fools the model."""
    state = _initial_state(start, labels, _FGSM_SIZES.first_size * target.span)
    _, state["direction"] = target.run(_direction, start, labels)
    state = target.until_done(_fgsm_step, state, _FGSM_SIZES.max_steps)
    return target.just_past(state["safe"], state["rows"], labels)


def minimal_bim(target: AttackTarget, start: Any, labels: Any) -> Any:
    """Take small steps, each along a fresh gradient's sign, until the model is fooled."""
    state = _initial_state(start, labels, _BIM_STEPS.first_size * target.span)
    state = target.until_done(_bim_step, state, _BIM_STEPS.max_steps)
    return target.just_past(state["safe"], state["rows"], labels)
