"""Labelling in report.html, in real Chromium."""

import json
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from labeller import Labeller
from playwright.sync_api import expect
from support import classifier, labels_in_use, ranking, save_onnx, softmax

from distgini.storage.shards import fingerprint

pytestmark = pytest.mark.slow

CLASSES = ["<b>cat</b>", '</script><img src=x onerror="window.ran=1">', "=dog & 'co'", "rabbit"]
IDS = ["<script>window.ran=1</script>", '=HYPERLINK("x")', '../../a b/é,"{{ 7*7 }}', "007"]
RUN = ("prioritize", "--probabilities", "p.parquet", "--classes", ",".join(CLASSES), "--out", "run")
REPORT = "run/report.html"


def save_outputs(p):
    ids = [f"r{row}" for row in range(len(p))]
    pd.DataFrame({"id": ids, "p": list(p)}).to_parquet("p.parquet")


def open_at_the_queue(page):
    user = Labeller.first(page, REPORT)
    user.go_to_the_queue()
    return user


def open_again(user):
    user.reload()
    user.go_to_the_queue()


def test_keys_label_only_a_card_in_view_and_users_text_stays_text(page, cli):
    p = [[0.4, 0.3, 0.3, 0], [0.2, 0.5, 0.3, 0], [0.1, 0.3, 0.6, 0], [0.7, 0.2, 0.1, 0]]
    pd.DataFrame({"id": IDS, "p": p}).to_parquet("p.parquet")
    cli(*RUN)
    page.set_viewport_size({"width": 1000, "height": 400})
    user = Labeller.first(page, REPORT)
    assert page.locator(".card bdi").all_text_contents() == IDS
    assert page.locator("#not-started").count() == 0
    without_script = page.context.browser.new_page(java_script_enabled=False)
    without_script.goto(page.url)
    expect(without_script.locator("#not-started")).to_be_visible()
    without_script.close()
    user.press("Enter", "1", "r")
    user.type("rats")
    assert page.inner_text("#progress") == "0 of 4 labelled, 0 wrong"

    user.go_to_the_queue()
    user.press("1", "Enter")
    open_again(user)
    assert page.inner_text("#progress") == "2 of 4 labelled, 1 wrong"
    user.type("=dog")
    user.press("Enter", "r", "Backspace")
    with page.expect_download() as download:
        user.press("s")
    download.value.save_as("labels.csv")
    assert page.evaluate("window.ran") is None
    assert pd.read_csv("labels.csv").label.tolist() == [CLASSES[1], CLASSES[1], f"'{CLASSES[2]}"]
    cli(*RUN, "--labels", "labels.csv")
    assert ranking().id.tolist() == ["007"]


def test_every_round_is_saved_but_not_for_other_rows_with_the_same_ids(page, cli):
    p, _ = classifier(300)
    save_outputs(p)
    cli(*RUN, "--budget", 5)
    user = open_at_the_queue(page)
    user.press("3", "3")
    first_round = user.save_csv()

    save_outputs(softmax(np.log(p) + np.random.default_rng(1).normal(size=p.shape)))  # by a new model
    cli(*RUN, "--budget", 5, "--labels", "labels.csv")
    open_again(user)
    expect(page.locator("#progress")).to_contain_text("2 labels of earlier rounds")
    expect(page.locator("#guess")).to_contain_text("so they are used")
    row_id = user.current_id
    user.press("0")
    both_rounds = user.save_csv()
    assert both_rounds == first_round | {row_id: CLASSES[0]}

    save_outputs(classifier(300, seed=1)[0])
    cli(*RUN, "--budget", 300)
    open_again(user)
    assert user.save_csv() == {}
    expect(page.locator("#guess")).to_contain_text("so they are not used")
    page.click("text=These are the same rows")
    expect(page.locator("#progress")).to_contain_text("3 of 300 labelled")


@pytest.mark.usefixtures("ray_running")
def test_a_label_stays_with_its_content_when_the_pool_changes(page, cli):
    save_onnx("m.onnx")
    x = np.random.default_rng(0).normal(size=(4, 3)).astype(np.float32)
    ids = list("abcd")
    np.savez("x.npz", x=x, id=ids)
    run = ("prioritize", "--model", "m.onnx", "--inputs", "x.npz", "--out", "run")
    cli(*run)
    user = open_at_the_queue(page)
    user.press("1", "1", "1", "1")
    x[0] += 1
    np.savez("x.npz", x=x, id=ids)
    np.savez("more.npz", x=x[:1] * 2, id=["e"])
    cli(*run, "--inputs", "more.npz")
    open_again(user)
    assert user.save_csv() == dict.fromkeys("bcd", "1")
    cli(*run, "--labels", "labels.csv")
    assert labels_in_use() == {1: 1, 2: 1, 3: 1}


def test_a_release_s_labels_are_kept_and_trouble_with_the_storage_is_shown(page, cli):
    save_outputs(classifier(20)[0])
    cli(*RUN)
    item = f"distgini:{fingerprint([str(Path('p.parquet').absolute())], CLASSES)}"
    user = Labeller.first(page, REPORT)
    store = "([name, text]) => localStorage.setItem(name, text)"
    page.evaluate(store, [item, json.dumps([["r3", 3], ["gone", 0]])])
    user.reload()
    assert user.save_csv() == {"r3": "rabbit", "gone": CLASSES[0]}

    damaged = '[["r3",3],["r4'
    page.evaluate(store, [item, damaged])
    open_again(user)
    expect(page.locator("#problem")).to_contain_text("damaged")
    user.press("0")
    assert page.evaluate("name => localStorage.getItem(name)", f"{item}:damaged") == damaged

    page.evaluate("() => { Storage.prototype.setItem = () => { throw new Error('It is full.'); }; }")
    user.press("0")
    expect(page.locator("#problem")).to_contain_text("does not keep the labels")
    assert len(user.save_csv()) == 3


def test_random_keys_clicks_and_reloads_in_two_tabs_save_what_was_meant(page, cli):
    pd.DataFrame(classifier(6)[0], columns=["ant", "rabbit", "urchin", "seal"]).to_csv("p.csv", index=False)
    cli("prioritize", "--probabilities", "p.csv", "--out", "run")
    names = ["ant", "rabbit", "urchin", "seal"]
    tabs = [open_at_the_queue(page)]
    tabs.append(tabs[0].new_tab())
    tabs[1].go_to_the_queue()
    chance, meant = random.Random(0), {}

    for _ in range(40):
        user, name = chance.choice(tabs), chance.choice(names)
        row_id, prediction = user.current_id, user.prediction
        gesture = chance.choice(["digit", "held", "word", "half a word", "click", "clear", "move", "reload"])
        if gesture == "digit":
            user.press(str(names.index(name)))
            meant[row_id] = name
        elif gesture == "held":
            for _ in range(3):
                user.think()
                user.page.keyboard.down("Enter")
            user.page.keyboard.up("Enter")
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
        elif gesture == "clear":
            user.press("Backspace")
            meant.pop(row_id, None)
        elif gesture == "move":
            user.press(chance.choice(["ArrowLeft", "ArrowRight"]), "ArrowLeft")
        else:
            open_again(user)
        for tab in tabs:
            shown = [meant.get(one, "") for one in tab.page.locator(".card bdi").all_text_contents()]
            expect(tab.page.locator(".card .label")).to_have_text(shown)
    assert len(meant) > 2
    assert tabs[0].save_csv() == tabs[1].save_csv() == meant
