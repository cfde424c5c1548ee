"""`distgini label`: its calls, and the page in real Chromium."""

import json
import re
import resource
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import requests
from labeller import Labeller
from playwright.sync_api import expect
from support import (
    distgini,
    eventually,
    label,
    latest,
    ranking,
    serving,
    softmax,
    summary,
    unpack,
)

CLASSES = ["<b>cat</b>", '</script><img src=x onerror="window.ran=1">', "=dog & 'co'"]
RUN = ("prioritize", "--probabilities", "p.parquet", "--classes", ",".join(CLASSES), "--out", "run")


@pytest.fixture
def truth(cli):
    """A run of 600 rows, in which much of the third class is confidently taken for the first."""
    random = np.random.default_rng(0)
    truth = random.integers(0, 3, 600)
    fooled = (truth == 2) & (random.random(600) < 0.4)
    logits = np.eye(3)[np.where(fooled, 0, truth)] * np.where(fooled, 9, 3)[:, None] + random.normal(
        size=(600, 3)
    )
    pd.DataFrame({"id": [f"<i>{row}" for row in range(600)], "p": list(softmax(logits))}).to_parquet(
        "p.parquet"
    )
    cli(*RUN)
    return truth


@pytest.mark.slow
def test_labels_survive_a_kill_and_feed_the_next_run(truth, cli):
    with serving() as server:
        first, held = label(server, truth, 20), server.call("next", "two", count=30)["rows"]
        assert first[:9] == ranking().row[:9].tolist()
        assert not set(first) & set(held)
        server.call("labels", "two", 400, labels=[{"row": first[0], "label": 0}])
        server.call("labels", labels=[{"row": first[0]}, {"row": first[1], "unsure": True}])
        assert "in use" in distgini("label", "--run", "run").finish(2)
        cli(*RUN)  # a run beside the server neither waits nor disturbs it
        server.process.kill()
    with open("run/labels/journal.jsonl", "a") as journal:
        journal.write('{"id": "<i>5", "lab')
    with serving() as server:
        again = label(server, truth, 10)
        assert not set(again) & set(first[1:])
        eventually(lambda: server.call("status")["status"]["estimate"], "the estimate")
    cli(*RUN, "--labels", "run/labels")
    assert set(range(600)) - set(ranking().row) == {*first[2:], *again}
    with serving() as server:
        assert server.call("status")["status"]["labelled"] == summary()["rows_labelled"] == 28


def test_only_its_own_page_is_answered(truth):
    with serving("--blind") as server:
        assert [one.laddr.ip for one in psutil.Process(server.process.pid).net_connections()] == ["127.0.0.1"]
        assert requests.get(server.root).status_code == 403
        for headers in ({"X-Token": "wrong"}, {"Origin": "http://other.example"}, {"Host": "other.example"}):
            server.call("next", status=403, headers=headers)
        server.call("next", status=413, padding="x" * 100_000)
        server.call("next", status=400, count=10**6)
        assert requests.get(f"{server.root}/summary.json?token={server.token}").status_code == 404
        assert 'data-classes="" data-predicted="" data-percents=""' in server.call("next")["cards"]
        assert "frame-ancestors 'none'" in requests.get(server.url).headers["Content-Security-Policy"]

        label(server, truth, 20)
        listed = server.call("review", query={}, count=20)["cards"]
        assert (listed.count('data-classes=""'), "model" in listed) == (20, False)
        assert server.call("review_slices")["columns"] == []
        for query in ({"show": "mistakes"}, {"show": "second_look"}, {"column": "predicted", "value": "x"}):
            server.call("review", status=403, query=query)


@pytest.mark.slow
def test_the_queue_learns_and_the_estimate_is_that_of_the_job(truth, cli):
    """DeepGini puts the confident mistakes last, so only a queue that learns can reach them."""
    predicted = ranking().sort_values("row").predicted.to_numpy()
    wrong = predicted != truth
    unsure_half = set(ranking().row[:300])
    with serving("--random-share", 0.5) as server:
        rows = []
        for _ in range(16):
            rows += label(server, truth, 10)
            status = eventually(
                lambda: is_fitted(status := server.call("status")["status"]) and status, "a fit"
            )
    chosen = rows[80::2]  # every other row is a random one
    assert np.mean([wrong[row] and row not in unsure_half for row in chosen]) > 0.4
    assert (status["labelled"], status["mistakes"]) == (160, wrong[rows].sum())
    assert status["recent"] == {"rate": pytest.approx(wrong[rows[-50:]].mean()), "of": 50}
    low, high = status["estimate"]["accuracy_interval"]
    assert low <= 1 - wrong.mean() <= high < low + 0.25
    assert status["estimate"]["accuracy"] == pytest.approx(1 - wrong.mean(), abs=0.05)
    cli(*RUN)
    with serving() as server:
        assert server.call("status")["status"]["estimate"] == status["estimate"]
    cli(*RUN, "--method", "adaptive")
    assert summary()["methods"]["adaptive"]["estimate"]["accuracy_interval"] == [low, high]


def is_fitted(status):
    return status["estimate"] and not status["is_learning"]


