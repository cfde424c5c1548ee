"""The closing table of `distgini attack`."""

from typing import Any

from distgini.core import console
from distgini.core.console import figure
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
            f"{own['attempted']:,}",
            f"{own['succeeded']:,}",
            f"{own['succeeded'] / own['attempted']:.1%}",
            *(figure(own[f"median_{norm}"], ".4g") for norm in ("l2", "linf", "l0")),
            f"{own['seconds']:.1f}",
        )
        for name, own in summary["attacks"].items()
    ]
    written = console.counted(sum(own["succeeded"] for own in summary["attacks"].values()), "adversarial row")
    return f"\n{console.table(header, rows)}\n\nWrote {written} to {out}, which --inputs takes as it is."
