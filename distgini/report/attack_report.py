"""The closing table of `distgini attack`."""

from typing import Any

from distgini.core import console
from distgini.core.console import format_optional
from distgini.storage.location import Location


def closing(summary: dict[str, Any], out: Location) -> str:
    header = (
        "attack",
        "attempted",
        "succeeded",
        "rate",
        "median L2",
        "median L∞",
        "median L0",
        "worker seconds",
    )
    rows = [
        (
            name,
            f"{figures['attempted']:,}",
            f"{figures['succeeded']:,}",
            f"{figures['succeeded'] / figures['attempted']:.1%}",
            *(format_optional(figures[f"median_{norm}"], ".4g") for norm in ("l2", "linf", "l0")),
            f"{figures['seconds']:.1f}",
        )
        for name, figures in summary["attacks"].items()
    ]
    n_written = sum(figures["succeeded"] for figures in summary["attacks"].values())
    written = console.pluralize(n_written, "adversarial row")
    return f"\n{console.table(header, rows)}\n\nWrote {written} to {out}, which --inputs takes as it is."
