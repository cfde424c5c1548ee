"""Listing the ranking methods, and what each needs."""

from distgini.core import console
from distgini.methods.catalogue import ENTRIES, PAPER, Entry


def _describe_needs(entry: Entry) -> str:
    if entry.needs:
        return ", ".join(entry.needs)
    if entry.uses:
        return f"outputs; uses {', '.join(entry.uses)}"
    return "outputs"


def show_methods() -> None:
    rows = [(entry.pattern, entry.description, _describe_needs(entry)) for entry in ENTRIES]
    console.show(console.table(("method", "puts first", "needs"), rows, text_columns=3))
    console.show("\nCapitals stand for numbers, as in nac-0.75-ctm, kmnc-1000-cam or dsc-1000-2-cam.")
    console.show(f"`paper` stands for the {len(PAPER)} rows of the DeepGini paper's tables.")
