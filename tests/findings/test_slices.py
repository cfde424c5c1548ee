"""Slices, against the true error rates of simulated pools."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from simulation import (
    TASK,
    assert_is_rare,
    draw,
    evidence_after,
    labels_of,
    least_sure,
    see_pool,
    simulate_model,
)
from support import PageClient, classifier, label, ranking, serving, softmax, summary

import distgini
from distgini.data.metadata.columns import normalized
from distgini.data.metadata.table import Metadata
from distgini.findings.slices import Slicer
from distgini.runs.rows import RunRows
from distgini.sampling.sample import FOR_SLICE

N = 6000
P, CLEAN_TRUTH = classifier(N)
PREDICTED = P.argmax(axis=1)
random = np.random.default_rng(1)
METADATA = pd.DataFrame({"camera": random.choice(list("abcdef"), N), "size": random.random(N)})
TRUTH = np.where((METADATA.camera == "c") & (random.random(N) < 0.4), (PREDICTED + 1) % 4, CLEAN_TRUTH)


def rank(labels=None, **options):
    return distgini.prioritize(probabilities=P, metadata=METADATA, labels=labels, out="run", **options)


def rows_of(entry):
    if entry["column"] == "size":
        low, high = map(float, entry["value"].split(" to "))
        return METADATA["size"].between(low - 1e-4, high + 1e-4).to_numpy()
    column = PREDICTED.astype(str) if entry["column"] == "predicted" else METADATA.camera.to_numpy()
    return column == entry["value"]


def test_a_weak_slice_leads_and_is_the_only_one_called_weak():
    slices = rank(dict(enumerate(TRUTH[:400])))["slices"]
    assert [(entry["column"], entry["value"]) for entry in slices if entry["weak"]] == [("camera", "c")]
    assert slices[0]["value"] == "c"
    assert len(slices) == 4 + 6 + 5
    for entry in slices:
        assert entry["rows"] == pytest.approx(rows_of(entry).sum(), abs=6)
        assert entry["mistakes_found"] == pytest.approx(
            (rows_of(entry) & (TRUTH != PREDICTED))[:400].sum(), abs=1
        )
        assert (entry["basis"], entry["error_rate_interval"]) == ("model", None)


def test_the_queues_share_of_mistakes_is_not_taken_for_the_error_rate():
    queued = rank(budget=300).queue.row
    slices = rank({row: CLEAN_TRUTH[row] for row in queued})["slices"]
    wrong = CLEAN_TRUTH != PREDICTED
    assert wrong[queued].mean() > 0.4
    assert not any(entry["weak"] for entry in slices)
    for entry in slices:
        assert entry["error_rate"] == pytest.approx(wrong[rows_of(entry)].mean(), abs=0.06)


def test_with_the_whole_truth_the_rates_are_counted():
    for entry in rank(truth=TRUTH)["slices"]:
        assert entry["basis"] == "counted"
        assert entry["error_rate"] == pytest.approx((TRUTH != PREDICTED)[rows_of(entry)].mean(), abs=0.002)


def test_labelling_more_of_a_slice_gives_it_an_interval_that_holds():
    rank()
    with PageClient(random_share=0.5) as page:
        label(page, TRUTH, 100)
        assert "camera = <bdi>c" in page.call("slices")["slices"].split("data-slice=")[0]
        rows = label(page, TRUTH, 100, slice=0) + label(page, TRUTH, 100, slice=0)
        assert set(METADATA.camera[rows]) == {"c"}
    run = rank()
    worst, true_rate = run["slices"][0], (TRUTH != PREDICTED)[METADATA.camera == "c"].mean()
    low, high = worst["error_rate_interval"]
    assert (worst["value"], worst["basis"]) == ("c", "sample")
    assert true_rate - 0.2 < low < true_rate < high < true_rate + 0.2
    low, high = run["estimate"]["accuracy_interval"]  # which the labels of one slice must not have bent
    assert low < np.mean(TRUTH == PREDICTED) < high
    assert len(ranking()) == N - 300


@pytest.mark.slow
def test_one_click_labels_more_of_a_slice_and_another_saves_the_results(page):
    rank(dict(enumerate(TRUTH[:400])))
    with serving() as server:
        page.goto(server.url)
        page.click("#to-slices")
        page.click("[data-slice='0']")
        page.wait_for_selector("#like:has-text('camera = c')")
        page.wait_for_selector(".card.current .metadata:has-text('camera c')")
        page.keyboard.press("Enter")
        with page.expect_download() as download:
            page.click("#save-results")
        results = pd.read_csv(download.value.path())
    assert len(results) == summary()["rows_labelled"] + 1
    assert results.camera.iloc[-1] == "c"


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
    rng = np.random.default_rng(1)  # with the model's own seed, the column would follow the true classes
    predictions, truth = simulate_model("overconfident", 2000)
    rows = SimulatedRows(predictions, rng, n_columns=1, n_values=3)
    truth = with_more_mistakes(predictions, truth, rows.values[0] == 0, 0.3, rng)
    is_mistake, queue = predictions.key != truth, least_sure(predictions, 300)
    held, widths = [], []
    for seed in range(200):
        labels = labels_of(truth, queue if is_queue_first else [])
        evidence = evidence_after(
            None, see_pool(predictions, seed, labels, trained_on=np.empty(0, np.uint64))
        )
        order = evidence.sample.order
        more_of_one_slice = order[rows.values[0][order] == 0][:250]
        evidence.record.rows.drawn_for[more_of_one_slice] |= FOR_SLICE
        labels = labels_of(truth, queue, draw(evidence, labels, 300), more_of_one_slice)
        for entry in Slicer(rows).worst_first(labels, evidence):
            values = predictions.group if entry["column"] == "predicted" else rows.values[0]
            low, high = entry["error_rate_interval"]
            held.append(low <= is_mistake[values == int(entry["value"])].mean() <= high)
            widths.append(high - low)
    assert np.mean(held) >= 0.95
    assert np.mean(widths) < 0.3


def test_the_slices_of_a_column_add_up_to_the_estimated_accuracy():
    predictions, truth = simulate_model("calibrated", 2000)  # which is right on about 87%
    rows = SimulatedRows(predictions, np.random.default_rng(0), n_columns=1, n_values=5)
    slices = Slicer(rows).worst_first(labels_of(truth, np.arange(100)), estimate={"accuracy": 0.75})
    for column in ("predicted", "column 0"):
        mistakes = sum(entry["error_rate"] * entry["rows"] for entry in slices if entry["column"] == column)
        assert mistakes == pytest.approx(0.25 * 2000, rel=0.05)


def test_a_queue_that_a_second_opinion_chose_does_not_inflate_the_error_rates():
    """Such a queue finds the few confident mistakes, which must not pass for the rule among sure rows."""
    rng = np.random.default_rng(0)
    truth = np.where(rng.random(N) < 0.05, (PREDICTED + 1) % 4, CLEAN_TRUTH)
    opinion = softmax(3 * (3 * np.eye(4)[truth] + rng.normal(size=P.shape)))
    options = {"method": "consensus", "second_opinion": opinion, "budget": 300}
    queued = rank(**options).queue.row
    wrong = truth != PREDICTED
    assert wrong[queued].mean() > 0.9
    for entry in rank({row: truth[row] for row in queued}, **options)["slices"]:
        assert entry["error_rate"] == pytest.approx(wrong[rows_of(entry)].mean(), abs=0.05)
