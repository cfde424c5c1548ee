"""Making a model's file that of a detector or a tagger, with the classes or the tags that it declares."""

from collections.abc import Sequence
from dataclasses import replace

from distgini.core.errors import InputError, format_list
from distgini.models import files
from distgini.models.base import ModelFile
from distgini.tasks import tags as tagging
from distgini.tasks.detection import Detection, is_gap
from distgini.tasks.entities import Entities

_SHARD_ROWS = 128
_SLOWER_THAN_A_CLASSIFIER = 8  # so a large detector's shards have that many times fewer rows


def _are_placeholders(titles: dict[int, str]) -> bool:
    return all(title == f"LABEL_{number}" for number, title in titles.items())


def as_detector(model: ModelFile, box_format: str) -> ModelFile:
    """A model whose file has no `numbered_titles` declares no classes, and one with LABEL_0… no names."""
    titles = {number: title for number, title in model.numbered_titles if not is_gap(title)}
    return replace(
        model,
        task=Detection.name,
        other_task="",
        takes_text=False,
        takes_missing_values=False,
        class_numbers=tuple(titles),
        class_names=() if _are_placeholders(titles) else files.distinct(list(titles.values())),
        box_format=box_format,
        shard_rows=min(model.shard_rows // _SLOWER_THAN_A_CLASSIFIER, _SHARD_ROWS),
    )


def _tags(model: ModelFile, given: Sequence[str]) -> tuple[str, ...]:
    """Return the tags that --classes gives, or else the model's own."""
    titles = dict(model.numbered_titles)
    own = () if _are_placeholders(titles) else tuple(titles.values())
    if own and (not given or set(given) == set(tagging.types_of(own))):
        return own
    if not given:
        raise InputError(
            f"{model}: does not name its tags. Name them in the order of its outputs, as in "
            "--classes O,B-PER,I-PER."
        )
    if own and len(given) != len(own):
        raise InputError(
            f"--classes has {len(given)} names, but {model} has {len(own)} tags: {format_list(own)}. "
            "Rename each of them, or leave the option out."
        )
    return tuple(given)


def as_tagger(model: ModelFile, given_tags: Sequence[str]) -> ModelFile:
    tags = _tags(model, given_tags)
    if not tagging.types_of(tags):
        raise InputError(f"{model}: has only the tag O, so it can find no entity.")
    return replace(
        model,
        task=Entities.name,
        other_task="",
        takes_text=True,
        tags=tags,
        class_names=tagging.types_of(tags),
        shard_rows=_SHARD_ROWS,
    )
