"""What report.html shows, in headless Chromium, beside what is true of the pool."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nights import CLASSES, TRUTH, Team, accuracy_of, model, rows_of
from support import latest, softmax, summary

import distgini

pytestmark = pytest.mark.slow

P = model()[:2000]
LONG_NAME = "an animal of the northern forests and of the plains, called "
SMALL_LAPTOP, PHONE = {"width": 1280, "height": 620}, {"width": 360, "height": 640}


def show(page, folder="run"):
    page.goto(Path(folder, "report.html").absolute().as_uri())


def rank(**options):
    return distgini.prioritize(**{"probabilities": P, "classes": CLASSES, "out": "run"} | options)


def test_the_accuracy_has_a_headline_only_once_it_means_something_and_is_exact_in_the_end(page):
    def after_labelling(rows):
        rank(margin=3, budget=200).add_labels(rows, TRUTH[rows])
        rank(margin=3)
        show(page)
        return page.inner_text("#accuracy-answer h2"), page.inner_text("#accuracy-answer")

    draws = rank(margin=3, budget=200).queue.row.to_numpy()
    headline, text = after_labelling(draws[:4])
    assert headline == "Not known yet" and "from 4 random rows" in text
    headline, text = after_labelling(draws)
    assert headline == f"About {summary()['estimate']['accuracy']:.1%}" and "all 2,000 rows" in text
    headline, text = after_labelling(np.arange(2000))
    assert headline == f"{accuracy_of(P, np.arange(2000)):.1%}" and "interval" not in text


def test_the_slices_use_the_truth_beside_a_few_labels(page):
    rank(truth=TRUTH[:2000], labels=dict(enumerate(TRUTH[:3])))
    show(page)
    for index, name in enumerate(CLASSES):
        error_rate = np.mean(TRUTH[:2000][P.argmax(axis=1) == index] != index)
        cells = page.locator(".slices tr", has_text=f"= {name}").locator("td").all_inner_texts()
        assert cells[-2:] == [f"{error_rate:.1%}", "counted"]


def test_the_forecast_after_the_pool_has_grown_is_what_the_next_queues_take(page):
    def label_to_the_margin(n_rows):
        n_labels = 0
        while (run := rank(probabilities=model()[:n_rows], margin=3, budget=30))["estimate"]["labels_needed"]:
            run.add_labels(run.queue.id, TRUTH[run.queue.row])
            n_labels += len(run.queue)
        return n_labels

    label_to_the_margin(3000)
    rank(probabilities=model(), margin=3)
    show(page)
    assert "3,000 of 6,000 rows" in page.inner_text("#accuracy-answer")
    forecast = int(re.search(r"about (\d+) more labels", page.inner_text("#steps"))[1])
    assert 0.6 < forecast / label_to_the_margin(6000) < 1.5


def test_every_method_has_a_curve_that_can_be_hidden_and_a_line_by_attack(page):
    methods = ["deepgini", "entropy", "margin", "least-confidence", "random", "consensus", "adaptive"]
    table = pd.DataFrame(P, columns=CLASSES).assign(label=TRUTH[:2000], attack=["original", "fgsm"] * 1000)
    table.to_csv("p.csv", index=False)
    run = rank(probabilities="p.csv", method=methods)
    show(page)
    assert set(methods) <= set(page.locator("#methods polyline title").all_text_contents())
    curve = page.locator("polyline", has_text="entropy")
    assert curve.is_visible()
    page.get_by_label("entropy").press("Space")
    assert not curve.is_visible() and page.locator("polyline", has_text="margin").is_visible()

    positions = page.locator("#attacks table").nth(1)
    for name in methods:
        position = run["methods"][name]["by_attack"]["fgsm"]["mean_position"]
        assert f"{position:.1%}" in positions.locator("tr", has_text=name).inner_text()


@pytest.fixture
def bad_week(cli):
    """A team whose new model is worse, and whose last night had many more owls, of which it is less sure."""
    team = Team(cli, "--random-share", 0.5, "--window", 2, "--budget", 200, "--trained-on", "none")
    team.days(2)
    team.p = model(skill=1.2, seed=1)
    team.days(2)
    team.add()
    new_rows = team.rows[-1000:]
    team.p[new_rows] = softmax(np.log(team.p[new_rows]) / 3)
    team.p[new_rows[:400]] = [0.1, 0.1, 0.1, 0.7]
    team.night()
    return team


def test_the_first_screen_has_the_verdict_and_the_alarm_with_their_rows_also_on_a_later_night(page, bad_week):
    page.set_viewport_size(SMALL_LAPTOP)
    show(page, latest())
    assert page.inner_text("h1") == "The new model is worse, and the data has drifted."
    assert page.locator("#steps a").all_inner_texts()[0] == "Do not ship the new model."
    assert "4,000 of 5,000 rows" in page.inner_text("#accuracy-answer")
    assert f"{summary(latest())['recent']['accuracy']:.1%}" in page.inner_text("#recent-answer h2")
    answers = page.locator("#answers").bounding_box()
    assert answers["y"] + answers["height"] <= SMALL_LAPTOP["height"]

    for kind, right_one in (("broken", 0), ("fixed", 1)):
        assert page.locator(f"#model-answer .{kind} li").count() == 2
        for card in page.locator(f"#model .{kind} li").all():
            [row] = rows_of([card.locator(".row-id").inner_text()])
            shown = card.locator(".predictions b").all_inner_texts()
            assert shown == [CLASSES[p[row].argmax()] for p in (model(), bad_week.p)]
            assert shown[right_one] == CLASSES[TRUTH[row]]

    # The confidence has moved too, and the least sure rows are of any class.
    signals = summary(latest())["changes"]["drift"]["signals"]
    assert signals["confidence"]["alarm"] and signals["classes"]["alarm"]
    drifted = page.locator("#drift .row-id").all_inner_texts()
    assert set(bad_week.p[rows_of(drifted)].argmax(axis=1)) == {3}
    moved = page.inner_text("#drift-answer").partition("What moved")[2]

    bad_week.remove(bad_week.rows[-1000:])
    bad_week.night()
    show(page, latest())
    assert "owl" in moved and page.inner_text("#drift-answer").endswith(moved)
    assert re.search(r"raised on \d{4}-\d\d-\d\d at \d\d:\d\d UTC", page.inner_text("#drift-answer"))
    assert page.locator("#drift .row-id").all_inner_texts() == drifted


# The elements that are wider than the screen, or whose text is cut off at their side.
OVERFLOWING = """() => [...document.querySelectorAll("header *, main *")]
    .filter((one) => !one.closest("svg, #queue") && one.checkVisibility())
    .filter((one) => one.getBoundingClientRect().right > innerWidth || one.scrollWidth > one.clientWidth + 1)
    .filter((one) => getComputedStyle(one).display !== "inline")
    .map((one) => one.outerHTML.slice(0, 80))"""
SMALLEST_CHART_TEXT = """() => Math.min(...[...document.querySelectorAll("svg text")].map(
    (text) => parseFloat(getComputedStyle(text).fontSize) * text.ownerSVGElement.getScreenCTM().a))"""
# The colour of each text, curve and dot, and that of what lies behind it.
COLOURS = """() => [...document.querySelectorAll("h1, h2, p, a, .rows b, td, text, polyline")]
    .map((one) => {
        let behind = one;
        while (getComputedStyle(behind).backgroundColor === "rgba(0, 0, 0, 0)") behind = behind.parentElement;
        const style = getComputedStyle(one);
        return [one.tagName === "text" ? style.fill : style.color, getComputedStyle(behind).backgroundColor];
    })"""


def luminance(colour):
    """Return a colour's relative luminance, as WCAG 2 defines it."""
    channels = np.array(re.findall(r"\d+", colour)[:3], float) / 255
    linear = np.where(channels <= 0.04045, channels / 12.92, ((channels + 0.055) / 1.055) ** 2.4)
    return linear @ [0.2126, 0.7152, 0.0722]


