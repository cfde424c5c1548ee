"""Finding out what a model is, and so which columns a run can ask of it.

A *column* is an array that the model gives for each row, such as its features, or its outputs for slightly
altered copies of an image (*views*). The *head* is the kernel and bias of the model's last dense layer.
"""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from distgini.algorithms import neighbours
from distgini.core import console
from distgini.core.errors import InputError, format_list
from distgini.core.types import ACTIVATIONS, DROPOUT, FEATURES, VIEWS, SharedRef
from distgini.data.dataset import Dataset
from distgini.execution.runner import RayRunner
from distgini.inference import cost, extraction
from distgini.methods.catalogue import HEAD
from distgini.models import loaded_files, structure
from distgini.models.base import ModelInfo, ModelSpec
from distgini.storage.shards import ArrowFile, Cache, SharedFile, cache_key

_EXAMPLE_ROWS = 16


@dataclass(frozen=True)
class DescribedModel:
    spec: ModelSpec
    info: ModelInfo
    head: SharedRef | None
    reuses_native_shards: bool = False  # it is a converted copy, and the original's shards serve too


def from_stored(spec: ModelSpec, stored: dict[str, Any], file: ArrowFile, cache: Cache) -> DescribedModel:
    """Rebuild a description from the metadata of a `file` that also holds the model's head."""
    info = ModelInfo.from_json(stored["info"])
    if info.note:
        console.say(info.note)
    spec = replace(spec, loaded_files=tuple(map(tuple, stored["loaded_files"])))
    # Workers keep shared files open by name, so the head's name has to cover the loaded files too.
    head_file = cache.file(cache_key("head", spec.identity(frozenset([ACTIVATIONS, FEATURES]))))
    if info.has_head and not head_file.is_intact():
        arrays = file.load()
        head_file.save({name: arrays[name] for name in ("kernel", "bias")})
    return DescribedModel(spec, info, SharedFile(head_file) if info.has_head else None)


def describe(spec: ModelSpec, runner: RayRunner, cache: Cache, datasets: Sequence[Dataset]) -> DescribedModel:
    """Load the model and describe it. The answer is cached, so a later run may load no model.

    The returned spec also lists the user's other files that the model's code has read.
    """
    if spec.file.server:  # which gives the classes' probabilities and nothing else
        width = len(spec.file.class_names)
        return DescribedModel(spec, ModelInfo((None,), width, structure.only_output(width)), None)
    file = cache.file(cache_key("description", spec.identity(frozenset([ACTIVATIONS, FEATURES]))))
    stored = file.metadata()
    if stored is None or not loaded_files.are_unchanged(stored["loaded_files"]):
        # Wherever the model is loaded now, it will be used for all of these rows.
        seconds = sum(cost.guess_seconds(spec, rows) for rows in datasets)
        actors = runner.actors(sum(map(len, datasets)), spec.runtime, seconds)
        _, example = next(datasets[0].chunks(_EXAMPLE_ROWS))
        actors.warm(extraction.load_model, spec)
        [(_, answer, _)] = actors.map(partial(extraction.describe, example), [spec])
        info, head, files = answer
        stored = {"info": asdict(info), "loaded_files": files}
        file.save(head, stored)
    return from_stored(spec, stored, file, cache)


def columns_for(
    model: DescribedModel, needs: Sequence[tuple[str, str]], uses: Collection[str]
) -> frozenset[str]:
    """Return the columns to extract.

    `needs` pairs each method with a requirement, which must be met. `uses` are taken only where available.
    """
    spec, info = model.spec, model.info
    has_only_its_output = [layer["kind"] for layer in info.layers] == ["Output"]
    is_missing = {ACTIVATIONS: has_only_its_output and not spec.layers, FEATURES: not info.features}
    for name, need in needs:
        if need == HEAD and not info.has_head:
            raise InputError(
                f"{spec.file}: {name} needs a model that ends in one dense layer on the features."
            )
        if need == DROPOUT and not info.has_dropout:
            raise InputError(
                f"{spec.file}: {name} needs dropout layers, but it has none. Exported models keep none."
            )
        if is_missing.get(need):
            reachable = format_list(layer["name"] for layer in info.layers)
            raise InputError(
                f"{spec.file}: {name} needs {need}, but of its layers only these can be reached: "
                f"{reachable}. Name one with --layer or --features, or use a method of the outputs alone."
            )
    columns = {need for _, need in needs if need in (ACTIVATIONS, FEATURES, DROPOUT)}
    if FEATURES in uses and info.features and neighbours.available():
        columns.add(FEATURES)
    if VIEWS in uses and info.takes_images:
        columns.add(VIEWS)
    return frozenset(columns)
