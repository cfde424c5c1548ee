"""FGSM (Goodfellow et al., 2015) and BIM (Kurakin et al., 2017): steps along the gradient's sign."""

from typing import Any

from distgini.study.attacks.target import MARGIN, AttackTarget, State, lead, log_odds, tf

_FGSM_SIZES = (0.004, 1.6, 13)  # the first step as a share of the bounds, its growth, and the most steps
_BIM_STEPS = (0.001, 1.15, 48)


def _direction(target: AttackTarget, rows: Any, labels: Any) -> tuple[Any, Any]:
    logits, gradient = target.gradient(rows, lambda logits: -log_odds(logits, labels))
    return logits, tf.sign(gradient)


def _fixed_step(target: AttackTarget, rows: Any, start: Any, labels: Any, size: Any, epsilon: Any) -> Any:
    moved = rows + size * _direction(target, rows, labels)[1]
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


def _advance(
    target: AttackTarget, state: State, fooled: Any, direction: Any, growth: float
) -> tuple[State, Any]:
    """Step the rows that do not fool the model yet, and grow the step size."""
    rows, stays = state["rows"], fooled[:, None]
    return state | {
        "rows": tf.where(stays, rows, target.clipped(rows + state["size"] * direction)),
        "safe": tf.where(stays, state["safe"], rows),
        "size": state["size"] * growth,
    }, fooled


def _fgsm_step(target: AttackTarget, state: State) -> tuple[State, Any]:
    fooled = lead(target.logits(state["rows"]), state["labels"]) > MARGIN
    return _advance(target, state, fooled, state["direction"], _FGSM_SIZES[1])


def _bim_step(target: AttackTarget, state: State) -> tuple[State, Any]:
    logits, direction = _direction(target, state["rows"], state["labels"])
    return _advance(target, state, lead(logits, state["labels"]) > MARGIN, direction, _BIM_STEPS[1])


def _initial_state(start: Any, labels: Any, size: float) -> State:
    return {"rows": start, "safe": start, "labels": labels, "size": tf.fill((len(labels), 1), size)}


def minimal_fgsm(target: AttackTarget, start: Any, labels: Any) -> Any:
    """Follow one gradient's sign for the least ε that fools the model."""
    state = _initial_state(start, labels, _FGSM_SIZES[0] * target.span)
    state["direction"] = target.run(_direction, start, labels)[1]
    state = target.until_done(_fgsm_step, state, _FGSM_SIZES[2])
    return target.just_past(state["safe"], state["rows"], labels)


def minimal_bim(target: AttackTarget, start: Any, labels: Any) -> Any:
    """Take small steps, each along a fresh gradient's sign, until the model is fooled."""
    state = target.until_done(
        _bim_step, _initial_state(start, labels, _BIM_STEPS[0] * target.span), _BIM_STEPS[2]
    )
    return target.just_past(state["safe"], state["rows"], labels)
