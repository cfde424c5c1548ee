"""The server and its page, while they work toward a stated margin."""

import numpy as np
import pytest
from support import PageClient, classifier, eventually, label, serving

import distgini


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
