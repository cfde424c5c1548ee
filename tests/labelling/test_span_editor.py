"""Labelling the entities of texts in real Chromium, on the live page and in the report."""

import json
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect
from regions_to_label import TEXTS, RegionLabeller, saved_labels, span_of, write_texts
from support import summary

import distgini

pytestmark = pytest.mark.slow

ZOE, NEW_YORK, OSLO = span_of("Zoe\u0301", "PER"), span_of("New York", "LOC"), span_of("𝒪slø", "LOC")


@pytest.fixture
def rank(cli):
    return lambda *more: cli("prioritize", *write_texts(), "--out", "run", *more)


@contextmanager
def labelling(page, **options):
    with distgini.open_run("run").label(browser=False, random_share=0, **options) as served:
        yield RegionLabeller.first(page, served.url)


def test_the_mouse_selects_words_and_characters_in_any_script(page, rank):
    rank()
    with labelling(page) as user:
        assert page.locator(".current .spans").text_content() == TEXTS[0]
        expect(page.locator(".current mark")).to_have_text(["Zoe\u0301"])
        expect(page.locator(".current .doubtful")).to_have_text(["New"])
        user.drag(user.at_words("ork"), user.at_words("ew"))
        user.press("Enter")
        expect(page.locator("#hint")).to_contain_text("Give the selected text a type")
        user.click(".current [data-give='1']")
        user.click_at(user.at_words("Zo"))
        user.click(".current [data-tool=delete]")
        user.click(".current [data-tool=snap]")
        user.drag(user.at_words("𝒪"), user.at_words("ø"))
        user.press("1", "Enter")
        user.drag(user.at_words("בתל"), user.at_words("אביב"))
        user.press("1", "Enter")
    assert saved_labels() == {"t0": [NEW_YORK, OSLO], "t1": [span_of("בתל אביב", "LOC", row=1)]}


def test_keys_alone_select_type_retype_and_undo(page, rank):
    rank()
    with labelling(page) as user:
        user.press(".", "1", "u", ".", ".", "Shift+ArrowRight")
        user.type("loc")
        user.press("Enter", "ArrowRight", "ArrowRight", "c", *["Shift+ArrowRight"] * 3, "0", "1", "Enter")
        user.press("w", "ArrowLeft", "ArrowLeft", "Shift+ArrowLeft", "1", "Enter")  # which is forward here
        user.press("Enter")
        expect(page.locator("#found")).to_have_text("2")
    assert saved_labels() == {
        "t0": [ZOE, NEW_YORK, OSLO],
        "t1": [span_of("בתל אביב", "LOC", row=1)],
        "t2": [],
    }


def test_a_blind_page_saves_only_what_was_marked_and_undo_takes_cannot_tell_back(page, rank):
    rank()
    with labelling(page, blind=True) as user:
        expect(page.locator(".current :is(mark, .doubtful)")).to_have_count(0)
        user.press("?", "u", "Enter")
        assert page.locator(".current .label").text_content() == ""
        user.click_at(user.at_words("Zo"))
        user.press("0", "Enter", "Enter", "n", "Enter")
    assert saved_labels() == {"t0": [ZOE], "t1": []}


def test_two_taps_or_a_stroke_select_words(page, rank):
    rank()
    with labelling(page) as user:
        user.use_a_phone()
        user.touch(user.at_words("York"))
        user.touch(user.at_words("New"))
        user.tap("[data-give='1']")
        expect(page.locator(".current.unsaved")).to_be_visible()
        user.touch(user.at_words("Zo"), user.at_words("left"))
        user.tap("[data-give='0']")
        expect(page.locator(".current mark").first).to_have_text("Zoe\u0301 left")
        user.tap("[data-tool=save]")
        expect(page.locator("#labelled")).to_have_text("1")
    assert saved_labels() == {"t0": [span_of("Zoe\u0301 left", "PER"), NEW_YORK]}


def test_the_report_has_a_long_text_whole_and_labels_it_only_once_its_end_was_seen(page, rank):
    rank()
    user = RegionLabeller.first(page, "run/report.html")
    user.go_to_the_queue()
    user.press("Enter", "ArrowRight", "ArrowRight")
    assert page.locator(".current .spans").text_content() == TEXTS[3]
    user.press("Enter")
    expect(page.locator("#hint")).to_contain_text("The text goes on")
    assert list(user.save_csv()) == ["t0"]
    page.locator(".current .spans").evaluate("box => box.scrollTo(0, box.scrollHeight)")
    user.click_at(user.at_words("Paris"))
    user.press("1", "Enter")
    labels = {row_id: json.loads(text) for row_id, text in user.save_csv().items()}
    assert labels == {"t0": [ZOE], "t3": [span_of("Paris", "LOC", row=3)]}
    expect(page.locator("#progress")).to_have_text("2 of 4 labelled, 1 wrong")
    rank("--labels", "labels.csv")
    assert (summary()["rows_labelled"], summary()["mistakes_labelled"]) == (2, 1)
