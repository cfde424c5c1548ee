"""How often slices are called weak, and how often their intervals hold, over many simulated runs."""

import numpy as np
import pyarrow as pa
import pytest
from simulation import TASK, assert_is_rare, labels_of, least_sure, simulate_model, start_sample

from distgini.data.metadata.columns import normalized
from distgini.data.metadata.table import Metadata
from distgini.findings.slices import Slicer
from distgini.runs.rows import RunRows


class SimulatedRows(RunRows):
    """A model's rows, with columns of metadata that each have random values from 0 to `n_values` − 1."""

    pool_indexes = ids = digests = metadata = None

    def __init__(self, predictions, rng, n_columns, n_values):
        super().__init__(TASK, predictions)
        self.values = rng.integers(0, n_values, (n_columns, len(predictions)))
        columns = {f"column {index}": normalized(pa.array(row)) for index, row in enumerate(self.values)}
        self.metadata = Metadata(columns)


def weak_slices(slices):
    return [(entry["column"], entry["value"]) for entry in slices if entry["weak"]]


def with_more_mistakes(predictions, truth, mask, share, rng):
    """Return a truth by which a share of the masked rows is wrong, however sure the model is of them."""
    return np.where(mask & (rng.random(len(truth)) < share), (predictions.key + 1) % 4, truth)


@pytest.mark.parametrize(("kind", "labelled"), [("calibrated", "the queue"), ("overconfident", "at random")])
def test_among_many_like_slices_hardly_any_run_calls_one_weak(kind, labelled):
    rng, has_false_alarm = np.random.default_rng(0), []
    for seed in range(40):
        predictions, truth = simulate_model(kind, 2000, seed)
        rows = SimulatedRows(predictions, rng, n_columns=12, n_values=10)
        chosen = least_sure(predictions, 300) if labelled == "the queue" else np.arange(300)
        has_false_alarm.append(bool(weak_slices(Slicer(rows).worst_first(labels_of(truth, chosen)))))
    assert_is_rare(has_false_alarm)


def test_a_slice_with_confident_mistakes_leads_and_is_called_weak_in_most_runs():
    rng, is_first, is_called_weak = np.random.default_rng(0), [], []
    for seed in range(30):
        predictions, truth = simulate_model("calibrated", 2000, seed)
        rows = SimulatedRows(predictions, rng, n_columns=5, n_values=10)
        truth = with_more_mistakes(predictions, truth, rows.values[0] == 3, 0.35, rng)
        slices = Slicer(rows).worst_first(labels_of(truth, np.arange(300)))
        is_first.append((slices[0]["column"], slices[0]["value"]) == ("column 0", "3"))
        is_called_weak.append(("column 0", "3") in weak_slices(slices))
    assert np.mean(is_first) >= 0.85
    assert np.mean(is_called_weak) >= 0.65


@pytest.mark.slow
@pytest.mark.parametrize("is_queue_first", [False, True])
def test_the_slices_intervals_hold_their_error_rates(is_queue_first):
    rng = np.random.default_rng(0)
    predictions, truth = simulate_model("overconfident", 2000)
    rows = SimulatedRows(predictions, rng, n_columns=1, n_values=3)
    truth = with_more_mistakes(predictions, truth, rows.values[0] == 0, 0.3, rng)
    is_mistake, queue = predictions.key != truth, least_sure(predictions, 300)
    held, widths = [], []
    for seed in range(40):
        sample = start_sample(predictions, seed, labelled_before=queue if is_queue_first else ())
        more_of_one_slice = sample.order[rows.values[0][sample.order] == 0][:250]
        labels = labels_of(truth, queue, sample.order[:300], more_of_one_slice)
        for entry in Slicer(rows).worst_first(labels, sample):
            values = predictions.group if entry["column"] == "predicted" else rows.values[0]
            low, high = entry["error_rate_interval"]
            held.append(low <= is_mistake[values == int(entry["value"])].mean() <= high)
            widths.append(high - low)
    assert np.mean(held) >= 0.95
    assert np.mean(widths) < 0.3
