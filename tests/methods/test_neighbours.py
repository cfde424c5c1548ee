"""Surprise adequacy, NNS, DATIS and FAST against brute force, SciPy and dnn-tip, and on degenerate rows."""

import numpy as np
import pytest
from dnn_tip import surprise as peer
from scipy.spatial.distance import cdist
from scipy.stats import gaussian_kde
from support import by_row, softmax

import distgini
from distgini.algorithms import neighbours
from distgini.algorithms.duplicates import DuplicateFilter
from distgini.methods import catalogue


def blobs(seed, width=8, rows=(400, 120), offset=0.0):
    random = np.random.default_rng(seed)
    centres, labels = random.normal(0, 1.2, (3, width)), random.integers(0, 3, sum(rows))
    features = (centres[labels] + random.normal(size=(sum(rows), width))).astype(np.float32)
    head = centres.T, -(centres**2).sum(axis=1) / 2
    return {
        "probabilities": softmax(features @ head[0] + head[1])[rows[0] :],
        "features": features[rows[0] :] + offset,
        "train_features": features[: rows[0]] + offset,
        "train_labels": labels[: rows[0]],
        "head": head,
    }


def parts(data):
    return (
        data["features"],
        data["probabilities"].argmax(axis=1),
        data["train_features"],
        data["train_labels"],
    )


def gini(p):
    return 1 - (p**2).sum(axis=1)


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize(("seed", "offset"), [(0, 0), (1, 0), (2, 1000)])
def test_dsa_equals_brute_force(seed, offset):
    h, predicted, train, labels = parts(data := blobs(seed, offset=offset))
    to_own = np.where(labels == predicted[:, None], cdist(h, train), np.inf)
    to_other = np.where(labels != predicted[:, None], cdist(train[to_own.argmin(axis=1)], train), np.inf)
    assert by_row(distgini.rank("dsa", **data)) == pytest.approx(to_own.min(axis=1) / to_other.min(axis=1))


@pytest.mark.parametrize(("seed", "offset"), [(0, 0), (1, 0), (2, 1000)])
def test_lsa_equals_scipy(seed, offset):
    h, predicted, train, labels = parts(data := blobs(seed, offset=offset))
    densities = [gaussian_kde(train[labels == label].T.astype(float)) for label in range(3)]
    expected = [
        -densities[label].logpdf(row.astype(float))[0] for row, label in zip(h, predicted, strict=True)
    ]
    assert by_row(distgini.rank("lsa", **data)) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_surprise_and_its_buckets_equal_dnn_tip():
    h, predicted, train, labels = parts(data := blobs(3))
    dsa = peer.DSA(train, labels)(h, predicted)
    assert by_row(distgini.rank("dsa", **data)) == pytest.approx(dsa, rel=1e-5)
    lsa = peer.MultiModalSA.build_by_class(train, labels, lambda rows, _: peer.LSA(rows))(h, predicted)
    assert by_row(distgini.rank("lsa", **data)) == pytest.approx(lsa, abs=1e-3)
    buckets = peer.SurpriseCoverageMapper(20, 1).get_coverage_profile(dsa)
    ranked = distgini.rank("dsc-20-1-cam", **data)
    assert ranked.attrs["saturated_at"] == buckets.any(axis=0).sum()
    assert ranked.attrs["rows_outside"] == np.sum(dsa > 1) > 0


def constant_in_one_class(data):
    data["train_features"][data["train_labels"] == 0, 2] = 0


def equal_columns(data):
    data["train_features"][:, 1] = data["train_features"][:, 0]


def a_class_of_three_rows(data):
    data["train_labels"][np.flatnonzero(data["train_labels"] == 0)[3:]] = 1


def a_class_without_rows(data):
    data["train_labels"][data["train_labels"] == 0] = 1


def equal_and_zero_vectors(data):
    data["features"][:20] = data["train_features"][:20] = data["features"][0]
    data["features"][20] = data["train_features"][20] = 0


def fewer_rows_than_neighbours(data):
    data.update({name: data[name][:6] for name in data if name != "head"})


