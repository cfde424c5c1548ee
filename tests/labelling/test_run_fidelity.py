"""The page keeps to its run: the run's queue, and the content that each id named."""

import base64
import io
import os
import re

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import PageClient, classifier, eventually, label, save_onnx, softmax

from distgini.core import patching
from distgini.labelling import tabs
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.storage.location import Location

P, TRUTH = classifier(1500)
SAVED = ("prioritize", "--probabilities", "p.npy", "--out", "run")


def label_in_steps(page, truth, count):
    """Label ten rows at a time, and let the server refit after each ten."""
    rows = []
    while len(rows) < count:
        rows += label(page, truth, 10)
        eventually(
            lambda: (page.status["estimate"] or {}).get("mistakes_found") == page.status["mistakes"], "a fit"
        )
    return rows


@pytest.mark.parametrize("method", ["badge", "diverse", "disagreement"])
def test_it_hands_out_the_queue_of_a_method_that_does_not_hunt_mistakes(cli, method):
    rng = np.random.default_rng(1)
    np.save("p.npy", P)
    np.save("h.npy", rng.normal(size=(1500, 8)))
    np.save("old.npy", softmax(2 * np.eye(4)[TRUTH] + rng.normal(size=P.shape)))
    cli(*SAVED, "--embeddings", "h.npy", "--second-opinion", "old.npy", "--method", method)
    with PageClient() as page:
        rows = label_in_steps(page, TRUTH, 60)
    drawn = rows[9::10]
    queue = [row for row in pd.read_parquet("run/queue.parquet").row if row not in drawn]
    assert [row for row in rows if row not in drawn] == queue[:54]


