"""`distgini methods`: list the ranking methods and what each needs."""

from distgini.core import console
from distgini.methods.catalogue import ENTRIES, PAPER
from distgini.options.base import Options


def run(_options: Options) -> None:
    rows = [
        (
            entry.pattern,
            entry.description,
            ", ".join(entry.needs) or "outputs" + (f"; uses {', '.join(entry.uses)}" if entry.uses else ""),
        )
        for entry in ENTRIES
    ]
    print(console.table(("method", "puts first", "needs"), rows, text_columns=3))
    print("\nCapitals stand for numbers, as in nac-0.75-ctm, kmnc-1000-cam or dsc-1000-2-cam.")
    print(f"`paper` stands for the {len(PAPER)} rows of the DeepGini paper's tables.")
