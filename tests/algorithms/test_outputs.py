"""The kinds of output that users bring, and those that are refused."""

import numpy as np
import pytest
from support import by_row, ranking, summary


@pytest.mark.parametrize(
    ("rows", "scores", "kind"),
    [
        ([[0.9, 0.1]], [0.18], "probabilities"),
        ([[2.0, -1.0]], [0.090353], "logits"),
        ([[2.0, -1.0], [0.5, 0.5]], [0.090353, 0.5], "logits"),
        ([[1.0000001, 0]], [0], "probabilities"),
        (np.float16([[0.3, 0.3, 0.4]]), [0.66], "probabilities"),
        ([[0.333, 0.333, 0.333]], [2 / 3], "probabilities"),
        ([[0.5], [0.99]], [0.5, 0.0198], "probabilities"),
    ],
)
def test_kinds_of_output(cli, rows, scores, kind):
    np.save("p.npy", rows)
    printed = cli("prioritize", "--probabilities", "p.npy", "--out", "run", "--shard-rows", 1)
    assert by_row(ranking()) == pytest.approx(scores, abs=1e-4)
    assert summary()["outputs"] == kind
    assert ("taken as logits" in printed) == (kind == "logits")


@pytest.mark.parametrize(
    ("rows", "more", "message"),
    [
        ([[0.5, 0.5], [np.nan, 1]], [], "p.npy: row 1 holds nan"),
        ([[0.0067, 0.0017]], [], "row 0 sums to 0.0084"),
        ([[2.0, -1.0]], ["--outputs", "probabilities"], "row 0 holds 2"),
        ([[90.0, 10.0]], [], "percentages"),
        ([[0.5, 0.5]], ["--method", "dsa"], "dsa needs"),
        ([[0.5, 0.5]], ["--method", "deepgeni"], "Did you mean 'deepgini'"),
    ],
)
def test_refused_outputs(cli, rows, more, message):
    np.save("p.npy", rows)
    assert message in cli("prioritize", "--probabilities", "p.npy", "--out", "run", *more, status=2)