def test_it_leaves_out_near_duplicates_also_beyond_the_queue(cli):
    np.save("p.npy", np.repeat(P[:150], 10, axis=0))
    np.save("h.npy", np.repeat(np.random.default_rng(1).normal(size=(150, 30)), 10, axis=0))
    cli(*SAVED, "--embeddings", "h.npy", "--thin", "--budget", 20)
    with PageClient() as page:
        rows = label_in_steps(page, np.repeat(TRUTH[:150], 10), 60)
    chosen = [row for row in rows if row not in rows[9::10]]  # random rows are never thinned
    assert len({row // 10 for row in chosen}) == len(chosen)
    assert set(chosen[:18]) <= set(pd.read_parquet("run/queue.parquet").row)


def replace_pool(greys, ids=None):
    pixels = np.zeros((len(greys), 8, 8), np.uint8) + np.uint8(greys)[:, None, None]
    np.savez("new.npz", x=pixels, **({} if ids is None else {"id": [f"r{number}" for number in ids]}))
    os.replace("new.npz", "pool.npz")


def greys_by_id(cards):
    pairs = re.findall(r'base64,([^"]+)".*?title="\D*(\d+)"', cards, re.DOTALL)
    return {
        int(number): np.asarray(Image.open(io.BytesIO(base64.b64decode(png)))).max() for png, number in pairs
    }


def test_beside_saved_outputs_a_replaced_file_is_matched_again_by_id_or_refused(cli):
    pd.DataFrame(P[:200], columns=list("abcd")).assign(id=[f"r{row}" for row in range(200)]).to_csv(
        "p.csv", index=False
    )
    cli("prioritize", "--probabilities", "p.csv", "--out", "run")
    replace_pool(range(200), range(200))
    with PageClient(inputs="pool.npz") as page:
        numbers = [*range(200, 250), *range(200)]
        replace_pool(numbers, numbers)
        shown = greys_by_id(page.call("next", count=100)["cards"])
    assert len(shown) == 100
    assert all(number == grey for number, grey in shown.items())
    replace_pool(range(200))
    with PageClient(inputs="pool.npz") as page:
        replace_pool(range(1, 201))
        assert "Rank it again" in page.call("next", count=100, status=400)["error"]


@pytest.mark.usefixtures("ray_running")
def test_a_row_that_changed_since_the_model_saw_it_is_neither_shown_nor_exported(cli):
    save_onnx("m.onnx", "g (float[N,8,8] x) => (float[N,64] p) { f = Flatten(x)\n p = Softmax(f) }")
    replace_pool(range(200))
    cli("prioritize", "--model", "m.onnx", "--inputs", "pool.npz", "--out", "run", "--budget", 200)
    with PageClient() as page:
        replace_pool([grey + grey % 2 for grey in range(200)])
        cards = "".join(page.call("next", count=100, large=False)["cards"] for _ in range(2))
        assert greys_by_id(cards) == {number: number for number in range(0, 200, 2)}
        assert page.status["changed"] == 100
    assert "100 rows of the queue have changed" in cli("export", "--run", "run", "--out", "batch")


def test_a_card_shows_the_text_and_not_the_numbers_beside_it(cli):
    ids = list("abcde")
    pd.DataFrame(P[:5], columns=list("wxyz")).assign(id=ids).to_csv("p.csv", index=False)
    cli("prioritize", "--probabilities", "p.csv", "--out", "run")
    for column, text, is_shown in (("review", "a dull film", True), ("colour", "red", False)):
        pd.DataFrame({"id": ids, column: text, "stars": 2, "year": 2020}).to_csv("x.csv", index=False)
        with PageClient(inputs="x.csv") as page:
            card = page.call("next")["cards"]
        assert (f">{text}<" in card, "2020" in card) == (is_shown, not is_shown)


def test_tabs_get_rows_back_and_cannot_label_what_they_were_not_given(cli):
    np.save("p.npy", P[:6])
    cli(*SAVED)
    with PageClient() as page:
        skipped, held, labelled = page.call("next", count=3)["rows"]
        page.call("labels", labels=[{"row": skipped, "skip": True}, {"row": labelled, "label": 3}])
        page.call("labels", status=400, labels=[{"row": held, "label": 4}])
        page.call("labels", "two", status=400, labels=[{"row": skipped, "label": 0}])
        assert skipped not in page.call("next", count=9)["rows"]
        assert page.call("next", "two", count=9)["rows"] == [skipped]
        page.call("release")
        assert set(page.call("next", "two", count=9)["rows"]) == set(range(6)) - {skipped, labelled}
        assert held in page.status["lost"]
        assert "Somebody else" in page.call("labels", status=400, labels=[{"row": held, "label": 0}])["error"]


def test_a_row_that_nobody_can_tell_is_not_handed_out_again(cli):
    np.save("p.npy", classifier(5)[0])
    cli("prioritize", "--probabilities", "p.npy", "--out", "run")
    with PageClient() as page:
        [row] = page.call("next")["rows"]
        page.call("labels", labels=[{"row": row, "unsure": True}])
        page.call("release")
        assert row not in page.call("next", count=5)["rows"]
        page.call("release")
        with patching.attributes(tabs, _LEASE_SECONDS=-1):
            assert row not in page.call("next", "two", count=5)["rows"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["deepgini", "adaptive"])
def test_the_next_queue_has_the_skipped_rows_and_not_those_that_nobody_can_tell(cli, method):
    np.save("p.npy", P[:300])
    cli(*SAVED, "--method", method, "--budget", 50)
    with PageClient(random_share=0) as page:
        rows = page.call("next", count=10)["rows"]
        changes = [{"row": row, "unsure" if place < 5 else "skip": True} for place, row in enumerate(rows)]
        page.call("labels", labels=changes)
    cli(*SAVED, "--method", method, "--budget", 50)
    queue = set(pd.read_parquet("run/queue.parquet").row)
    assert (len(queue), queue & set(rows)) == (50, set(rows[5:]))


def test_a_skipped_row_returns_after_a_while_or_when_nothing_else_is_left(cli):
    np.save("p.npy", P[:50])
    cli(*SAVED)
    with PageClient(random_share=0) as page:
        [skipped] = page.call("next")["rows"]
        for n_others in (20, 29):  # the second time it would wait for 40, but the pool ends
            page.call("labels", labels=[{"row": skipped, "skip": True}])
            assert skipped not in label(page, TRUTH, n_others - 1) + label(page, TRUTH, 1)
            assert page.call("next")["rows"] == [skipped]


def test_a_tab_keeps_its_rows_only_while_somebody_uses_it(cli):
    np.save("p.npy", P[:100])
    cli(*SAVED)
    with PageClient(random_share=1) as page:
        used, idle = (page.call("next", tab, count=2)["rows"] for tab in ("used", "idle"))
        label(page, TRUTH, 60)
        page.call("status", "used")
        page.call("status", "idle", idle=True)
        assert set(label(page, TRUTH, 100)) & {*used, *idle} == set(idle)
        assert sorted(page.call("status", "idle")["status"]["lost"]) == sorted(idle)
        page.call("labels", "idle", status=400, labels=[{"row": idle[0], "label": 0}])


def test_a_card_has_all_of_a_long_text(cli):
    text = "word " * 2000 + "the end"
    pd.DataFrame(P[:2], columns=list("wxyz")).assign(id=["a", "b"]).to_csv("p.csv", index=False)
    pd.DataFrame({"id": ["a", "b"], "text": text}).to_csv("x.csv", index=False)
    cli("prioritize", "--probabilities", "p.csv", "--out", "run")
    with PageClient(inputs="x.csv") as page:
        assert text in page.call("next")["cards"]


def test_outputs_that_are_rewritten_while_it_serves_are_not_shown_as_the_runs(cli):
    probabilities = classifier(5)[0]
    np.save("p.npy", probabilities)
    cli("prioritize", "--probabilities", "p.npy", "--out", "run")
    rows = RankedRows(Run.open(Location.parse("run")))
    assert rows.choices(0)[0][0] == probabilities[0].argmax()
    np.save("p.npy", np.roll(probabilities, 1, axis=1))
    assert rows.choices(0)[0][0] == probabilities[0].argmax()