def test_it_learns_and_groups_what_goes_wrong(truth):
    with serving("--random-share", 0.5) as server:
        for _ in range(12):
            label(server, truth, 10)
            eventually(lambda: is_fitted(server.call("status")["status"]), "the fit")
        first = re.search("<h3>(.*)</h3>", server.call("groups")["groups"])[1]
        alike = label(server, truth, 5, like=0)
    predicted = ranking().sort_values("row").predicted.to_numpy()
    assert first.startswith("=dog &amp; &#39;co&#39;, taken for &lt;b&gt;cat")
    assert np.mean(truth[alike] != predicted[alike]) >= 0.6


@pytest.mark.usefixtures("ray_running")
@pytest.mark.slow
def test_a_darkened_class_is_the_first_group(digits, cli):
    planted = (
        int(np.argmax(digits.keras_model(np.zeros((1, 8, 8, 1))))) + 3
    ) % 10  # not what black is taken for
    dark = np.where((digits.y == planted)[:, None, None, None], digits.x // 40, digits.x)
    np.savez("x.npz", x=dark, y=digits.y)
    for method in ("deepgini", "consensus"):
        cli("prioritize", "--model", digits.model, "--inputs", "x.npz", "--out", "run", "--method", method)
        assert re.search("<h3>(.*), taken", Path("run/report.html").read_text())[1] == str(planted)
    with serving() as server:
        for _ in range(4):
            label(server, digits.y, 25)
        groups = server.call("groups")["groups"]
    assert re.search("<h3>(.*), taken", groups)[1] == str(planted)
    assert "data:image/png" in groups


def test_a_workspace_of_format_1_can_be_labelled():
    unpack("format-1.tar.gz")
    with serving("--inputs", "pool.npz", "--inputs", "attacks", run="nights") as server:
        answer = server.call("next", count=2)
        server.call("labels", labels=[{"row": row, "label": 0} for row in answer["rows"]])
    assert answer["cards"].count("<img") == 2
    stored = [
        json.loads(line)["id"] for line in Path("nights/labels/journal.jsonl").read_text().splitlines()[1:]
    ]
    assert stored == ranking(latest()).id[:2].tolist()


@pytest.mark.slow
def test_from_the_first_key_through_a_full_disk_and_a_kill_to_the_next_run(truth, page, cli):
    def press(*keys, labelled):
        user.press(*keys)
        expect(page.locator("#labelled")).to_have_text(str(labelled))
        expect(page.locator("#saved")).to_have_text("All saved")

    order = ranking()
    with serving() as server:
        user = Labeller.first(page, server.url)
        expect(page.locator(".current bdi")).to_have_text(order.id[0])
        press("Enter", "r", "1", " ", "?", labelled=3)
        user.type("/=d")
        press("Enter", labelled=4)
        press("u", labelled=3)
        expect(page.locator(".current bdi")).to_have_text(order.id[5])
        press("h", "Enter", "2", "h", labelled=4)

        limit = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(
            server.process.pid,
            resource.RLIMIT_FSIZE,
            (Path("run/labels/journal.jsonl").stat().st_size + 9, limit[1]),
        )
        shown = page.inner_text(".current bdi")
        user.press("0")
        expect(page.locator("#problem")).to_contain_text("Not saved. The labels could not be written")
        expect(page.locator(".current bdi")).to_have_text(shown)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, limit)
        press("0", labelled=5)

        other = page.context.new_page()
        other.goto(server.url)
        expect(other.locator(".card")).to_have_count(4)
        assert not set(other.locator(".card bdi").all_text_contents()) & set(
            page.locator(".card:not(.done) bdi").all_text_contents()
        )
        user.reload()
        press("g", labelled=5)
        expect(page.locator(".card:visible")).to_have_count(24)
        page.set_viewport_size({"width": 1280, "height": 2000})
        press("r", "a", labelled=29)
        server.process.kill()
        user.press("0")
        expect(page.locator("#problem")).to_contain_text("does not answer")
        assert page.evaluate("window.ran") is None
    cli(*RUN, "--labels", "run/labels")
    assert summary()["rows_labelled"] == 29
    saved = {
        one["id"]: one["label"]
        for one in map(json.loads, Path("run/labels/journal.jsonl").read_text().splitlines()[1:])
    }
    assert [saved.get(order.id[place]) for place in (0, 2, 3, 4, 5)] == [
        CLASSES[order.predicted[0]],
        CLASSES[1],
        None,
        None,
        CLASSES[2],
    ]


@pytest.mark.slow
def test_the_figures_show_and_a_group_or_a_slice_leads_to_its_rows(truth, page):
    with serving("--random-share", 0.5) as server:
        for _ in range(12):
            label(server, truth, 10)
            status = eventually(lambda: is_fitted(now := server.call("status")["status"]) and now, "a fit")
        page.goto(server.url)
        expect(page.locator("#found")).to_have_text(str(status["mistakes"]))
        expect(page.locator("#interval")).to_have_text(re.compile(r"accuracy, \d+\.\d% to \d+\.\d%"))

        page.click("#to-mistakes")
        with page.expect_request(lambda request: "like" in (request.post_data_json or {})):
            page.locator(".group button").first.click()
        expect(page.locator(".card.current")).to_be_visible()

        page.click("#to-slices")
        page.locator("tr", has_text=f"predicted = {CLASSES[2]}").locator("button").click()
        expect(page.locator("#like-title")).to_have_text(f"Rows with predicted = {CLASSES[2]}")
        expect(page.locator(".card button b")).to_have_text([CLASSES[2]] * 4)
        page.click("#unlike")
        expect(page.locator("#like")).to_be_hidden()
        expect(page.locator("#problem")).to_be_hidden()
