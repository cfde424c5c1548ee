"""Over many samples of one pool, the 95% intervals hold the truth, are not idly wide, and have no bias."""

import numpy as np
import pytest
from simulation import TASK, assert_is_rare, labels_of, least_sure, simulate_model, start_sample
from support import classifier

from distgini.labels import estimates

N_ROWS = 2000
KINDS = ["calibrated", "overconfident", "sure and wrong"]


def estimate(sample, predictions, labels, margin=None):
    outcomes = TASK.compare(predictions, labels)
    return estimates.estimate_accuracy(sample, outcomes, 1 - predictions.confidence, margin)["estimate"]


def misses(intervals, value):
    """Return which of the intervals do not hold the value."""
    low, high = np.transpose(intervals)
    return (value < low - 1e-9) | (high + 1e-9 < value)


def mean_width(intervals):
    return np.mean(np.diff(intervals))


@pytest.mark.parametrize(
    ("kind", "is_queue_first"), [("calibrated", True), ("overconfident", False), ("sure and wrong", True)]
)
def test_the_accuracy_is_right_beside_the_labels_of_a_biased_queue(kind, is_queue_first):
    predictions, truth = simulate_model(kind, N_ROWS)
    accuracy, queue = np.mean(predictions.key == truth), least_sure(predictions, 200)
    found = []
    for seed in range(60):
        sample = start_sample(predictions, seed, labelled_before=queue if is_queue_first else ())
        found.append(estimate(sample, predictions, labels_of(truth, queue, sample.order[:300])))
    intervals = [one["accuracy_interval"] for one in found]
    assert_is_rare(misses(intervals, accuracy))
    assert mean_width(intervals) < (0.08 if kind == "calibrated" else 0.14)
    assert np.mean([one["accuracy"] for one in found]) == pytest.approx(accuracy, abs=0.015)


@pytest.mark.slow
def test_the_interval_holds_at_every_look():
    predictions, truth = simulate_model("sure and wrong", N_ROWS)
    accuracy, ever_missed = np.mean(predictions.key == truth), []
    for seed in range(150):
        sample = start_sample(predictions, seed)
        looks = [labels_of(truth, sample.order[:size]) for size in (10, 40, 200, 1000)]
        intervals = [estimate(sample, predictions, labels)["accuracy_interval"] for labels in looks]
        ever_missed.append(misses(intervals, accuracy).any())
    assert_is_rare(ever_missed)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_study_that_stops_at_its_margin_holds_the_accuracy(kind):
    predictions, truth = simulate_model(kind, N_ROWS)
    accuracy, found = np.mean(predictions.key == truth), []
    for seed in range(200):
        sample, size = start_sample(predictions, seed), 50
        while True:
            figures = estimate(sample, predictions, labels_of(truth, sample.order[:size]), margin=4)
            if not figures["labels_needed"]:
                break
            size += max(figures["labels_needed"] // 2, 20)
        found.append(figures)
    intervals = [one["accuracy_interval"] for one in found]
    assert_is_rare(misses(intervals, accuracy))
    assert 0.07 < mean_width(intervals) <= np.diff(intervals).max() <= 0.08 + 1e-9
    assert np.mean([one["accuracy"] for one in found]) == pytest.approx(accuracy, abs=0.008)


@pytest.mark.slow
@pytest.mark.parametrize("margin", [None, 3])
@pytest.mark.parametrize("other_skill", [0.8, 1.5, 2.5], ids=["worse", "as good", "better"])
def test_a_comparison_holds_the_difference_and_tells_which_model_is_better(other_skill, margin):
    p, truth = classifier(N_ROWS, skill=1.5)
    noise = np.random.default_rng(1).normal(size=p.shape)
    predictions = TASK.predict(p, are_logits=False)
    others = TASK.predict(other_skill * np.eye(4)[truth] + noise, are_logits=True)
    difference = np.mean(predictions.key == truth) - np.mean(others.key == truth)

    # The sample is drawn from the rows on which the two differ.
    differs = predictions.differ_from(others)
    predictions, others, truth = predictions[differs], others[differs], truth[differs]
    found = []
    for seed in range(120):
        sample = start_sample(predictions, seed, guesses=np.full(len(truth), 0.5))
        labels = labels_of(truth, sample.order[:200])
        outcomes = TASK.compare(predictions, labels), TASK.compare(others, labels)
        found.append(estimates.estimate_difference(sample, *outcomes, differs[differs], N_ROWS, margin))

    intervals = [one["difference_interval"] for one in found]
    assert_is_rare(misses(intervals, difference))
    # Without a margin, the estimate leans toward no difference as if 30 more draws had shown none.
    expected = difference if margin else difference * 200 / 230
    assert np.mean([one["difference"] for one in found]) == pytest.approx(expected, abs=0.012)
    if other_skill != 1.5:
        assert misses(intervals, 0).mean() > 0.95
