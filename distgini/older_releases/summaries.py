"""What the summary of an older run implies, where today's summary or manifest would state it."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any


def timestamp(summary: Mapping[str, Any]) -> float:
    """Return when the run was made, in whole seconds since 1970."""
    return datetime.fromisoformat(summary["created"]).timestamp()


def engine(summary: Mapping[str, Any]) -> str | None:
    """Return what ran its model, if it had one. There was only the model's own framework."""
    return "native" if summary["settings"].get("model") else None


def estimate(summary: Mapping[str, Any]) -> Any:
    """Return its estimate of the accuracy, or None. Only the method `adaptive` gave one."""
    return summary["methods"].get("adaptive", {}).get("estimate")
