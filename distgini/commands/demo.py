"""`distgini demo`: train a small model, and find its mistakes."""

from distgini.options.base import option
from distgini.options.ranking import RayOptions
from distgini.options.values import FilePath
from distgini.workflows.demo import demo


class DemoOptions(RayOptions):
    out: FilePath = option("demo", "PATH", "The folder for the model and the run.")


def run(options: DemoOptions) -> None:
    demo(options, options.out)
