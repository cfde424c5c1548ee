"""The live page in real Chromium: it saves what was meant, shows what was not saved, and fits the screen."""

import random
import re
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from labeller import Labeller
from playwright.sync_api import expect
from released import Page
from support import classifier, eventually, journal_lines, ranking

import distgini

pytestmark = pytest.mark.slow

CLASSES = ["hot_dog", "rabbit", "urchin", "<b>ant</b>"]
P, TRUTH = classifier(300)


def rank(cli, p=P, classes=CLASSES):
    table = pd.DataFrame({"id": [f"r{row}" for row in range(len(p))], "p": list(p)})
    table.assign(shop=np.where(table.index % 2, "north", "south")).to_parquet("p.parquet")
    cli("prioritize", "--probabilities", "p.parquet", "--classes", ",".join(classes), "--out", "run")


@contextmanager
def labelling(page, **options):
    with distgini.open_run("run").label(browser=False, **options) as served:
        yield Labeller.first(page, served.url)


def saved():
    """Return the journal's answers by id."""
    lines = journal_lines() if Path("run/labels/journal.jsonl").exists() else []
    answers = {line["id"]: "cannot tell" if line.get("unsure") else line["label"] for line in lines}
    return {row_id: answer for row_id, answer in answers.items() if answer}


def label_elsewhere(page, truth, count):
    """Label some rows as another tab would."""
    server = Page(page.url)
    rows = server.call("next", count=count)["rows"]
    server.call("labels", labels=[{"row": row, "label": int(truth[row])} for row in rows])


def ids_on_screen(page):
    return page.locator(".card:visible").evaluate_all(
        """(cards) => cards
            .filter((card) => card.getBoundingClientRect().top < innerHeight)
            .map((card) => card.querySelector("bdi").textContent)"""
    )


def test_one_gesture_labels_only_what_was_on_screen_before_it(page, cli):
    rank(cli)
    page.set_viewport_size({"width": 700, "height": 620})
    with labelling(page) as user:
        expect(page.locator(".card")).to_have_count(4)
        user.think()
        button = page.locator(".card.current button").first.bounding_box()
        page.mouse.move(button["x"] + 9, button["y"] + 9)
        for click_count in (1, 2):  # a slow double click
            page.mouse.down(click_count=click_count)
            page.mouse.up(click_count=click_count)
            user.think(450)
        expect(page.locator("#hint")).to_contain_text("a double click counts once")
        user.wait()
        assert len(saved()) == 1

        for _ in range(3):  # a key that is held
            page.keyboard.down("Enter")
            user.think(500)
        page.keyboard.up("Enter")
        user.wait()
        assert len(saved()) == 2

        user.press("1")
        user.think(100)
        page.keyboard.press("1")
        expect(page.locator("#hint")).to_contain_text("only just come up")
        user.wait()
        assert len(saved()) == 3

        user.press("g")
        expect(page.locator(".card:visible")).to_have_count(24)
        earlier, on_screen = set(saved()), ids_on_screen(page)
        user.think()
        for pause in (150, 950, 1100):  # both at once, and once more just after the next cards came up
            page.keyboard.press("a")
            user.think(pause)
        user.wait()
        assert set() < set(saved()) - earlier <= set(on_screen)
        assert len(on_screen) < 24
        user.press("a")
        assert set(saved()) - earlier > set(on_screen[:4])
        assert not set(saved()) - earlier <= set(on_screen)


def test_a_typed_word_goes_to_the_picker_which_offers_every_class(page, cli):
    classes = [*CLASSES, *(f"kind {number}" for number in range(246))]
    rank(cli, classifier(50, n_classes=250)[0], classes)
    with labelling(page) as user:
        for word, pause in (("rabbit", 700), ("hot dog", 120), ("URCHIN", 120)):
            row_id, before = user.current_id, saved()
            user.type(word, pause)
            assert (page.input_value("#typed"), saved()) == (word, before)
            user.press("Enter")
            assert saved() == before | {row_id: word.lower().replace(" ", "_")}

        before = saved()
        user.type("gruau r?")
        user.press("Enter", "Escape")
        assert saved() == before
        assert page.get_attribute("body", "class") == "live"

        row_id = user.current_id
        user.press("/")
        while page.locator("#matches li").count() < len(classes):
            page.locator("#matches").evaluate("list => list.scrollTo(0, list.scrollHeight)")
        name = page.locator("#matches li").last.text_content()
        user.click("#matches li:last-child")
        assert saved()[row_id] == name


