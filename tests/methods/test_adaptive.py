"""consensus, adaptive, and the estimate from adaptive's random rows."""

import numpy as np
import pandas as pd
import pytest
from support import ranking, softmax, summary

import distgini
from distgini.algorithms import estimate


def pool(seed, rows=1500):
    """Three classes, and a tenth of the rows confidently wrong, with longer features than the others."""
    random = np.random.default_rng(seed)
    truth, fooled = random.integers(0, 3, rows), random.random(rows) < 0.1
    features = np.eye(3)[(truth + fooled) % 3] * np.where(fooled, 7, 2.5)[:, None] + random.normal(
        size=(rows, 3)
    )
    p = softmax(2 * features)
    return {"probabilities": p, "features": features}, truth, p.argmax(axis=1) != truth


def rounds(data, truth, count, **others):
    """Label the first 100 rows `count` times. Returns the whole order, and the last ranking."""
    labels, order = np.full(len(truth), -1), []
    for _ in range(count):
        order += distgini.rank("adaptive", **data, labels=labels, **others).row[:100].tolist()
        labels[order] = truth[order]
    last = distgini.rank("adaptive", **data, labels=labels, **others)
    return [*order, *last.row], last


def test_consensus_says_what_it_used_and_alone_with_the_output_is_deepgini():
    data, truth, _ = pool(0)
    alone = distgini.rank("consensus", data["probabilities"])
    assert alone.equals(distgini.rank("deepgini", data["probabilities"]))
    assert alone.attrs["signals"] == ["output"]
    full = distgini.rank("consensus", **data, train_features=data["features"], train_labels=truth)
    assert full.attrs["notes"][0].startswith("Used: output, pool neighbours, training neighbours.")


def test_consensus_finds_a_confident_mistake_among_neighbours_that_disagree():
    features = np.repeat(np.eye(2), 30, axis=0) + np.random.default_rng(0).normal(0, 0.01, (60, 2))
    p = np.repeat([[0.9, 0.1], [0.1, 0.9]], 30, axis=0)
    p[7] = [0.001, 0.999]
    assert (
        distgini.rank("deepgini", p).row.iloc[-1]
        == distgini.rank("consensus", p, features=features).row[0]
        == 7
    )


def test_adaptive_starts_as_consensus_with_marked_random_rows():
    data, _, _ = pool(1)
    first, consensus = distgini.rank("adaptive", **data), distgini.rank("consensus", **data)
    assert np.flatnonzero(first.random).tolist() == list(range(9, 100, 10))
    assert (
        first.row[~first.random].tolist()
        == consensus.row[~consensus.row.isin(first.row[first.random])].tolist()
    )
    assert first.attrs["estimate"] is None


def test_adaptive_learns_to_find_confident_mistakes():
    data, truth, wrong = pool(2)
    before = distgini.apfd(distgini.rank("consensus", **data).row, wrong, normalize=True)
    assert distgini.apfd(rounds(data, truth, 5)[0], wrong, normalize=True) > before + 0.2


@pytest.mark.slow
def test_the_interval_holds_the_true_accuracy_in_the_whole_loop():
    held, widths = [], []
    for seed in range(100):
        data, truth, wrong = pool(seed, 800)
        estimate = rounds({"probabilities": data["probabilities"]}, truth, 3, seed=seed)[1].attrs["estimate"]
        low, high = estimate["accuracy_interval"]
        widths.append(high - low)
        held.append(low <= 1 - wrong.mean() <= high)
    assert np.mean(held) >= 0.95
    assert np.mean(widths) < 0.4


def test_the_interval_is_a_95_percent_one():
    """With no mistake in n uniform draws, no 95% interval may end below the exact binomial one's end."""
    values = np.r_[np.zeros(40), np.full(99_960, np.nan)]
    total = estimate.total(values, np.zeros(100_000), np.ones(100_000), np.zeros(100_000))
    exact = 1 - 0.025 ** (1 / 40)
    assert total.low == 0
    assert exact <= total.high / 100_000 < 1.6 * exact


@pytest.mark.parametrize(
    ("rate", "sample", "skipping"), [(0.01, 50, 0), (0.1, 200, 0), (0.5, 20, 0), (0.2, 200, 0.3)]
)
def test_the_interval_holds_beside_biased_labels_skipped_mistakes_and_bad_guesses(rate, sample, skipping):
    random, held = np.random.default_rng(0), []
    for seed in range(200):
        wrong, weights = random.random(2000) < rate, random.uniform(0.25, 1, 2000)
        order = estimate.sample_order(np.arange(2000, dtype=np.uint64) + np.uint64(seed << 32), weights)
        labelled = (np.arange(2000) < sample) | (random.random(2000) < np.where(wrong[order], 0.5, 0.05))
        labelled &= ~(wrong[order] & (random.random(2000) < skipping))
        found = estimate.total(
            np.where(labelled, wrong[order], np.nan),
            weights[order] ** 4 / 2,
            weights[order],
            np.full(2000, 0.5),
        )
        held.append(found.low <= wrong.sum() <= found.high)
    assert np.mean(held) >= 0.93


def test_rows_are_drawn_in_proportion_to_their_weight():
    weights = np.repeat([1.0, 3.0], 50_000)
    assert np.mean(
        estimate.sample_order(np.arange(100_000, dtype=np.uint64), weights)[:2000] >= 50_000
    ) == pytest.approx(0.75, abs=0.03)


def test_labels_that_are_no_sample_of_this_model_give_no_estimate():
    data, truth, _ = pool(4)
    order, last = rounds(data, truth, 3, random_share=0.5)
    assert last.attrs["estimate"]["sample"] >= 150
    labels = np.where(np.isin(np.arange(1500), order[:300]), truth, -1)
    retrained = np.where(labels[:, None] >= 0, softmax(9 * np.eye(3)[truth]), data["probabilities"])
    results = distgini.rank("adaptive", retrained, labels=labels).attrs
    assert results["estimate"] is None
    assert "Label the queue's random rows" in results["estimate_withheld"]


def test_the_interval_narrows_to_the_exact_count():
    data, truth, wrong = pool(5, 500)
    found = [rounds(data, truth, count)[1].attrs["estimate"] for count in (3, 4, 5)]
    widths = [np.ptp(one["accuracy_interval"]) for one in found]
    assert widths == sorted(widths, reverse=True)
    assert (widths[-1], found[-1]["accuracy"]) == (0, pytest.approx(1 - wrong.mean()))


def test_the_command_marks_random_rows_and_reports_the_estimate_to_the_end(cli):
    data, truth, wrong = pool(3, 200)
    np.save("p.npy", data["probabilities"])
    given = (
        "prioritize",
        "--probabilities",
        "p.npy",
        "--out",
        "run",
        "--method",
        "adaptive",
        "--random-share",
        0.5,
    )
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
