"""From a text and its spans to words with IOB2 tags, which is what most trainers read."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from distgini.data.entities import words as splitting
from distgini.tasks.tags import OUTSIDE

Span = tuple[int, int, str]  # its start and end in characters, and its type


@dataclass(frozen=True)
class TaggedWords:
    words: list[str]
    tags: list[str]
    offsets: np.ndarray  # (words, 2)
    n_cuts: int  # the places at which a word was cut, since a span starts or ends inside it
    left_out: list[Span]  # which tags cannot express: they overlap a longer span, or hold no word


def _without_overlaps(spans: list[Span]) -> tuple[list[Span], list[Span]]:
    """Return the spans that are kept, and the others. Of two that overlap, the longer one is kept."""
    is_taken = np.zeros(max((end for _, end, _ in spans), default=0), bool)
    kept, left_out = [], []
    for start, end, name in sorted(spans, key=lambda span: (span[0] - span[1], span[0])):
        if is_taken[start:end].any():
            left_out.append((start, end, name))
        else:
            is_taken[start:end] = True
            kept.append((start, end, name))
    return kept, left_out


def _cut_at(text: str, offsets: np.ndarray, edges: list[int]) -> tuple[np.ndarray, int]:
    """Cut the words at those ascending positions that lie inside one. Also return how many do."""
    pieces, n_cuts = [], 0
    for start, end in offsets.tolist():
        cuts = [edge for edge in edges if start < edge < end]
        if not cuts:
            pieces.append((start, end))
            continue
        n_cuts += len(cuts)
        for piece_start, piece_end in zip([start, *cuts], [*cuts, end], strict=True):
            piece = text[piece_start:piece_end]
            if piece.strip():
                first = piece_start + len(piece) - len(piece.lstrip())
                pieces.append((first, first + len(piece.strip())))
    return np.array(pieces, np.int32).reshape(-1, 2), n_cuts


def tag_words(text: str, spans: Iterable[Span], offsets: np.ndarray | None = None) -> TaggedWords:
    """Return a text's words with their IOB2 tags. `offsets` are those of its words, if it has its own."""
    kept, left_out = _without_overlaps(list(spans))
    edges = sorted({edge for start, end, _ in kept for edge in (start, end)})
    offsets, n_cuts = _cut_at(text, splitting.split(text) if offsets is None else offsets.astype(int), edges)
    tags = [OUTSIDE] * len(offsets)
    for start, end, name in kept:
        first, stop = np.searchsorted(offsets[:, 0], [start, end]).tolist()
        if first == stop:
            left_out.append((start, end, name))
        else:
            tags[first:stop] = [f"B-{name}"] + [f"I-{name}"] * (stop - first - 1)
    words = [text[start:end] for start, end in offsets.tolist()]
    return TaggedWords(words, tags, offsets, n_cuts, sorted(left_out))
