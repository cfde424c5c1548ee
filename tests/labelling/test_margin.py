"""The server, while it works toward a stated margin."""

import numpy as np
import pytest
from support import PageClient, classifier, eventually, label

import distgini


def test_the_server_hands_out_draws_until_the_margin_is_reached(cli):
    p, truth = classifier(2000)
    np.save("p.npy", p)
    cli("prioritize", "--probabilities", "p.npy", "--margin", 8, "--out", "run")
    with PageClient() as page:
        assert label(page, truth, 100) == list(distgini.open_run("run").queue.row)
        label(page, truth, 100)
        eventually(lambda: page.status["estimate"]["labels_needed"] == 0, "the margin", 20)


def answer_until_the_draws_end(truth, cannot_tell):
    """Answer ten draws at a time. Return the last status, and the total that was forecast at each count."""
    forecasts = {}
    for n_answered in range(0, len(truth), 10):
        with PageClient() as page:  # which estimates as it starts
            status = page.status
            if status["margin_outcome"]:
                return status, forecasts
            forecasts[n_answered] = n_answered + status["estimate"]["labels_needed"]
            rows = page.call("next", count=10)["rows"]
            changes = [{"row": row, "label": int(truth[row])} for row in rows]
            if cannot_tell(n_answered):
                changes[4] = {"row": rows[4], "unsure": True}
            page.call("labels", labels=changes)
    raise AssertionError("The draws never ended.")


@pytest.fixture
def truth(cli):
    p, truth = classifier(2000)
    np.save("p.npy", p)
    cli("prioritize", "--probabilities", "p.npy", "--margin", 7, "--out", "run")
    return truth


@pytest.mark.slow
@pytest.mark.parametrize(("every", "is_reached"), [(20, True), (10, False)])
def test_the_forecast_allows_for_cannot_tell(truth, cli, every, is_reached):
    """One in twenty leaves room for ±7 points. One in ten alone takes up ±5, which is too much for ±5."""
    margin = 7 if is_reached else 5
    cli("prioritize", "--probabilities", "p.npy", "--margin", margin, "--out", "run")
    status, forecasts = answer_until_the_draws_end(truth, lambda n_answered: n_answered % every == 0)
    n_answers = max(forecasts) + 10
    assert 0.65 * n_answers < forecasts[n_answers // 20 * 10] < 1.5 * n_answers  # halfway there
    assert status["margin_outcome"]["is_reached"] == is_reached
    low, high = status["margin_outcome"]["interval"]
    assert (50 * (high - low) < margin + 1e-9) == is_reached
    assert high - low > status["unsure"] / n_answers / 2  # those rows may be right or wrong


@pytest.mark.slow
def test_a_margin_that_is_reached_stays_so_unless_its_labels_are_taken_back(truth):
    outcome = answer_until_the_draws_end(truth, lambda _: False)[0]["margin_outcome"]
    predicted = np.load("p.npy").argmax(axis=1)
    with PageClient(random_share=1) as page:
        label(page, (predicted + 1) % 4, 10)  # mistakes, which widen the interval
    with PageClient() as page:
        low, high = page.status["estimate"]["accuracy_interval"]
        assert 50 * (high - low) > 7
        assert (page.status["margin_outcome"], page.status["estimate"]["labels_needed"]) == (outcome, 0)
        rows = page.call("review", query={}, count=50)["rows"]
        page.call("labels", labels=[{"row": row} for row in rows])
        eventually(lambda: page.status["margin_outcome"] is None, "the margin to open again", 60)
