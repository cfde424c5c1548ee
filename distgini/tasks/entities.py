"""The task of a tagger of named entities.

Each word is a decision, for its likeliest tag. The tags of a text make *spans*: ranges of its characters,
each with a type such as PER. The types are this task's classes. A span is right only if a true one has the
same start, end and type.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distgini.core import ragged
from distgini.tasks import tags as tagging
from distgini.tasks.classes import Classes
from distgini.tasks.decision_rule import DecisionRule
from distgini.tasks.region_text import SPANS
from distgini.tasks.regions import Decided, Regions, RegionTask

# The outputs of a text are (words, 2 + tags) float32 values: where the word starts and ends, counted in
# characters, and the probability of each tag.
START, END, PROBABILITIES = 0, 1, slice(2, None)
_WORDS_PER_SPAN = 10  # that take as long to read as one span takes to check


class Entities(RegionTask):
    name = "entities"
    form = SPANS
    row_noun = "text"
    iou = 1.0
    near_iou = 0.0  # any overlap

    def __init__(self, classes: Classes, rule: DecisionRule | None = None, tags: Sequence[str] = ()) -> None:
        """`tags` are in the order of the outputs, and `classes` are `tagging.types_of` them."""
        super().__init__(classes, rule)
        self.tags = tuple(tags)

    @property
    def settings(self) -> dict[str, Any]:
        return {"tags": list(self.tags)}

    def decide(self, outputs: np.ndarray) -> Decided:
        """The doubt of a word is 1 − the probability of its likeliest tag."""
        words, counts = ragged.flatten(outputs)
        p = words[:, PROBABILITIES]
        texts = ragged.row_of_each_item(counts)
        first_words, last_words, types = tagging.find_spans(p.argmax(axis=1), texts, self.tags)
        items = SPANS.pack(np.c_[words[first_words, START], words[last_words, END]], types)
        spans = Regions(items, np.bincount(texts[first_words], minlength=len(counts)))
        return Decided(spans, (1 - p.max(axis=1).astype(np.float64)).clip(min=0), counts)

    def efforts(self, decided: Decided) -> np.ndarray:
        """Count one for turning to the text, one for every ten words, and one for each span."""
        return 1 + decided.n_decisions / _WORDS_PER_SPAN + decided.regions.counts

    def corners(self, regions: np.ndarray) -> np.ndarray:
        starts, ends = regions["place"].T
        return np.c_[starts, np.zeros(len(regions)), ends, np.ones(len(regions))]
