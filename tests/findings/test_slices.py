"""Slices, against the true error rates of simulated pools."""

import numpy as np
import pandas as pd
import pytest
from support import PageClient, classifier, label, ranking, serving, summary

import distgini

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
