"""A multi-label model's errors by class: counted as scikit-learn counts them, or estimated from the draws."""

import numpy as np
import pytest
from multi_label_pool import CLASSES, simulate
from simulation import draw, evidence_after, labels_of, see_pool
from sklearn.metrics import multilabel_confusion_matrix, precision_recall_fscore_support

import distgini
from distgini.sampling.class_rates import ClassRates
from distgini.tasks.classes import Classes
from distgini.tasks.multi_label import MultiLabel

pytestmark = pytest.mark.slow

P, TRUTH = simulate(3000)
PRECISION, RECALL, *_ = precision_recall_fscore_support(TRUTH, P >= 0.5)


def rank(**options):
    return distgini.prioritize(probabilities=P, task="multi-label", classes=CLASSES, out="run", **options)


def test_with_a_truth_they_are_those_of_scikit_learn():
    errors = rank(truth=TRUTH).class_errors.set_index("name").loc[CLASSES]
    confusion = multilabel_confusion_matrix(TRUTH, P >= 0.5)
    assert errors["false"].tolist() == confusion[:, 0, 1].tolist()
    assert errors.missed.tolist() == confusion[:, 1, 0].tolist()
    assert errors.predicted.tolist() == (P >= 0.5).sum(axis=0).tolist()
    np.testing.assert_allclose(errors[["precision", "recall"]], np.c_[PRECISION, RECALL])


def test_labels_that_were_chosen_for_being_hard_give_counts_but_no_rates():
    run = rank(budget=500)
    rows = run.queue.row.to_numpy()
    run.add_labels(run.queue.id, [", ".join(CLASSES[has]) or "[]" for has in TRUTH[rows]])
    errors = run.class_errors
    assert (errors["false"] + errors.missed).sum() == np.sum((P >= 0.5)[rows] != TRUTH[rows])
    assert errors.precision.isna().all() and errors.recall.isna().all()
    assert rank()["class_errors"] == errors.replace({np.nan: None}).to_dict("records")


@pytest.mark.parametrize("n_draws", [100, 500])
def test_the_intervals_hold_as_often_as_they_say(n_draws):
    task = MultiLabel(Classes(len(CLASSES)))
    predictions, truth = task.predict(P, are_logits=False), task.encode(TRUTH)
    holds, widths = [], []
    for seed in range(60):
        evidence = evidence_after(None, see_pool(predictions, seed, task=task))
        labels = labels_of(truth, draw(evidence, labels_of(truth), n_draws))
        rates = ClassRates(evidence, task.compare(predictions, labels))
        for index, true_rates in enumerate(zip(PRECISION, RECALL, strict=True)):
            found = rates.precision_and_recall(P[:, index] >= 0.5, task.decode(labels)[:, index])
            for rate, true_rate in zip(found, true_rates, strict=True):
                if rate:
                    holds.append(rate.low <= true_rate <= rate.high)
                    widths.append(rate.high - rate.low)
    assert len(holds) > 300 and np.mean(holds) >= 0.94
    assert np.median(widths) < 4.5 / np.sqrt(n_draws)
