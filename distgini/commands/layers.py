"""`distgini layers`: a model's layers, and which of them count as neurons."""

from distgini.core import console
from distgini.data.dataset import Dataset
from distgini.models import backends
from distgini.options.base import option
from distgini.options.ranking import MODEL_HELP, ModelOptions
from distgini.options.values import FilePath, Names, Paths
from distgini.workflows.steps import model_rows


class LayersOptions(ModelOptions):
    model: FilePath = option(..., "PATH", MODEL_HELP)
    layer: Names = option((), "NAME", "A layer whose neurons count.")
    inputs: Paths = option((), "PATH", "Rows, for a model that does not declare its input's shape.")


def run(options: LayersOptions) -> None:
    file = model_rows.with_own_preprocessing(options.model_file(), options, options.inputs)
    datasets = (
        [Dataset(options.inputs, options.trust)]
        if options.inputs and not (file.takes_text or file.fields)
        else []
    )
    info, _ = backends.load(model_rows.model_spec(options, file, datasets, options.layer)).describe()
    rows = [
        (layer["name"], layer["kind"], f"{layer['neurons']:,}", "yes" if layer["counted"] else "")
        for layer in info.layers
    ]
    console.show(console.table(("layer", "kind", "neurons", "counts"), rows, text_columns=2))
    console.show(
        f"\n{sum(info.neurons):,} neurons count. Features: {info.features or 'none can be reached'}."
    )
