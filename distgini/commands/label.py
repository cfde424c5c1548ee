"""`distgini label`: serve a run's queue to the browser, and keep the labels in its folder."""

from distgini.options.stored_run import LabelOptions
from distgini.workflows.label import label_until_interrupted


def run(options: LabelOptions) -> None:
    label_until_interrupted(options)
