"""Surprise and coverage beside dnn-tip, on a Fashion-MNIST LeNet-5: 60,000 training rows, 10,000 tests."""

import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
from dnn_tip import neuron_coverage, prioritizers, surprise
from subjects import WORK, conclude, fashion, measure, rows_of, show

import distgini
from distgini.methods.catalogue import PAPER

FILE = WORK / "fashion-activations.npz"
LAYERS = np.cumsum([6, 6, 16, 16, 120, 84])
PEER_DSA_ROWS = 1000  # its time is proportional to the tests


def extract():
    subject, columns = fashion(), frozenset(["activations", "features"])
    predictor = subject.predictor()
    train, labels = rows_of(subject.train)
    test = rows_of(subject.test)[0]
    shifts = [(0, 0), *((a, b) for a in (-1, 0, 1) for b in (-1, 0, 1) if a or b), (2, 0)]
    tests = np.concatenate([np.roll(test, shift, (1, 2)) for shift in shifts])
    of_train = {
        f"train_{name}": array for name, array in predictor.predict(train[..., None], columns).items()
    }
    np.savez(FILE, **predictor.predict(tests[..., None], columns), **of_train, train_labels=labels)


def arrays(tests):
    stored = np.load(FILE)
    return {
        "probabilities": stored["outputs"][:tests],
        "features": stored["features"][:tests],
        "activations": [layer[:tests].copy() for layer in np.split(stored["activations"], LAYERS, axis=1)],
        "train_activations": [
            layer.copy() for layer in np.split(stored["train_activations"], LAYERS, axis=1)
        ],
        "train_features": stored["train_features"],
        "train_labels": stored["train_labels"],
    }


def timed(function, times=1):
    """The least seconds of some calls, and the result."""
    seconds = []
    for _ in range(times):
        start_time, result = time.perf_counter(), function()
        seconds.append(time.perf_counter() - start_time)
    return min(seconds), result


def ours(method, data, times=3):
    return timed(lambda: distgini.rank(method, **data), times)


def in_new_process(method, tests, compiled=True):
    """The seconds of a first call. Unless `compiled`, Numba has no cached kernels, as after installing."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ if compiled else os.environ | {"NUMBA_CACHE_DIR": empty}
        command = [sys.executable, __file__, method, str(tests)]
        return float(subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL))


def scores(ranking):
    return ranking.sort_values("row").score.to_numpy()


def dsa(data, predicted):
    (seconds, ranking), some = ours("dsa", data), slice(PEER_DSA_ROWS)
    peer = surprise.DSA(data["train_features"], data["train_labels"])
    theirs, values = timed(lambda: peer(data["features"][some], predicted[some]))
    return (
        theirs * len(predicted) / PEER_DSA_ROWS,
        seconds,
        np.isclose(scores(ranking)[some], values, 1e-4).mean(),
    )


def lsa(data, predicted):
    """dnn-tip fails on a neuron that is constant in a class, so it gets each class without those."""

    def peer():
        values = np.empty(len(predicted))
        for label in range(10):
            train = data["train_features"][data["train_labels"] == label].astype(float)
            kept, rows = train.var(axis=0) >= 1e-5, predicted == label
            values[rows] = surprise.LSA(train[:, kept])(data["features"][rows][:, kept].astype(float))
        return values

    (seconds, ranking), (theirs, values) = ours("lsa", data), timed(peer)
    assert np.isfinite(ranking.score).all()
    finite = np.isfinite(values) & (values < 700)  # beyond this its density underflows
    print(f"dnn-tip's LSA is usable on {finite.sum():,} rows, and ours is finite on all.")
    return theirs, seconds, np.isclose(scores(ranking)[finite], values[finite], 1e-3, 1e-2).mean()


def kmnc(data, _predicted):
    """It breaks ties by position, so it gets the rows in our tie order."""
    by_tie = distgini.rank("random", data["probabilities"]).row.to_numpy()
    layers = [layer[by_tie] for layer in data["activations"]]

    def peer():
        low, high = (
            [end(one, axis=0).astype(float) for one in data["train_activations"]] for end in (np.min, np.max)
        )
        return list(prioritizers.cam(*neuron_coverage.KMNC(low, high, 1000)(layers)))

    (seconds, ranking), (theirs, order) = ours("kmnc-1000-cam", data, 5), timed(peer)
    picked = ranking.attrs["saturated_at"]
    return theirs, seconds, np.mean(ranking.row[:picked] == by_tie[order[:picked]])


def main():
    warnings.simplefilter("ignore")
    if not FILE.exists():
        extract()
    data, tenfold, lines, targets = arrays(10_000), arrays(100_000), [], []
    for method, compare, floor in (("dsa", dsa, 100), ("lsa", lsa, 5), ("kmnc-1000-cam", kmnc, 200)):
        theirs, warm, equal = compare(data, data["probabilities"].argmax(axis=1))
        seconds = in_new_process(method, 10_000, compiled=False), in_new_process(method, 10_000), warm
        lines.append(
            (method, f"{theirs:.1f}", *(f"{s:.2f} ({theirs / s:.0f}×)" for s in seconds), f"{equal:.2%}")
        )
        targets.append(
            (f"{method}: warm speed over dnn-tip's, at least {floor}", theirs / warm, theirs >= floor * warm)
        )
        targets.append((f"{method}: share of equal results, at least 0.999", equal, equal >= 0.999))
    show(("seconds", "dnn-tip", "first use", "new process", "warm", "equal results"), lines)

    times = {
        method: (ours(method, data)[0], ours(method, tenfold, 2)[0]) for method in (*PAPER, "lsa", "dsa")
    }
    rows = [
        (method, f"{few:.4f}", f"{many:.3f}", f"{many / few:.1f}") for method, (few, many) in times.items()
    ]
    show(("", "10,000 tests, s", "100,000 tests, s", "ratio"), rows)
    growth = max(many / few for few, many in times.values())
    peak = measure([sys.executable, __file__, "kmnc-10000-cam", "50000"]).largest / 1e9
    print(f"\nKMNC(10000) on 50,000 tests: {(WORK / 'last.log').read_text().strip()} s")
    conclude(
        *targets,
        ("time for ten times the tests, at most 15 for each method", growth, growth <= 15),
        ("KMNC(10000) on 50,000 tests, under 1 GB", peak, peak < 1),
    )


if len(sys.argv) > 1:
    print(f"{ours(sys.argv[1], arrays(int(sys.argv[2])), 1)[0]:.2f}")
else:
    main()
