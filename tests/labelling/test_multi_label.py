"""Labelling rows that have any number of classes, on the live page and in the report."""

import json

import numpy as np
import pandas as pd
import pytest
from labeller import Labeller
from playwright.sync_api import expect
from support import PageClient, journal_lines

import distgini

pytestmark = pytest.mark.slow

FEW = ["<b>ant</b>", "newt", "rabbit, wild", "urchin"]
MANY = [*FEW, *(f"kind {number}" for number in range(96))]  # more than an integer has bits


def rank(classes, **more):
    """Rank 30 rows. In r0, the most doubtful, the model says the first two classes, and nearly the third."""
    p = np.random.default_rng(0).uniform(0, 0.002, (30, len(classes)))
    p[1:, 3] = 0.99
    p[0, :4] = 0.9, 0.6, 0.45, 0.01
    pd.DataFrame({"id": [f"r{row}" for row in range(30)], "p": list(p)}).to_parquet("p.parquet")
    distgini.prioritize(probabilities="p.parquet", task="multi-label", classes=classes, out="run", **more)


def labels_by_id():
    results = distgini.open_run("run").results
    return dict(zip(results.id, results.label, strict=True))


def listed(page):
    return page.locator(".current [data-toggle] > :first-child")


def ticked(page):
    return page.locator(".current [aria-checked=true] > :first-child")


@pytest.mark.parametrize("classes", [FEW, MANY], ids=["few", "many"])
def test_ticks_are_saved_only_by_enter_and_can_be_corrected_in_the_review(page, classes):
    rank(classes)
    with distgini.open_run("run").label(browser=False, random_share=0) as served:
        user = Labeller.first(page, served.url)
        assert listed(page).all_text_contents()[:4] == ["rabbit, wild", "newt", "<b>ant</b>", "urchin"]
        expect(ticked(page)).to_have_text(["newt", "<b>ant</b>"])
        user.press(page.locator(".current [data-toggle='0'] kbd").text_content())
        for word in ("newt", classes[-1]):  # a class that is ticked already stays so
            user.type(word)
            user.press("Enter")
        expect(ticked(page)).to_have_text(["newt", classes[-1]])
        expect(page.locator(".current .save")).to_contain_text("Not saved yet")
        expect(page.locator("#labelled")).to_have_text("0")

        user.think()
        page.locator(".current .save").dblclick()
        user.wait()
        second = user.current_id
        expect(ticked(page)).to_have_text(["urchin"])
        user.press("Enter")
        third = user.current_id
        user.press("h", "Enter")  # without a prediction on show, nothing is ticked, and nothing is saved
        expect(ticked(page)).to_have_count(0)
        assert "%" not in page.inner_text(".current")
        user.press("n", "Enter", "h")
        expect(page.locator("#found")).to_have_text("2")
        saved = {line["id"]: line["label"] for line in journal_lines()}
        assert saved == {"r0": f"newt, {classes[-1]}", second: "urchin", third: "(none)"}

        user.reload()
        user.click("#to-review")
        page.select_option("#with-label", label="newt")
        expect(page.locator(".card bdi")).to_have_text(["r0"])
        user.press("-")
        user.type("newt")
        user.press("Enter", "Enter")
    rank(classes)
    assert labels_by_id() == {"r0": classes[-1], second: "urchin", third: "(none)"}


def test_the_grid_confirms_each_card_as_it_is_ticked(page):
    rank(FEW)
    with distgini.open_run("run").label(browser=False, random_share=0) as served:
        user = Labeller.first(page, served.url)
        user.press("g")
        expect(page.locator(".card:visible")).to_have_count(24)
        user.press("0", "a")
    labels = [line["label"] for line in journal_lines()]
    assert (labels[0], set(labels[1:])) == ("newt", {"urchin"})


@pytest.mark.parametrize("classes", [FEW, MANY], ids=["few", "many"])
def test_the_report_s_labels_reach_the_next_run(page, classes):
    truth = {"id": [f"r{row}" for row in range(30)], "label": ["newt", *["urchin"] * 29]}
    pd.DataFrame(truth).to_csv("truth.csv", index=False)
    rank(classes, truth="truth.csv")
    user = Labeller.first(page, "run/report.html")
    user.go_to_the_queue()
    expect(page.locator(".current .wrong")).to_have_text("wrong: it is newt")
    expect(listed(page).first).to_have_text("rabbit, wild")
    user.click(".current [data-toggle='2']")
    user.press("Enter")
    second = user.current_id
    user.press("n", "Enter")
    user.reload()
    expect(page.locator("#progress")).to_have_text("2 of 30 labelled, 2 wrong")
    assert {row_id: json.loads(text) for row_id, text in user.save_csv().items()} == {
        "r0": FEW[:3],
        second: [],
    }
    rank(classes, labels="labels.csv")
    assert labels_by_id() == {"r0": json.dumps(FEW[:3]), second: "(none)"}


def test_the_server_refuses_what_is_no_set_and_offers_the_most_contradicted_for_a_second_look():
    rank(MANY)
    with PageClient(random_share=0) as page:
        doubtful, sure, right = page.call("next", count=3)["rows"]
        for value in (3, "3", "[100]", "[-1]", "[1.5]", '["newt"]', ""):
            page.call("labels", status=400, labels=[{"row": sure, "label": value}])
        labels = {doubtful: "[1]", sure: "[3,99]", right: "[3]"}
        page.call("labels", labels=[{"row": row, "label": value} for row, value in labels.items()])
    with PageClient() as page:
        answer = page.call("review", query={"show": "second_look"}, count=9)
        assert (answer["rows"], answer["labels"]) == ([sure, doubtful], ["[3,99]", "[1]"])
        assert "at most 10.0%" in answer["cards"]
        assert page.call("review", query={"search": "kind 95"}, count=9)["rows"] == [sure]
