"""Parsing the boxes, spans and verdicts that a caller gives for some rows of a finished run.

A *verdict* only calls a row's prediction right or wrong. A row's *run index* is its position in the run.
"""

import json
from contextlib import suppress

import numpy as np

from distgini.core.console import pluralize
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.data.entities import words
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run_inputs import RunInputs
from distgini.tasks import tags as tagging
from distgini.tasks.entities import Entities
from distgini.tasks.region_text import RIGHT, WRONG
from distgini.tasks.regions import RegionTask


def _tags_in(label: str) -> list[str] | None:
    with suppress(ValueError):
        tags = json.loads(label)
        if isinstance(tags, list) and tags and all(isinstance(tag, str) for tag in tags):
            return tags
    return None


def _spans_of_tags(where: str, tags: list[str], row: bytes | None) -> str:
    """Return the text of the label that has a tag for each word of a row."""
    if row is None:
        raise InputError(f"{where} has tags, but its text is gone or has changed since the run.")
    if bad := [tag for tag in tags if tagging.split_tag(tag) is None]:
        raise InputError(f"{where} has {bad[0]!r}, which is no tag. A tag is O, or one such as B-PER.")
    text, offsets = words.text_and_words(row)
    if len(tags) != len(offsets):
        own_words = [text[start:end] for start, end in offsets.tolist()]
        counts = f"{pluralize(len(tags), 'tag')}, but {pluralize(len(offsets), 'word')}"
        raise InputError(f"{where} has {counts}: {own_words!r:.200}.")
    distinct, tag_indexes = np.unique(tags, return_inverse=True)
    names = tagging.types_of(distinct.tolist())
    spans = zip(*tagging.find_spans(tag_indexes, np.zeros(len(tags), int), distinct.tolist()), strict=True)
    return json.dumps(
        [
            {"class": names[index], "span": [int(offsets[first, 0]), int(offsets[last, 1])]}
            for first, last, index in spans
        ]
    )


def parse_region_labels(
    rows: RankedRows, inputs: RunInputs | None, run_indexes: np.ndarray, texts: np.ndarray
) -> np.ndarray:
    """Convert the (n,) texts of some rows' labels. "right" and "wrong" judge the run's own prediction."""
    task, keys = rows.task, rows.predictions.key[run_indexes]
    assert isinstance(task, RegionTask)

    def describe_row(line: int) -> str:
        return f"The id {rows.id_of(run_indexes[line])!r}"

    is_entities = isinstance(task, Entities)
    contents = dict(inputs.contents(np.unique(run_indexes))) if is_entities and inputs else {}
    texts = texts.copy()
    for line, (text, run_index) in enumerate(zip(texts, run_indexes.tolist(), strict=True)):
        if text in (RIGHT, WRONG):
            texts[line] = task.describe_label(task.verdict(int(keys[line]), text == RIGHT))
        elif is_entities and (tags := _tags_in(text)):
            texts[line] = _spans_of_tags(describe_row(line), tags, contents.get(run_index))
    labels = task.parse_labels(texts, describe_row)

    verdicts = np.flatnonzero(task.are_verdicts(labels))
    for line in verdicts[task.verdicts_on(keys[verdicts], labels[verdicts]) == UNKNOWN].tolist():
        raise InputError(
            f"{describe_row(line)} has a verdict, but its `predicted` is not what this run predicts. "
            f"Give corrected {task.form.plural} as the `label`, and leave `predicted` as it is."
        )
    for line, regions in enumerate(task.regions_of(labels).by_row()):
        row = contents.get(int(run_indexes[line]))
        if row is not None and (end := regions["place"].max(initial=0)) > len(text := words.text_of(row)):
            raise InputError(
                f"{describe_row(line)} has a span that ends at {end:,}, but only {len(text):,} characters."
            )
    return labels
