"""adaptive: its order, its random rows, and the estimate and the margin that rest on them."""

import numpy as np
import pandas as pd
import pytest
from method_inputs import (
    fooled_pool,
)
from support import classifier, ranking, softmax, summary

import distgini


def rounds(data, truth, count, **others):
    """Label the first 100 rows `count` times. Returns the whole order, and the last ranking."""
    labels, order = np.full(len(truth), -1), []
    for _ in range(count):
        order += distgini.rank("adaptive", **data, labels=labels, **others).row[:100].tolist()
        labels[order] = truth[order]
    last = distgini.rank("adaptive", **data, labels=labels, **others)
    return [*order, *last.row], last


def test_adaptive_starts_as_consensus_with_marked_random_rows():
    data, _, _ = fooled_pool(1)
    first, consensus = distgini.rank("adaptive", **data), distgini.rank("consensus", **data)
    assert np.flatnonzero(first.random).tolist() == list(range(9, 100, 10))
    assert (
        first.row[~first.random].tolist()
        == consensus.row[~consensus.row.isin(first.row[first.random])].tolist()
    )
    assert first.attrs["estimate"] is None


def test_adaptive_learns_to_find_confident_mistakes():
    data, truth, wrong = fooled_pool(2)
    before = distgini.apfd(distgini.rank("consensus", **data).row, wrong, normalize=True)
    assert distgini.apfd(rounds(data, truth, 5)[0], wrong, normalize=True) > before + 0.2


@pytest.mark.slow
def test_the_interval_holds_the_true_accuracy_in_the_whole_loop():
    held, widths = [], []
    for seed in range(100):
        data, truth, wrong = fooled_pool(seed, 800)
        estimate = rounds({"probabilities": data["probabilities"]}, truth, 3, seed=seed)[1].attrs["estimate"]
        low, high = estimate["accuracy_interval"]
        widths.append(high - low)
        held.append(low <= 1 - wrong.mean() <= high)
    assert np.mean(held) >= 0.95
    assert np.mean(widths) < 0.4


def test_labels_that_are_no_sample_of_this_model_give_no_estimate():
    data, truth, _ = fooled_pool(4)
    order, last = rounds(data, truth, 3, random_share=0.5)
    assert last.attrs["estimate"]["sample"] >= 150
    labels = np.where(np.isin(np.arange(1500), order[:300]), truth, -1)
    retrained = np.where(labels[:, None] >= 0, softmax(9 * np.eye(3)[truth]), data["probabilities"])
    results = distgini.rank("adaptive", retrained, labels=labels).attrs
    assert results["estimate"] is None
    assert "label the random rows" in results["estimate_withheld"]


def test_the_interval_narrows_to_the_exact_count():
    data, truth, wrong = fooled_pool(5, 500)
    found = [rounds(data, truth, count)[1].attrs["estimate"] for count in (3, 4, 5)]
    widths = [np.ptp(one["accuracy_interval"]) for one in found]
    assert widths == sorted(widths, reverse=True)
    assert (widths[-1], found[-1]["accuracy"]) == (0, pytest.approx(1 - wrong.mean()))


def test_the_command_marks_random_rows_and_reports_the_estimate_to_the_end(cli):
    data, truth, wrong = fooled_pool(3, 200)
    np.save("p.npy", data["probabilities"])
    given = ("prioritize", "--probabilities", "p.npy", "--out", "run", "--method", "adaptive")
    given += ("--random-share", 0.5)
    cli(*given, "--budget", 40)
    queue = pd.read_csv("run/queue.csv")
    assert queue.random.sum() == 20
    queue.assign(label=truth[queue.row]).to_csv("labels.csv")
    assert "95% interval" in cli(*given, "--labels", "labels.csv")
    assert summary()["methods"]["adaptive"]["estimate"]["mistakes_found"] == wrong[queue.row].sum()
    pd.DataFrame({"id": [f"p.npy#{row}" for row in range(200)], "label": truth}).to_csv("labels.csv")
    cli(*given, "--labels", "labels.csv")
    assert ranking("run", "adaptive").empty
    assert summary()["methods"]["adaptive"]["estimate"]["accuracy_interval"] == pytest.approx(
        [1 - wrong.mean()] * 2
    )


def test_rank_draws_until_the_margin_is_reached_and_forecasts_how_long_that_takes():
    p, truth = classifier(5000)
    labels, forecasts = np.full(5000, -1), []
    while (estimate := (ranked := distgini.rank(p, labels=labels, margin=3, budget=50)).attrs["estimate"])[
        "labels_needed"
    ]:
        assert ranked.random[:50].all()
        forecasts.append(np.sum(labels >= 0) + estimate["labels_needed"])
        labels[ranked.row[:50]] = truth[ranked.row[:50]]
    low, high = estimate["accuracy_interval"]
    assert high - low <= 0.06 and low <= np.mean(p.argmax(axis=1) == truth) <= high
    assert estimate["mistakes_left"] + estimate["mistakes_found"] == round(5000 * (1 - estimate["accuracy"]))
    assert forecasts[len(forecasts) // 2] == pytest.approx(np.sum(labels >= 0), rel=0.25)
    assert ranked.random[:50].sum() == 5


def test_a_wide_interval_names_the_option_and_a_comparison_takes_it_too(cli):
    (p, truth), noise = classifier(3000), classifier(3000, seed=1)[0]
    np.save("p.npy", p)
    np.save("other.npy", other := 0.7 * p + 0.3 * noise)

    def one_round(*options):
        printed = cli("prioritize", "--probabilities", "p.npy", "--out", "run", *options)
        run = distgini.open_run("run")
        run.add_labels(run.queue.id, truth[run.queue.row])
        return printed

    one_round("--method", "adaptive")
    assert "pass --margin 3, which takes about" in one_round("--method", "adaptive")
    comparing = ("--second-opinion", "other.npy", "--method", "disagreement", "--margin", 1, "--budget", 40)
    assert "To reach ±1 points takes about" in one_round(*comparing)
    while summary()["comparison"][0]["labels_needed"]:
        one_round(*comparing)
    [comparison] = summary()["comparison"]
    low, high = comparison["difference_interval"]
    assert high - low <= 0.02 and comparison["labelled"] < comparison["disagreements"]
    assert low <= np.mean(p.argmax(axis=1) == truth) - np.mean(other.argmax(axis=1) == truth) <= high
