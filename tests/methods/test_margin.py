"""A stated margin is reached with fewer labels than a uniform sample takes, and its interval then holds."""

import numpy as np
import pytest
from scipy.stats import binomtest
from support import PageClient, classifier, eventually, label, serving, summary

import distgini
from distgini.algorithms import estimate, margin


@pytest.mark.parametrize("errors", [0, 1, 10, 100])
def test_with_equal_weights_it_is_close_to_the_exact_binomial_interval(errors):
    values, guesses = np.full(10**5, np.nan), np.full(10**5, 0.1)
    values[:200] = np.arange(200) < errors
    total = margin.total(values, guesses, np.ones(10**5), guesses, 1)
    exact = binomtest(errors, 200).proportion_ci()
    np.testing.assert_allclose([total.low / 10**5, total.high / 10**5], exact, atol=0.004)


def test_a_few_new_rows_among_the_first_draws_do_not_inflate_the_forecast():
    values, guesses = np.full(6000, np.nan), np.full(6000, 0.1)
    values[:40] = np.arange(40) % 10 == 0
    without_gaps = margin.total(values, guesses, np.ones(6000), guesses, 180).labels_needed
    values[[5, 15, 25]] = np.nan  # as when the pool has grown, and nobody has seen these rows yet
    with_gaps = margin.total(values, guesses, np.ones(6000), guesses, 180).labels_needed
    assert with_gaps == pytest.approx(without_gaps, rel=0.2)


def study(wrong, guesses, skipped, seed):
    """Draw until ±3 points are reached. Return whether the interval then holds, and the labels used."""
    weights = np.sqrt(guesses + 0.06)
    order = estimate.sample_order(np.arange(len(wrong), dtype=np.uint64) + np.uint64(seed << 32), weights)
    values, size = np.where(skipped, np.nan, wrong)[order], 0
    while True:
        known = np.where(np.arange(len(wrong)) < size, values, np.nan)
        total = margin.total(known, guesses[order], weights[order], guesses[order], 0.03 * len(wrong))
        if not total.labels_needed:
            return total.low <= wrong.sum() <= total.high, size
        size += max(total.labels_needed // 3, 20)


@pytest.mark.parametrize("case", ["calibrated", "confidently wrong", "rare errors", "mistakes are skipped"])
@pytest.mark.slow
def test_the_interval_holds_when_the_margin_is_reached(case):
    rng = np.random.default_rng(0)
    guesses = rng.beta(0.3, 1.5, 4000)
    rates = {"confidently wrong": 0.1 * (guesses < 0.01) + guesses / 2, "rare errors": 0.01}.get(
        case, guesses
    )
    wrong = rng.random(4000) < rates
    skipped = wrong & (rng.random(4000) < 0.1) & (case == "mistakes are skipped")
    held, sizes = np.mean([study(wrong, guesses, skipped, seed) for seed in range(200)], axis=0)
    assert held >= 0.92
    assert case != "calibrated" or sizes < 0.8 * 1.96**2 * wrong.mean() * (1 - wrong.mean()) / 0.03**2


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


def test_the_server_hands_out_draws_until_the_margin_is_reached(cli):
    p, truth = classifier(2000)
    np.save("p.npy", p)
    cli("prioritize", "--probabilities", "p.npy", "--margin", 8, "--out", "run")
    with PageClient() as page:
        assert label(page, truth, 100) == list(distgini.open_run("run").queue.row)
        label(page, truth, 100)
        eventually(lambda: page.status["estimate"]["labels_needed"] == 0, "the margin", 20)


@pytest.mark.slow
def test_the_page_shows_progress_toward_the_margin(cli, page):
    from playwright.sync_api import expect

    p, truth = classifier(2000)
    np.save("p.npy", p)
    cli("prioritize", "--probabilities", "p.npy", "--out", "run")
    with serving("--margin", 8) as server:
        page.goto(server.url)
        expect(page.locator("#margin")).to_contain_text("±8 points: about")
        label(server, truth, 100)
        label(server, truth, 100)
        eventually(
            lambda: server.call("status")["status"]["estimate"]["labels_needed"] == 0, "the margin", 20
        )
        page.reload()
        expect(page.locator("#margin")).to_contain_text("is known to ±8")
