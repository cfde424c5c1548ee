"""Simulated pools whose truth is known, and random samples of them, to test what the figures promise."""

import numpy as np
from scipy.stats import binom
from support import classifier, softmax

from distgini.core.types import UNKNOWN
from distgini.sampling.accuracy import Accuracy, mistake_values
from distgini.sampling.continuation import continue_record, start_record
from distgini.sampling.evidence import Evidence
from distgini.sampling.population import Population
from distgini.sampling.sample import FOR_ACCURACY, RandomSample
from distgini.sampling.seen_pool import SeenPool
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel

TASK = SingleLabel(Classes(4))


def simulate_model(kind, n_rows, seed=0):
    """Return a model's predictions and the truth. It is wrong on a seventh of the rows or more."""
    p, truth = classifier(n_rows, seed=seed)
    if kind == "overconfident":
        p = softmax(4 * np.log(p))
    elif kind == "sure and wrong":
        is_fooled = (p.max(axis=1) > 0.99) & (np.random.default_rng(seed).random(n_rows) < 0.25)
        truth = np.where(is_fooled, (truth + 1) % 4, truth)
    else:
        assert kind == "calibrated"
    return TASK.predict(p, are_logits=False), truth


def start_sample(predictions, seed, labelled_before=(), guesses=None):
    """Start the random sample that a run with this seed might have. Some rows may have a label already."""
    n_rows = len(predictions)
    ties = np.random.default_rng(seed).integers(0, 2**63, n_rows).astype(np.uint64)
    guesses = 1 - predictions.confidence if guesses is None else guesses
    population = Population(ties, np.zeros(n_rows, np.uint64), predictions.key, guesses)
    return RandomSample.without_record(population, np.isin(np.arange(n_rows), labelled_before))


def accuracy_by(sample, predictions, labels):
    return Accuracy(sample, mistake_values(TASK.compare(predictions, labels)))


def see_pool(predictions, seed, labels=None, task=TASK, rows=slice(None), **facts):
    """Return some rows of a pool as a run sees them. Each seed gives the rows other ids."""
    id_hashes = np.random.default_rng(seed).integers(1, 2**63, len(predictions)).astype(np.uint64)[rows]
    is_labelled = np.zeros(len(id_hashes), bool) if labels is None else labels[rows] != UNKNOWN
    seen = predictions[rows]
    facts = {"digests": 0 * id_hashes, "file_starts": np.zeros(1, int), "seed": 0} | facts
    return SeenPool(
        task,
        seen,
        lambda _: id_hashes,
        is_labelled=is_labelled,
        guess_errors=lambda: 1 - seen.confidence,
        **facts,
    )


def evidence_after(earlier, pool):
    """Return the evidence of a run that sees `pool`, after the run that had the `earlier` evidence."""
    return Evidence(continue_record(earlier.record, pool) if earlier else start_record(pool), (), 0)


def draw(evidence, labels, count):
    """Hand out the next draws, and return their indexes among the run's rows."""
    rows = evidence.sample.next_draws(labels != UNKNOWN, count=count)
    evidence.record.rows.drawn_for[rows] |= FOR_ACCURACY
    return rows


def least_sure(predictions, n_rows):
    return np.argsort(predictions.confidence)[:n_rows]


def labels_of(truth, *row_lists):
    """Return the labels of a pool in which only these rows have one."""
    labels = np.full(len(truth), UNKNOWN)
    for rows in row_lists:
        labels[rows] = truth[rows]
    return labels


def assert_is_rare(events, promised_share=0.05):
    """Check that the independent trials in which something happened do not refute its promised share.

    If the share is as promised, one choice of seeds in a thousand would fail this.
    """
    assert np.sum(events) <= binom.ppf(0.999, len(events), promised_share)