def test_it_can_be_read_on_a_phone_in_the_dark_and_by_keyboard(page, bad_week):
    # The classes get long names, which differ only at their ends.
    file, names = latest() / "report.html", rf"(?<=[> ])({'|'.join(CLASSES)})(?=[<, ])"
    file.write_text(re.sub(names, lambda name: LONG_NAME + name[1], file.read_text()))
    page.set_viewport_size(PHONE)
    show(page, latest())
    assert LONG_NAME + "owl" in page.inner_text("#drift-answer .rows")
    assert page.evaluate(OVERFLOWING) == []
    assert page.evaluate(SMALLEST_CHART_TEXT) >= 9.5

    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        for front, behind in set(map(tuple, page.evaluate(COLOURS))):
            darker, lighter = sorted([luminance(front), luminance(behind)])
            assert (lighter + 0.05) / (darker + 0.05) >= 4.5, (scheme, front, behind)
    assert luminance(page.evaluate("getComputedStyle(document.body).backgroundColor")) < 0.05

    reached = []
    while "More" not in reached:
        page.keyboard.press("Tab")
        reached.append(page.evaluate("document.activeElement.textContent"))
        assert len(reached) < 20
    assert "Do not ship the new model." in reached
    page.keyboard.press("Enter")
    assert "It leaves out 1,000 rows" in page.inner_text("#accuracy-answer")
    assert page.inner_text("#progress").startswith("0 ")  # that key has labelled nothing
