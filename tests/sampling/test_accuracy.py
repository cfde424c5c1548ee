"""Over many samples of one pool, the 95% intervals hold the truth, are not idly wide, and have no bias."""

import numpy as np
import pytest
from simulation import (
    TASK,
    accuracy_by,
    assert_is_rare,
    draw,
    evidence_after,
    labels_of,
    least_sure,
    see_pool,
    simulate_model,
    start_sample,
)
from support import classifier

from distgini.algorithms.estimate import for_every_look, for_one_look
from distgini.findings import gate
from distgini.sampling.accuracy import mistake_values
from distgini.sampling.difference import Difference

N_ROWS = 2000
KINDS = ["calibrated", "overconfident", "sure and wrong"]


def estimate(sample, predictions, labels, margin=None):
    return accuracy_by(sample, predictions, labels).figures(margin)["estimate"]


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


def test_the_interval_holds_if_mistakes_are_skipped_and_other_mistakes_are_labelled():
    predictions, truth = simulate_model("calibrated", N_ROWS)
    is_wrong, intervals = predictions.key != truth, []
    for seed in range(100):
        sample, luck = start_sample(predictions, seed), np.random.default_rng(seed).random(N_ROWS)
        labels = labels_of(truth, sample.order[:200], is_wrong & (luck > 0.7))
        labels[is_wrong & (luck < 0.4)] = -1
        intervals.append(estimate(sample, predictions, labels)["accuracy_interval"])
    assert_is_rare(misses(intervals, 1 - is_wrong.mean()))


def test_batches_of_unlike_accuracy_and_density_are_summed_and_windowed():
    """The newest batch is far worse and has the fewest draws, so any pooling of the draws would flatter."""
    predictions, truth = simulate_model("calibrated", 3000)
    truth[2000::2] = (truth[2000::2] + 1) % 4
    is_right, found = predictions.key == truth, []
    for seed in range(80):
        evidence, labels = None, labels_of(truth)
        for n_rows, n_draws in ((1000, 150), (2000, 60), (3000, 40)):
            evidence = evidence_after(evidence, see_pool(predictions, seed, labels, rows=slice(n_rows)))
            drawn = draw(evidence, labels[:n_rows], n_draws)
            labels[drawn] = truth[drawn]
        outcomes = TASK.compare(predictions, labels)
        found.append([evidence.accuracy(outcomes, window).figures()["estimate"] for window in (None, 1)])
    for estimates, rows in zip(zip(*found, strict=True), (is_right, is_right[2000:]), strict=True):
        assert {one["rows"] for one in estimates} == {len(rows)}
        assert_is_rare(misses([one["accuracy_interval"] for one in estimates], rows.mean()))
        assert np.mean([one["accuracy"] for one in estimates]) == pytest.approx(rows.mean(), abs=0.02)


@pytest.mark.slow
def test_the_gates_interval_holds_at_every_look():
    predictions, truth = simulate_model("sure and wrong", 20_000)
    accuracy, ever_passed = np.mean(predictions.key == truth), []
    for seed in range(200):
        sample = start_sample(predictions, seed)
        looks = (labels_of(truth, sample.order[: int(size)]) for size in np.geomspace(30, 3000, 25))
        lows = (gate.accuracy_interval(accuracy_by(sample, predictions, labels))[0] for labels in looks)
        ever_passed.append(any(low > accuracy for low in lows))
    assert_is_rare(ever_passed)


def test_a_few_unlabelled_rows_among_the_first_draws_do_not_inflate_the_forecast():
    predictions, truth = simulate_model("calibrated", 6000)
    sample = start_sample(predictions, 0)
    draws = sample.order[:40]
    needed = [
        estimate(sample, predictions, labels_of(truth, rows), margin=3)["labels_needed"]
        for rows in (draws, np.delete(draws, [5, 15, 25]))
    ]
    assert needed[1] == pytest.approx(needed[0], rel=0.3)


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
@pytest.mark.parametrize("quantile", [for_every_look, for_one_look])
@pytest.mark.parametrize("other_skill", [0.8, 1.5, 2.5], ids=["worse", "as good", "better"])
def test_a_comparison_holds_the_difference_and_tells_which_model_is_better(other_skill, quantile):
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
        mistakes = [mistake_values(TASK.compare(model, labels)) for model in (predictions, others)]
        found.append(Difference(sample, *mistakes, np.arange(len(truth)), N_ROWS, quantile))

    assert_is_rare(misses([one.interval for one in found], difference))
    assert np.mean([one.estimate for one in found]) == pytest.approx(difference, abs=0.005)
    if other_skill != 1.5:
        assert np.mean([one.verdict == ("better" if difference > 0 else "worse") for one in found]) > 0.95
