"""The tests of `distgini check`: the accuracy, and the regressions against a baseline."""

import subprocess
import sys

import numpy as np
from support import PageClient, classifier, label, summary

import distgini


def test_the_gate_tests_the_lower_end_and_says_how_many_labels_it_needs(cli):
    p, truth = classifier(5000)
    np.save("p.npy", p)
    cli("prioritize", "--probabilities", "p.npy", "--out", "run")
    assert "more labels" in cli("check", "--run", "run", "--min-accuracy", 0.1, status=3)
    with PageClient(random_share=1) as page:
        for _ in range(3):
            label(page, truth, 100)
    cli("prioritize", "--probabilities", "p.npy", "--out", "run")
    low, high = summary()["estimate"]["accuracy_interval"]
    assert low < np.mean(p.argmax(axis=1) == truth) < high
    # The gate is run again and again, so its interval is wider than the run's.
    cli("check", "--run", "run", "--min-accuracy", low - 0.025)
    assert "too few labels" in cli("check", "--run", "run", "--min-accuracy", low - 0.005, status=3)
    assert "so below" in cli("check", "--run", "run", "--min-accuracy", f"{100 * high + 2}%", status=3)
    assert "percent sign" in cli("check", "--run", "run", "--min-accuracy", 90, status=2)
    assert "at least one test" in cli("check", "--run", "run", status=2)
    assert "needs a --baseline" in cli("check", "--run", "run", "--max-regressions", 0, status=2)

    np.save("p.npy", p[:, ::-1])  # another model, judged by the labels of the baseline's folder
    cli("prioritize", "--probabilities", "p.npy", "--out", "new")
    cli("prioritize", "--probabilities", "p.npy", "--out", "unlabelled")
    against = ("check", "--run", "new", "--max-regressions", 5, "--baseline")
    assert "among 300 labelled rows" in cli(*against, "run", status=3)
    assert "too few" in cli(*against, "unlabelled", status=3)


def test_the_gate_counts_a_whole_truth_and_loads_neither_ray_nor_a_framework(cli):
    p, truth = classifier(100)
    np.savez("p.npz", p=p, y=truth)
    cli("prioritize", "--probabilities", "p.npz", "--out", "run")
    accuracy = np.mean(p.argmax(axis=1) == truth)
    cli("check", "--run", "run", "--min-accuracy", accuracy + 0.001, status=3)
    command = [sys.executable, "-X", "importtime", "-m", "distgini", "check", "--run", "run"]
    imports = subprocess.run(
        [*command, "--min-accuracy", str(accuracy)], capture_output=True, text=True, check=True
    )
    modules = {line.split("|")[-1].strip() for line in imports.stderr.splitlines()}
    assert "numpy" in modules
    assert not modules & {"ray", "tensorflow", "torch", "onnxruntime"}


def test_a_label_that_was_corrected_since_the_baseline_decides_whether_a_row_regressed(cli):
    baseline = distgini.prioritize(probabilities=np.tile([0.8, 0.2], (10, 1)), out="baseline")
    candidate = distgini.prioritize(probabilities=np.tile([0.2, 0.8], (10, 1)), out="candidate")
    baseline.add_labels({0: 0, 1: 0, 2: 0})
    candidate.add_labels({2: 1})
    printed = cli("check", "--run", "candidate", "--baseline", "baseline", "--max-regressions", 2)
    assert "2 regressions (such as 0, 1) among 3 labelled rows" in printed
    assert "1 fixed" in printed
