"""Labels move the order where they show a gain, and nowhere else."""

import numpy as np
import pytest
from method_inputs import fooled_pool
from support import classifier, softmax

import distgini
from distgini.algorithms.logistic import sigmoid
from distgini.methods import confident_mistakes, tempering


def sharp_model(seed, shift=0.0, sharpness=1.0):
    """Return outputs and classes drawn from them. The outputs are then biased to class 0, and sharpened."""
    rng = np.random.default_rng(seed)
    logits = rng.normal(0, 4, (4000, 8))
    truth = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    logits[:, 0] += shift
    return softmax(sharpness * logits), truth


def after_labels(p, truth, seed):
    """Return the gain over DeepGini in rescaled APFD after three rounds, and the last ranking."""
    labels, order = np.full(len(truth), -1), []
    for _ in range(3):
        order += distgini.rank("adaptive", p, labels=labels, seed=seed).row[:100].tolist()
        labels[order] = truth[order]
    last, wrong = distgini.rank("adaptive", p, labels=labels, seed=seed), p.argmax(axis=1) != truth
    return distgini.apfd([*order, *last.row], wrong, True) - distgini.apfd(
        distgini.rank(p).row, wrong, True
    ), last


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_labels_do_no_harm_to_an_overconfident_model(seed):
    assert after_labels(*sharp_model(seed, sharpness=6), seed)[0] > -0.01


def test_labels_correct_a_bias_to_one_class_and_the_ranking_says_so():
    gain, last = after_labels(*sharp_model(0, shift=6), 0)
    assert gain > 0.08
    assert last.attrs["learned"]["shares"]["classes"] > 0.5
    assert "recalibration of the classes" in last.attrs["notes"][-1]


def many_classes(sharpness):
    """Return the logits of a model of 100 classes that is far too sure, and the truth."""
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(3000, 100))
    logits[np.arange(3000), rng.integers(0, 100, 3000)] += rng.gamma(5, 1.6, 3000)
    truth = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    return sharpness * logits, truth


def gain_on_the_rest(outputs, truth, n_labels):
    """Label the least sure rows, and return the gain over DeepGini in rescaled APFD on all other rows."""
    by_gini, wrong = distgini.rank(outputs).row.to_numpy(), outputs.argmax(axis=1) != truth
    labelled = by_gini[:n_labels]
    labels = np.where(np.isin(np.arange(len(truth)), labelled), truth, -1)
    rest = distgini.rank("adaptive", outputs, labels=labels, random_share=0).row
    return distgini.apfd([*labelled, *rest], wrong, True) - distgini.apfd(by_gini, wrong, True)


def test_labels_do_no_harm_to_saturated_probabilities_of_many_classes():
    logits, truth = many_classes(sharpness=10)
    p = softmax(logits).astype(np.float32)
    assert np.mean(p.max(axis=1) == 1) > 0.7
    assert gain_on_the_rest(p, truth, 200) > -0.005


def test_rows_too_sure_for_float32_keep_their_order():
    assert gain_on_the_rest(*many_classes(sharpness=80), 20) > -0.005


def test_an_overconfident_models_surer_half_is_not_squeezed_together():
    logits = np.linspace(-8, 0, 100)
    for sharpness in (2, 80):
        sharp = tempering.error_logits(sigmoid(sharpness * logits))
        scaled = tempering.compress(sharp / tempering.temperature(sharp))
        assert scaled[50] - scaled[0] == pytest.approx(2, abs=0.2)
        assert scaled[50] > -4


def test_outputs_of_only_0_and_1_can_be_learned_from():
    truth = np.random.default_rng(0).integers(0, 3, 600)
    p = np.eye(3)[np.minimum(truth, 1)]  # class 2 is always taken for class 1
    ranked = distgini.rank("adaptive", p, labels=np.where(np.arange(600) < 60, truth, -1), random_share=0)
    assert (ranked.predicted[:100] == 1).all()


@pytest.mark.parametrize(("slope", "fooled_share"), [(1, 0), (0.4, 0), (1, 0.2)])
def test_draws_tell_confident_mistakes_from_mere_overconfidence(slope, fooled_share):
    rng = np.random.default_rng(0)
    logits = np.r_[rng.uniform(-3, 1, 450), rng.uniform(-8, 0, 50)]
    is_draw = np.arange(500) >= 450
    is_mistake = (rng.random(500) < sigmoid(slope * logits)) | (is_draw & (rng.random(500) < fooled_share))
    assert (confident_mistakes.log_evidence(logits, is_mistake, is_draw) > 1) == bool(fooled_share)


def test_a_weak_and_overconfident_models_surest_rows_are_not_moved_forward():
    p, truth = classifier(3000, skill=0.6)
    for seed in range(3):
        labels = np.full(len(truth), -1)
        queue = distgini.rank("adaptive", softmax(20 * np.log(p)), seed=seed).row[:100]
        labels[queue] = truth[queue]
        ranked = distgini.rank("adaptive", softmax(20 * np.log(p)), labels=labels, seed=seed)
        assert ranked.attrs["learned"]["shares"]["signals"] < 0.5


def test_confident_mistakes_among_the_draws_move_the_order_and_the_ranking_says_so():
    data, truth, _ = fooled_pool(2)
    unconfirmed = []  # the runs in which held-out labels show no gain yet
    for seed in range(6):
        queue = distgini.rank("adaptive", **data, seed=seed).row[:100]
        labels = np.where(np.isin(np.arange(len(truth)), queue), truth, -1)
        results = distgini.rank("adaptive", **data, labels=labels, seed=seed).attrs
        if results["learned"]["held_out_gain"] < 1:
            unconfirmed.append(results)
    most_moved = max(unconfirmed, key=lambda results: results["learned"]["shares"]["signals"])
    assert most_moved["learned"]["shares"]["signals"] > 0.5
    assert "more confident mistakes than consensus allows" in most_moved["notes"][-1]
