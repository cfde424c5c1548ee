import json

import numpy as np
import pytest
from region_oracles import spans_by_seqeval

from distgini.algorithms.matching import Fate
from distgini.core import ragged
from distgini.tasks import tags as tagging
from distgini.tasks.classes import Classes
from distgini.tasks.entities import Entities


def tagger(prefixes):
    tags = ["O", *(f"{prefix}-{name}" for name in ("PER", "LOC") for prefix in prefixes)]
    return Entities(Classes(2, tagging.types_of(tags)), tags=tags)


def outputs_of(probabilities):
    """Give each word three characters and a space."""
    starts = [4 * np.arange(len(p)) for p in probabilities]
    return ragged.from_rows(
        [np.c_[at, at + 3, p].astype(np.float32) for at, p in zip(starts, probabilities, strict=True)]
    )


def as_label(spans):
    return json.dumps([{"class": name, "span": [4 * first, 4 * last + 3]} for name, first, last in spans])


@pytest.mark.parametrize("prefixes", ["BI", "I", "BIES"])
def test_each_texts_errors_are_those_of_seqeval(prefixes):
    task, random = tagger(prefixes), np.random.default_rng(0)
    probabilities = [random.dirichlet([0.3] * len(task.tags), random.integers(0, 9)) for _ in range(400)]
    said = [[task.tags[index] for index in p.argmax(axis=1)] for p in probabilities]
    true = [
        [tag if random.random() < 0.85 else str(random.choice(task.tags)) for tag in tags] for tags in said
    ]
    labels = task.parse_labels(np.array([as_label(spans_by_seqeval(tags)) for tags in true], object), str)

    outputs = outputs_of(probabilities)
    expected = [
        len(spans_by_seqeval(one) ^ spans_by_seqeval(other)) for one, other in zip(said, true, strict=True)
    ]
    assert task.compare(task.predict(outputs, False), labels).loss.tolist() == expected
    doubts = [(1 - p.max(axis=1)).sum() for p in probabilities]
    assert task.expected_errors({"outputs": outputs}, False) == pytest.approx(doubts, abs=1e-5)


@pytest.mark.parametrize(
    ("true", "fate"),
    [
        (("PER", 1, 2), Fate.RIGHT),
        (("LOC", 1, 2), Fate.WRONG_CLASS),
        (("PER", 2, 3), Fate.BADLY_PLACED),
        (("PER", 3, 3), Fate.UNMATCHED),
    ],
)
def test_each_kind_of_error_is_named(true, fate):
    task = tagger("BI")
    keys = task.predict(outputs_of([np.eye(5)[[0, 1, 2, 0]]]), False).key
    matches = task.match(keys, np.array([task.parse_label(as_label([true]))]))
    assert (matches.predicted_fates.tolist(), matches.true_fates.tolist()) == ([fate], [fate])


@pytest.mark.parametrize("span", [[3, 3], [-1, 2], [0.5, 2]])
def test_a_span_must_be_a_range_of_characters(span):
    assert tagger("BI").parse_label(json.dumps([{"class": "PER", "span": span}])) is None
