"""Labelling a detector's boxes in real Chromium, on the live page and in the report."""

import json
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect
from regions_to_label import CAT, DOG, FAINT, TINY, RegionLabeller, saved_labels, write_boxes
from support import summary

import distgini

pytestmark = pytest.mark.slow

PREDICTED = [DOG, TINY, CAT]


@pytest.fixture
def rank(cli):
    return lambda *more, **pool: cli(
        "prioritize", *write_boxes(**pool), "--inputs", "images", "--out", "run", *more
    )


@contextmanager
def labelling(page, random_share=0, **options):
    with distgini.open_run("run").label(browser=False, random_share=random_share, **options) as served:
        yield RegionLabeller.first(page, served.url)


def near(name, *box, within=6):
    return {"class": name, "box": pytest.approx(list(box), abs=within)}


def test_the_mouse_moves_resizes_draws_and_deletes_boxes(page, rank):
    rank()
    with labelling(page) as user:
        expect(page.locator(".current .box")).to_have_text(["<b>cat</b> 55%", "dog 70%", "dog 90%"])
        drawn = page.locator(".current .box").first.bounding_box()
        assert (drawn["x"], drawn["y"]) == pytest.approx(user.at(900, 300), abs=1)
        user.drag(user.at(1100, 500), user.at(1200, 400))
        user.drag(user.at(1400, 500), user.at(1500, 550))  # its right edge, now that it is selected
        user.click_at(user.at(302, 302))
        user.click("[data-tool=delete]:visible")
        user.drag(user.at(1500, 1100), user.at(1000, 900))
        user.press("Enter")
        expect(page.locator("#hint")).to_contain_text("Give the new box a class")
        user.click(".current [data-give='2']")
        user.click(".current [data-tool=faint]")
        user.click_at(user.at(200, 900))
        user.press("Enter")  # which must not be taken for "take it"
        expect(page.locator("#labelled")).to_have_text("0")
        user.click(".current [data-tool=take]")
        user.think()
        page.locator(".current [data-tool=save]").dblclick()
        user.wait()
        expect(page.locator("#found")).to_have_text("1")
    cat, xerus = near(CAT["class"], 1000, 200, 1500, 700), near("xerus", 1000, 900, 1500, 1100)
    assert saved_labels() == {"0.jpg": [DOG, cat, xerus, FAINT]}


def test_keys_alone_give_verdicts_and_full_labels_and_undo_goes_back_through_both(page, rank):
    rank()
    with labelling(page) as user:
        user.press(".", "*", ".", "Delete", "Delete", ".")
        user.type("xerus")  # although x says "wrong"
        user.press("Enter", "Shift+ArrowRight", "Escape", "+", "ArrowDown", "Enter")
        user.press("x", "Enter", "Shift+Enter")
        first, *others = saved_labels().values()
        assert first[0] == DOG | {"crowd": True}
        assert first[1]["class"] == "xerus" and first[1]["box"][2] > 1300
        assert [first[1]["box"][edge] for edge in (0, 1, 3)] == [900, 300, 800]
        assert first[2]["box"][0] + first[2]["box"][2] == pytest.approx(1600, abs=6)
        assert first[2]["box"][1] + first[2]["box"][3] > 1206
        assert others == [*({"verdict": word, "predicted": [DOG]} for word in ("wrong", "right")), [DOG]]

        user.press("u", "u", "u", "u")
        expect(page.locator("#labelled")).to_have_text("0")
        expect(page.locator(".current.unsaved .box")).to_have_count(3)
        user.press("u", "u", "Enter")
        assert saved_labels()["0.jpg"] == first[:2]

        user.reload()
        user.click("#to-review")
        user.press(".", "ArrowRight", "Enter")
    assert saved_labels()["0.jpg"][0]["crowd"] and saved_labels()["0.jpg"][0]["box"] != DOG["box"]


