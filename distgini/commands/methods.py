"""`distgini methods`: list the ranking methods and what each needs."""

from distgini.options.base import Options
from distgini.workflows.methods import show_methods


def run(_options: Options) -> None:
    show_methods()
