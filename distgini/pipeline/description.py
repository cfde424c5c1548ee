"""What a model turns out to be, and so which columns a run can ask of it."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass

from distgini.algorithms import neighbours
from distgini.core.errors import InputError, listing
from distgini.core.types import ACTIVATIONS, DROPOUT, FEATURES, VIEWS, SharedRef
from distgini.execution.runner import RayRunner
from distgini.methods.catalogue import HEAD
from distgini.models.base import ModelInfo, ModelSpec
from distgini.pipeline import extraction
from distgini.storage.shards import Cache, SharedFile, fingerprint


@dataclass(frozen=True)
class DescribedModel:
    spec: ModelSpec
    info: ModelInfo
    head: SharedRef | None


def describe(
    spec: ModelSpec, runner: RayRunner, cache: Cache, rows: int, wants_dropout: bool
) -> DescribedModel:
    """The answer is stored, so that a run with nothing new loads no model."""
    file = cache.file(fingerprint("card", spec.identity(frozenset([ACTIVATIONS, FEATURES])), spec.row_shape))
    stored = file.metadata()
    if stored is None or (wants_dropout and stored.get("has_dropout") is None):
        actors = runner.actors(rows)
        actors.warm(extraction.load_model, spec)
        [(_, (info, head), _)] = actors.map(extraction.describe, [spec])
        file.save(head, stored := asdict(info))
    info = ModelInfo(**stored | {"input_shape": tuple(stored["input_shape"])})
    return DescribedModel(spec, info, SharedFile(file) if info.has_head else None)


def columns_for(
    model: DescribedModel, needs: Sequence[tuple[str, str]], uses: Collection[str]
) -> frozenset[str]:
    """What to extract. `needs` pairs each method with what it must have. What is lacking is refused."""
    spec, info = model.spec, model.info
    lacks = {
        ACTIVATIONS: not spec.layers and [layer["kind"] for layer in info.layers] == ["Output"],
        FEATURES: not info.features,
    }
    for name, need in needs:
        if need == HEAD and not info.has_head:
            raise InputError(
                f"{spec.file}: {name} needs a model that ends in one dense layer on the features."
            )
        if need == DROPOUT and not info.has_dropout:
            raise InputError(
                f"{spec.file}: {name} needs dropout layers, but it has none. Exported models keep none."
            )
        if lacks.get(need):
            reachable = listing(layer["name"] for layer in info.layers)
            raise InputError(
                f"{spec.file}: {name} needs {need}, but of its layers only these can be reached: "
                f"{reachable}. Name one with --layer or --features, or use a method of the outputs alone."
            )
    columns = {need for _, need in needs if need in (*lacks, DROPOUT)}
    if FEATURES in uses and info.features and neighbours.available():
        columns.add(FEATURES)
    if VIEWS in uses and info.takes_images:
        columns.add(VIEWS)
    return frozenset(columns)
