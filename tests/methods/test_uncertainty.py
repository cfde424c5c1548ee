"""The scores that need only the outputs."""

from decimal import Decimal

import numpy as np
import pytest
import scipy.stats
from support import by_row, softmax

import distgini

P = softmax(np.random.default_rng(0).normal(0, 2, (300, 5)))


def test_the_papers_example():
    ranked = distgini.rank(
        "deepgini", [[0.3, 0.5, 0.2], [0.1, 0.1, 0.8], [0.6, 0.3, 0.1], [0.4, 0.4, 0.2]], ids="ABCD"
    )
    assert list(ranked.columns) == ["rank", "id", "row", "score", "predicted", "confidence"]
    assert "".join(ranked.id) == "DACB"
    assert ranked.score.tolist() == pytest.approx([0.64, 0.62, 0.54, 0.34])


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("deepgini", 1 - (P**2).sum(axis=1)),
        ("entropy", scipy.stats.entropy(P, axis=1)),
        ("margin", 1 - np.sort(P)[:, -1] + np.sort(P)[:, -2]),
        ("least-confidence", 1 - P.max(axis=1)),
    ],
)
def test_scores_follow_their_formulas(method, expected):
    ranked = distgini.rank(method, P)
    assert by_row(ranked) == pytest.approx(expected)
    assert ranked.row.tolist() == np.argsort(-expected).tolist()


def test_confident_rows_keep_their_order_in_float32():
    small = [1e-30, 1e-12, 1e-20]
    ranked = distgini.rank("deepgini", np.float32([[1, tiny] for tiny in small]))
    assert by_row(ranked) == pytest.approx([float(2 * Decimal(tiny)) for tiny in small], rel=1e-6, abs=0)