def test_a_finger_moves_only_a_selected_box_and_draws_only_on_request(page, rank):
    rank()
    with labelling(page) as user:
        user.use_a_phone()
        user.touch(user.at(1000, 500), user.at(1200, 500))
        expect(page.locator(".current.unsaved")).to_have_count(0)
        user.touch(user.at(1100, 550))
        user.touch(user.at(1100, 550), user.at(1300, 550))
        user.touch(user.at(1500, 800), user.at(1400, 1000))
        user.tap("[data-tool=add]")
        expect(page.locator(".current.adding")).to_be_visible()
        user.touch(user.at(300, 400), user.at(700, 900))
        user.tap("[data-give='0']")
        expect(page.locator(".current .box.selected")).to_have_text("dog")
        user.tap("[data-tool=save]")
        expect(page.locator("#labelled")).to_have_text("1")
        assert page.evaluate("document.documentElement.scrollWidth") == 390
    cat, dog = (
        near(CAT["class"], 1100, 300, 1400, 1000, within=12),
        near("dog", 300, 400, 700, 900, within=12),
    )
    assert saved_labels() == {"0.jpg": [DOG, TINY, cat, dog]}


def test_a_zoom_fetches_a_sharp_picture_and_a_tiny_box_can_be_moved_there(page, rank):
    rank()
    with labelling(page) as user:
        user.press(".", ".", "]", "]", "]", "]")
        expect(page.locator(".current img")).to_have_js_property("naturalWidth", 1600)
        user.drag(user.at(302, 302), user.at(305, 302))
        user.press("Enter")
    assert saved_labels()["0.jpg"][1] == near("dog", 303, 300, 307, 304, within=0.3)


def test_unsaved_changes_are_neither_lost_nor_saved_unasked(page, rank):
    rank()
    with labelling(page) as user:
        assert not user.is_warned_on_leaving()
        user.press("n", " ", "?", "x")
        assert user.current_id == "0.jpg" and user.is_warned_on_leaving()
        user.press("ArrowRight")
        expect(page.locator("#unsaved")).to_contain_text("0.jpg")
        user.click("#to-review")
        user.click("#to-queue")
        user.press("g", "a")
        assert "0.jpg" not in saved_labels() and "1.jpg" in saved_labels()
        user.press("g")

        page.route("**/api/labels", lambda route: route.abort(), times=1)
        user.press("Enter")
        expect(page.locator("#problem")).to_contain_text("Not saved")
        expect(page.locator(".current.unsaved .box")).to_have_count(0)
        user.press("Enter")
        assert saved_labels()["0.jpg"] == [] and not user.is_warned_on_leaving()


def test_a_blind_page_starts_empty_and_a_random_row_asks_for_its_correction(page, rank):
    rank()
    with labelling(page, random_share=1) as user:
        expect(page.locator(".current .random")).to_contain_text("please correct")
        called_wrong = user.current_id
        user.press("x")
        expect(page.locator("#hint")).to_contain_text("undo and correct it")
        user.press("h", "Enter")
        expect(page.locator(".current .box")).to_have_count(0)
        assert "%" not in page.inner_text(".current") and len(saved_labels()) == 1
        user.press("n", "Enter", "h")
        user.click("#to-review")
        page.select_option("#show", "uncorrected")
        expect(page.locator(".card .id bdi")).to_have_text([called_wrong])


def test_the_report_s_labels_reach_the_next_run_and_its_verdicts_lapse(page, rank):
    with open("truth.csv", "w") as file:
        label = json.dumps([DOG, FAINT]).replace('"', '""')
        file.write(f'id,label\n0.jpg,"{label}"\n1.jpg,[]\n2.jpg,[]\n3.jpg,[]\n')
    rank("--truth", "truth.csv")
    user = RegionLabeller.first(page, "run/report.html")
    user.go_to_the_queue()
    expect(page.locator(".current .box.truth")).to_have_text(["", "truth: <b>cat</b>"])
    user.click_at(user.at(1000, 500))
    user.press("Delete", "Enter")
    user.go_to_the_queue()
    user.press("Enter")
    user.go_to_the_queue()
    user.press("x")
    user.reload()
    expect(page.locator("#progress")).to_have_text("3 of 4 labelled, 2 wrong")
    assert json.loads(user.save_csv()["0.jpg"]) == [DOG, TINY]
    rank("--labels", "labels.csv")
    assert (summary()["rows_labelled"], summary()["mistakes_labelled"]) == (3, 2)
    user.reload()
    expect(page.locator("#progress")).to_contain_text("3 labels of earlier rounds")

    rank(shift=5)  # another model, whose run is not given the labels
    user.reload()
    assert list(user.save_csv()) == ["0.jpg"]
