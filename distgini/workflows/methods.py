"""`distgini methods`."""

from distgini import console
from distgini.methods.table import FAMILIES, PAPER
from distgini.settings import Settings


def run(_settings: Settings) -> None:
    rows = [
        (
            one.pattern,
            one.about,
            ", ".join(one.needs) or "outputs" + (f"; uses {', '.join(one.uses)}" if one.uses else ""),
        )
        for one in FAMILIES
    ]
    print(console.table(("method", "puts first", "needs"), rows, text_columns=3))
    print("\nCapitals stand for numbers, as in nac-0.75-ctm, kmnc-1000-cam or dsc-1000-2-cam.")
    print(f"`paper` stands for the {len(PAPER)} rows of the DeepGini paper's tables.")
