"""dsa, lsa and their buckets, against brute force, SciPy and dnn-tip, and on degenerate rows."""

import numpy as np
import pytest
from dnn_tip import surprise as peer
from method_inputs import (
    blobs,
    parts,
)
from scipy.spatial.distance import cdist
from scipy.stats import gaussian_kde
from support import by_row

import distgini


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
