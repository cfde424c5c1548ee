"""Joining the sentences of a CoNLL file, where a row of the pool is a paragraph or a whole document."""

from bisect import bisect_left
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from distgini.core import ragged
from distgini.data.entities import alignment, words
from distgini.data.entities.text_file import Tags, TextFile
from distgini.tasks.tags import split_tag


def _first_sentences(sentences: Sequence[str], rows: Collection[str]) -> list[int]:
    """Return where each run of sentences begins that spells a row. Both are given as skeletons.

    A sentence that begins no such run stays on its own.
    """
    ordered, firsts, first = sorted(rows), [], 0
    while first < len(sentences):
        firsts.append(first)
        joined, next_first = "", first + 1
        for last in range(first, len(sentences)):
            joined += sentences[last]
            index = bisect_left(ordered, joined)
            if index == len(ordered) or not ordered[index].startswith(joined):
                break
            if ordered[index] == joined:
                next_first = last + 1
        first = next_first
    return firsts


def _beginning_anew(tags: Tags) -> Tags:
    """Give the first word of each sentence a tag that cannot continue a span of the sentence before."""
    parts = [split_tag(name) or ("", "") for name in tags.names]
    prefixes = {"I": "B", "M": "B", "E": "S", "L": "U"}
    beginning = [
        f"{prefixes[prefix]}-{kind}" if prefix in prefixes else name
        for name, (prefix, kind) in zip(tags.names, parts, strict=True)
    ]
    indexes = tags.indexes.copy()
    indexes[np.cumsum(tags.counts) - tags.counts] += len(beginning)
    return replace(tags, names=[*tags.names, *beginning], indexes=indexes)


def joined_like(file: TextFile, skeletons: Collection[str]) -> TextFile:
    """Return the file with those sentences joined which together have one of the pool's skeletons."""
    if file.tags is None or file.texts is None or file.words is None or file.lines is None:
        return file
    sentences = list(map(alignment.skeleton, file.texts))
    if all(sentence in skeletons for sentence in sentences):
        return file
    firsts = _first_sentences(sentences, skeletons)
    if len(firsts) == file.n_rows:
        return file
    offsets, _ = ragged.flatten(file.words)
    counts = np.add.reduceat(file.tags.counts, firsts)
    is_labelled = np.logical_and.reduceat(file.tags.is_labelled, firsts)
    return replace(
        file,
        schema=replace(file.schema, id=None),
        n_rows=len(firsts),
        columns={},
        lines=[file.lines[first] for first in firsts],
        texts=[" ".join(file.texts[first:stop]) for first, stop in pairwise([*firsts, file.n_rows])],
        words=ragged.from_flat(words.offsets_when_joined(offsets[:, 1] - offsets[:, 0], counts), counts),
        tags=replace(_beginning_anew(file.tags), counts=counts, is_labelled=is_labelled),
    )
