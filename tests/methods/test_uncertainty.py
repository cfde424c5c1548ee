"""Scores from outputs alone, APFD, ties, and the kinds of output that users bring."""

import subprocess
import sys
from decimal import Decimal
from itertools import permutations

import numpy as np
import pyarrow as pa
import pytest
import scipy.stats
from support import by_row, ranking, softmax, summary

import distgini
from distgini.algorithms.ties import tie_keys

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


def test_ties_follow_the_id_and_the_seed_but_not_the_position():
    p, ids = np.full((200, 2), 0.5), [f"image {n}" for n in range(200)]
    first = distgini.rank("deepgini", p, ids=ids).id.tolist()
    assert first == distgini.rank("deepgini", p, ids=ids[::-1]).id.tolist()
    assert first not in (ids, distgini.rank("deepgini", p, ids=ids, seed=1).id.tolist())
    assert tie_keys(pa.array(["a", "a much longer id"]), 0)[0] == tie_keys(pa.array(["a"]), 0)[0]


def test_apfd_is_the_formula_and_rescales_to_its_whole_range():
    wrong = np.array([True, False, True, False, False])
    rescaled = []
    for order in permutations(range(5)):
        positions = np.flatnonzero(wrong[list(order)]) + 1
        raw = 1 - positions.sum() / 10 + 1 / 10
        assert distgini.apfd(order, wrong) == pytest.approx(raw)
        rescaled.append(distgini.apfd(order, wrong, normalize=True))
        assert rescaled[-1] == pytest.approx((raw - 0.2) / 0.6)
    assert (min(rescaled), max(rescaled)) == (0, 1)


def test_undefined_apfd_is_null_with_the_reason(cli):
    assert distgini.apfd([0, 1], [True, True], normalize=True) is None
    np.savez("p.npz", probabilities=P, labels=P.argmax(axis=1))
    assert "no ranked row is misclassified" in cli("prioritize", "--probabilities", "p.npz", "--out", "run")
    assert summary()["methods"]["deepgini"]["apfd"] is None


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


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: distgini.rank("nbc-0-cam", P, activations=[P]), "needs train_activations"),
        (lambda: distgini.rank("nac-0-cam", P, activations=[P[:5]]), "5 rows, but 300"),
        (lambda: distgini.rank("kmnc-2.5-cam", P), "whole number"),
        (lambda: distgini.rank("deepgini", P[:2], ids=["a", "a"]), "1 of them distinct"),
        (lambda: distgini.apfd([0, 0], [True, False]), "each row number"),
        (lambda: distgini.prioritize(probabilities="p.npy", out="run", budjet=3), "Did you mean 'budget'"),
    ],
)
def test_the_functions_name_what_is_wrong(call, message):
    with pytest.raises(distgini.InputError, match=message):
        call()


def test_saved_outputs_load_neither_ray_nor_tensorflow():
    np.save("p.npy", P)
    program = """
import sys, numpy, distgini.cli
assert "pyarrow" not in sys.modules, "--help would be slow"
p = numpy.load("p.npy")
distgini.apfd(distgini.rank("nac-0-cam", p, activations=[p]).row, p[:, 0] > 0.5)
distgini.prioritize(probabilities="p.npy", out="run", method=["deepgini", "adaptive"])
print(sorted({"ray", "tensorflow", "keras"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"