def test_a_lost_save_shows_until_its_row_is_saved(page, cli):
    rank(cli)
    with labelling(page) as user:
        user.press("0")
        expect(page.locator("#not-started")).to_have_count(0)
        first, lost = next(iter(saved())), user.current_id
        page.route("**/api/*", lambda route: route.abort())
        user.press("1")
        expect(page.locator("#problem")).to_have_text(re.compile(f"Not saved.*does not answer.*{lost}"))
        page.unroute("**/api/*")
        user.press("ArrowRight", "2")
        expect(page.locator("#problem")).to_have_text(re.compile(f"Not saved.*is back.*{lost}"))
        expect(page.locator("#saved")).to_have_text("1 not saved")
        expect(page.locator("#labelled")).to_have_text("2")

        user.press("u", "u")  # the lost step is not among them
        assert (saved(), user.current_id) == ({}, first)
        user.press("0", "1")
        assert saved() == {first: "hot_dog", lost: "rabbit"}
        expect(page.locator("#problem")).to_be_hidden()

        page.route("**/api/*", lambda route: route.abort())
        eventually(lambda: user.think(2000) or page.locator("#problem").is_visible(), "the message")
        page.unroute("**/api/*")
        eventually(lambda: user.think(2000) or page.locator("#problem").is_hidden(), "it to go")

        page.goto(page.url + "old")
        expect(page.locator("h1")).to_have_text("This address does not open the labelling page")


def test_after_a_reload_a_label_is_found_and_corrected_by_keyboard_alone(page, cli):
    rank(cli)
    with labelling(page) as user:
        label_elsewhere(page, TRUTH, 30)
        unsure = user.current_id
        user.press("?")
        user.reload()
        for _ in range(20):
            if not page.evaluate("document.activeElement.id === 'to-review'"):
                page.keyboard.press("Shift+Tab")
        user.press("Enter")
        expect(page.locator("#listed")).to_have_text("1 to 24 of 31 rows")
        assert user.current_id == unsure
        user.press("1")
        assert saved()[unsure] == "rabbit"

        user.click("#older")
        expect(page.locator(".card")).to_have_count(7)
        wanted = max(saved(), key=len)
        page.focus("#search")
        user.type(wanted)
        user.think()
        expect(page.locator(".card bdi")).to_have_text([wanted])
        before = saved()
        user.press("Enter")  # which only leaves the field
        assert saved() == before
        user.press("Backspace")
        assert wanted not in saved()
        user.press("u")
        assert saved() == before

        page.fill("#search", "")
        page.select_option("#in-column", label="shop")
        page.select_option("#with-value", label="north")
        page.select_option("#with-label", label="<b>ant</b>")
        ants = [one for one, name in reversed(before.items()) if name == "<b>ant</b>" and int(one[1:]) % 2]
        expect(page.locator(".card bdi")).to_have_text(ants)
        user.click("#to-queue")
        expect(page.locator(".card:not(.done)")).to_have_count(4)


@pytest.mark.parametrize("size", [(375, 667), (1280, 620)])
def test_the_controls_fit_and_all_of_a_row_can_be_reached(page, cli, size):
    long_names = [f"{'a_long_name_' * 6}{number}" for number in range(4)]
    rank(cli, P[:9], long_names)
    rows = pd.DataFrame(np.ones((9, 400)), columns=[f"c{number}" for number in range(400)])
    rows.iloc[:, 0] = np.nan
    rows.assign(id=[f"r{row}" for row in range(9)]).to_parquet("x.parquet")
    page.set_viewport_size(dict(zip(("width", "height"), size, strict=True)))
    with labelling(page, inputs="x.parquet") as user:
        for control in ("#typed", "#skip", "#unsure", "#to-review", ".card.current button >> nth=0"):
            expect(page.locator(control)).to_be_in_viewport(ratio=0.99)
        assert page.locator(".current button b").evaluate("name => name.scrollWidth <= name.clientWidth + 1")
        expect(page.locator(".current .text")).to_have_text(re.compile(r"^c0\(missing\).*c399: 1", re.DOTALL))
        user.press("PageDown")
        assert page.locator(".current .text").evaluate("text => text.scrollTop") > 50

        hints = page.locator("#toolbar kbd:visible")
        assert ("Enter" in hints.all_text_contents()) == (size[0] > 600)
        assert not {"a", "u", "k", "Backspace"} & set(hints.all_text_contents())
        user.press("h")
        assert not {"Enter", "r"} & set(hints.all_text_contents())
        user.press("h", "Enter", "Enter")
        for section, content in (
            ("review", ".card.done"),
            ("slices", "table"),
            ("mistakes", "#groups .note"),
        ):
            page.click(f"#to-{section}")
            expect(page.locator(f"{content}:visible").first).to_be_visible()
            assert page.evaluate("document.documentElement.scrollWidth") <= size[0]