@pytest.mark.parametrize(
    ("spoil", "note"),
    [
        (constant_in_one_class, "1 constant"),
        (equal_columns, "1 dependent"),
        (a_class_of_three_rows, "6 dependent"),
        (a_class_without_rows, "class 0 are compared with all"),
        (equal_and_zero_vectors, ""),
        (fewer_rows_than_neighbours, ""),
    ],
)
def test_degenerate_rows_get_finite_scores(spoil, note):
    spoil(data := blobs(4))
    for method in ("lsa", "dsa", "nns", "datis", "fast", "consensus"):
        ranked = distgini.rank(method, **data)
        assert np.isfinite(ranked.score).all(), method
    assert note in " ".join(distgini.rank("lsa", **data).attrs["notes"])


def test_nns_equals_brute_force_across_shards():
    data = blobs(5, rows=(10, 9000))
    z, p = unit(data["features"].astype(float)), data["probabilities"]
    rows = np.arange(0, 9000, 50)
    nearest = np.argsort(cdist(z[rows], z), axis=1)[:, 1:11]
    assert by_row(distgini.rank("nns", **data))[rows] == pytest.approx(
        gini((p[rows] + p[nearest].mean(axis=1)) / 2)
    )


def test_nns_leaves_out_the_row_itself_but_not_its_copy():
    ranked = distgini.rank("nns", [[1.0, 0.0], [0.0, 1.0]], features=np.ones((2, 3)))
    assert ranked.score.tolist() == [0.5, 0.5]


def test_datis_equals_brute_force():
    h, predicted, train, labels = parts(data := blobs(6))
    expected = []
    for squared, own in zip(cdist(unit(h), unit(train)) ** 2, predicted, strict=True):
        nearest = np.argsort(squared)[:100]
        q = np.bincount(labels[nearest], np.exp(-squared[nearest] / 0.1), 3)
        q /= q.sum()
        expected.append(np.delete(q, own).max() / (q[own] + 1e-15))
    assert by_row(distgini.rank("datis", **data)) == pytest.approx(expected, rel=1e-4)


def test_fast_equals_zeroing_each_feature_in_turn():
    h, predicted, train, labels = parts(data := blobs(7, width=40))
    data["head"] = kernel, bias = data["head"][0] / 8, data["head"][1] / 8
    pruned, p = h.copy(), softmax(train @ kernel + bias)
    for label in range(3):
        sure = train[(labels == label) & (p[:, label] > 0.9)]
        left = [softmax(sure * (np.arange(40) != j) @ kernel + bias)[:, label].mean() for j in range(40)]
        pruned[np.ix_(predicted == label, np.argsort(left)[-2:])] = 0
    assert by_row(distgini.rank("fast", **data)) == pytest.approx(
        gini(softmax(pruned @ kernel + bias)), abs=1e-6
    )


def test_the_approximate_index_finds_most_nearest_neighbours():
    h, _, train, _ = parts(blobs(8, rows=(6000, 300)))
    packed = neighbours.pack(train, approximate=True)
    assert "cells" in packed
    assert np.mean(neighbours.Index(packed).nearest(h, 1)[1][:, 0] == cdist(h, train).argmin(axis=1)) > 0.95


def test_thinning_keeps_the_first_of_near_duplicates_across_batches():
    thinner = DuplicateFilter(0.1)
    assert thinner.keep(np.array([[10, 0], [10, 0.5], [0, 10], [0, 0]])).tolist() == [True, False, True, True]
    assert thinner.keep(np.array([[0.3, 10], [5, 5], [0, 0]])).tolist() == [False, True, False]


EVERY_FAMILY = [
    family.pattern.replace("K", "2").replace("B", "9").replace("U", "20") for family in catalogue.ENTRIES
]


@pytest.mark.parametrize("method", [name for name in EVERY_FAMILY if name != "mc-dropout"])
def test_every_method_ranks_each_row_once_whatever_the_rows_order(method):
    data = blobs(9)
    data |= {"activations": [data["features"]], "train_activations": [data["train_features"]]}
    data |= {"ids": np.arange(120), "labels": np.where(np.arange(120) < 40, np.arange(120) % 3, -1)}
    other = data["probabilities"] ** np.array([1, 0.2, 2])
    other /= other.sum(axis=1, keepdims=True)
    ranked = distgini.rank(method, **data, second_opinions=[other])
    assert sorted(ranked.row) == list(range(40, 120))
    assert ranked.score.is_monotonic_decreasing
    backwards = {name: data[name][::-1] for name in ("probabilities", "features", "ids", "labels")}
    again = distgini.rank(
        method, **data | backwards | {"activations": [backwards["features"]]}, second_opinions=[other[::-1]]
    )
    assert again.id.tolist() == ranked.id.tolist()
