"""Defaults of the Python interface that can be told from the same value when a caller passes it."""


class _DefaultShare(float):
    """A float with an identity of its own."""


class _DefaultMethod(str):
    """A text with an identity of its own."""


METHOD: str = _DefaultMethod("deepgini")  # which stands for the task's own default
RANDOM_SHARE: float = _DefaultShare(0.1)


def named_share(random_share: float) -> float | None:
    """Return the share that the caller has passed, which holds for every method, or None for the default."""
    return None if isinstance(random_share, _DefaultShare) else random_share
