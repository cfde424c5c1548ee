"""`distgini layers`: list a model's layers, and which of them count as neurons."""

from distgini.options.base import option
from distgini.options.ranking import MODEL_HELP, ModelOptions
from distgini.options.values import FilePath, Names, Paths
from distgini.workflows.layers import show_layers


class LayersOptions(ModelOptions):
    model: FilePath = option(..., "PATH", MODEL_HELP)
    layer: Names = option((), "NAME", "A layer whose neurons count.")
    inputs: Paths = option((), "PATH", "Rows, for a model that does not declare its input's shape.")


def run(options: LayersOptions) -> None:
    show_layers(options, input_paths=options.inputs, counted_layers=options.layer)
