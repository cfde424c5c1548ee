"""Listing a model's layers, and which of them count as neurons."""

from collections.abc import Sequence

from distgini.core import console
from distgini.core.errors import InputError
from distgini.data.dataset import Dataset
from distgini.models import backends, wrappers
from distgini.options.ranking import ModelOptions
from distgini.workflows.steps import model_rows


def show_layers(
    options: ModelOptions, *, input_paths: Sequence[str], counted_layers: tuple[str, ...]
) -> None:
    """Load a model in this process, and print its layers. Any `input_paths` tell the shape of its rows."""
    file = model_rows.with_own_preprocessing(options.model_file(), options, input_paths)
    if file.other_task in (wrappers.DETECTION, wrappers.TOKEN_CLASSIFICATION):
        raise InputError(
            f"{file}: is made for {file.other_task}. Only the layers of a classifier can be listed, since "
            "the methods for other models read nothing but their outputs."
        )
    datasets = []
    if input_paths and not (file.takes_text or file.fields):
        datasets.append(Dataset(input_paths, options.trust))
    info, _ = backends.load(model_rows.model_spec(options, file, datasets, counted_layers)).describe()
    rows = [
        (layer["name"], layer["kind"], f"{layer['neurons']:,}", "yes" if layer["counted"] else "")
        for layer in info.layers
    ]
    console.show(console.table(("layer", "kind", "neurons", "counts"), rows, text_columns=2))
    console.show(
        f"\n{sum(info.neurons):,} neurons count. Features: {info.features or 'none can be reached'}."
    )
