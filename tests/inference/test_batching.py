"""Decoding ahead of the device."""

import threading

import numpy as np
from formats import X, png
from support import eventually

from distgini.inference.batching import Batcher


def test_threads_start_at_once_stay_a_bounded_way_ahead_and_change_nothing():
    rows = np.array([png(row) for row in X] * 40, object)
    seen = []
    both = threading.Barrier(2, timeout=60)
    first = threading.local()

    def preprocess(image):
        if not vars(first):  # each thread waits once for the other, so they must run together
            first.met = both.wait()
        seen.append(1)
        return np.asarray(image)

    batches = Batcher((32, 32, 3), 8, preprocess=preprocess, threads=2).batches(rows)
    eventually(lambda: len(seen) >= 32, "decoding to begin unasked")
    found = [next(batches)]
    assert len(seen) <= 48
    found += batches
    for (places, batch), (serial_places, serial) in zip(
        found, Batcher((32, 32, 3), 8).batches(rows), strict=True
    ):
        assert np.array_equal(places, serial_places)
        assert np.array_equal(batch, serial)
