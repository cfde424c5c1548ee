"""What `rank` and `apfd` refuse, and what they leave unloaded."""

import subprocess
import sys

import numpy as np
import pytest
from support import softmax

import distgini

P = softmax(np.random.default_rng(0).normal(0, 2, (300, 5)))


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