def test_an_idle_tab_gives_its_draws_back_and_the_figures_do_not_mislead(page, cli):
    p, truth = classifier(2000)
    rank(cli, p)
    with labelling(page, margin=8) as user:
        expect(page.locator(".card")).to_have_count(4)
        held = set(page.locator(".card bdi").all_text_contents())
        with page.expect_response(lambda answer: (answer.request.post_data_json or {}).get("idle") is False):
            user.think(2000)  # the page's first poll, until which it counts as in use
        label_elsewhere(page, truth, 12)
        eventually(
            lambda: user.think(2000) or "may be anything" in page.inner_text("#withheld"), "a range", 60
        )
        expect(page.locator("#accuracy")).to_have_text("–")
        expect(page.locator("#margin")).to_contain_text("±8 points: about")

        for _ in range(3):
            label_elsewhere(page, truth, 60)
        assert held <= set(saved())
        eventually(lambda: user.think(2000) or "is reached" in page.inner_text("#margin"), "the margin")
        expect(page.locator("#margin")).to_have_text(re.compile(r"gave \d+\.\d% to \d+\.\d%, an interval"))
        expect(page.locator("#paused")).to_be_visible()
        page.keyboard.press("Enter")  # which brings new rows, and labels none
        expect(page.locator(".card")).to_have_count(4)
        assert len(saved()) == 192


def test_random_keys_clicks_and_reloads_in_two_tabs_save_what_was_meant(page, cli):
    rank(cli)
    with labelling(page, random_share=0) as first:
        tabs = [first, first.new_tab()]
        chance, meant = random.Random(1), {}
        histories = {tab: [] for tab in tabs}  # the rows that each has answered or skipped since it loaded
        gestures = ["digit", "twice", "word", "half a word", "click", "unsure", "skip", "undo", "reload"]
        for gesture in chance.sample(gestures * 4, 36):
            user, name = chance.choice(tabs), chance.choice(CLASSES[:3])
            row_id, prediction, history = user.current_id, user.prediction, histories[user]
            if gesture == "digit":
                user.press(str(CLASSES.index(name)))
                meant[row_id] = name
            elif gesture == "twice":
                user.press("Enter")
                user.think(80)
                user.page.keyboard.press("Enter")
                meant[row_id] = prediction
            elif gesture == "word":
                user.type(name)
                user.press("Enter")
                meant[row_id] = name
            elif gesture == "half a word":
                user.type(name[:3])
                user.press("Escape")
            elif gesture == "click":
                user.think()
                user.page.locator(".card.current button").first.dblclick()
                meant[row_id] = prediction
            elif gesture == "unsure":
                user.click("#unsure")
                meant[row_id] = "cannot tell"
            elif gesture == "skip":
                user.press(" ")
                history.clear()  # the other tab may take that row, after which it cannot be undone
            elif gesture == "undo" and history:
                user.press("u")
                assert user.current_id == history[-1]
                del meant[history.pop()]
            elif gesture == "reload":
                user.reload()
                history.clear()
            if row_id in meant and gesture != "undo":
                history.append(row_id)
            user.wait()
            assert saved() == meant, gesture
    assert len(meant) > 15
    rank(cli)
    assert set(ranking().id) == {f"r{row}" for row in range(300) if meant.get(f"r{row}") not in CLASSES}
