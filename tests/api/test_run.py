"""`Run`: from a ranking to labels, an estimate and the next round."""

import html
import json
import pickle
import shutil
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from playwright.sync_api import expect
from support import PageClient, classifier, journal_lines, summary, unpack

import distgini
from distgini import InputError

PROBABILITIES, TRUTH = classifier(400)
NAMES = np.array(["a", "b", "<c>", "d"])


def prioritize(rows=PROBABILITIES, **options):
    return distgini.prioritize(
        lambda batch: batch, rows, classes=NAMES, method="adaptive", budget=40, **options
    )


def test_labels_give_an_estimate_at_once_and_feed_the_next_rounds():
    run = prioritize()
    assert run.estimate is None
    for n_labels in (40, 80, 120):
        run.add_labels(dict(zip(run.queue.id, NAMES[TRUTH[run.queue.row]], strict=True)))
        low, high = run.estimate["accuracy_interval"]
        assert low <= np.mean(PROBABILITIES.argmax(1) == TRUTH) <= high
        before, run = run.estimate, prioritize(out=run.path)
        assert (run["rows_labelled"], run["rows_inferred"], len(run.ranking)) == (n_labels, 0, 400 - n_labels)
        assert run["methods"]["adaptive"]["estimate"]["accuracy_interval"] == before["accuracy_interval"]


def test_a_label_does_not_pass_to_another_row_at_the_same_position():
    prioritize(out="run").add_labels([0, 1], ["a", "b"])
    assert prioritize(np.r_[PROBABILITIES[:1], PROBABILITIES[2:]], out="run")["rows_labelled"] == 1


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({0: "a", 400: "a"}, "no row with the id '400'"),
        ({0: "a", 1: "e"}, "'1' has the label"),
        (pd.Series(["a", "b"], [3, 3]), "two different labels"),
        (["a"], "expected a dict"),
    ],
)
def test_wrong_labels_are_refused_and_none_is_stored(labels, message):
    run = prioritize(out="run")
    run.add_labels(pd.DataFrame({"id": ["7"], "label": [2]}))
    with pytest.raises(InputError, match=message):
        run.add_labels(labels)
    assert [(line["id"], line["label"]) for line in journal_lines()] == [("7", "<c>")]


def test_it_is_the_summary_opens_again_and_shows_itself():
    run = prioritize(out="run", truth=TRUTH)
    opened = distgini.open_run("run")
    assert json.loads(json.dumps(run)) == summary() == opened == pickle.loads(pickle.dumps(opened))
    pd.testing.assert_frame_equal(opened.queue, run.queue)
    assert run.methods.apfd[0] == summary()["methods"]["adaptive"]["apfd"]
    assert "&lt;c&gt;" in run._repr_html_() and "<c>" not in run._repr_html_()
    prioritize(out="run")
    with pytest.raises(InputError, match="no longer holds this run"):
        run.add_labels({0: "a"})


def test_the_page_is_served_until_it_is_stopped():
    run = prioritize(out="run")
    with run.label(browser=False) as page:
        assert b"<html" in urllib.request.urlopen(page.url).read()
        run.add_labels({0: "a"})
    assert run.results.id.tolist() == ["0"]
    with pytest.raises(OSError):
        urllib.request.urlopen(page.url)


def test_an_open_page_takes_in_the_labels_that_python_adds():
    run = prioritize(out="run")
    with PageClient(random_share=0) as page:
        first, second = page.call("next", count=2)["rows"]
        waiting = run.next(10).row.tolist()
        run.add_labels(dict.fromkeys({first, *waiting} - {second}, "a"))
        n_added = len(journal_lines())
        assert (page.status["labelled"], page.status["lost"]) == (n_added, [first])
        page.call("labels", labels=[{"row": first, "label": 1}], status=400)
        page.call("labels", labels=[{"row": second, "label": 1}])
        assert not set(page.call("next", count=20)["rows"]) & set(waiting)
        run.add_labels({first: None})
        assert page.status["labelled"] == len(run.results) == n_added


def answer(run, rows):
    run.add_labels(rows.assign(label=NAMES[TRUTH[rows.row]]))


def test_next_moves_on_as_labels_come_and_does_not_run_the_model():
    run = prioritize(out="run")
    rows = distgini.open_run("run").next(6)  # which has no model to run
    pd.testing.assert_frame_equal(run.next(6), rows)
    assert rows.predicted.tolist() == PROBABILITIES[rows.row].argmax(axis=1).tolist()
    assert rows.predicted_name.tolist() == NAMES[rows.predicted].tolist()
    np.testing.assert_allclose(rows.confidence, PROBABILITIES[rows.row].max(axis=1), rtol=1e-5)
    np.testing.assert_allclose(rows[["x0", "x1", "x2", "x3"]], PROBABILITIES[rows.row])

    answer(run, rows[:4])
    assert run.next(2).id.tolist() == rows.id[4:].tolist()
    run.add_labels({rows.id[0]: None})
    assert rows.id[0] in run.next(400).id.tolist()
    answer(run, run.next(400))
    assert run.next().empty
    assert run.estimate["accuracy"] == pytest.approx(np.mean(PROBABILITIES.argmax(axis=1) == TRUTH))
    with pytest.raises(InputError, match="whole number"):
        run.next(-1)


def test_next_learns_which_rows_are_mistakes():
    # The model is wrong on every row that it takes for "d", and on no other. Its confidence does not tell.
    predicted = PROBABILITIES.argmax(axis=1)
    truth = np.where(predicted == 3, 0, predicted)
    run = distgini.prioritize(probabilities=PROBABILITIES, classes=NAMES, random_share=0)
    first = run.next(40)
    run.add_labels(first.id, truth[first.row])
    assert np.mean(run.ranking.predicted[40:60] == 3) < 0.5
    assert np.mean(run.next(20).predicted == 3) > 0.9


def test_the_draws_of_next_count_for_the_estimate_and_the_next_run_even_one_at_a_time():
    options = {"probabilities": PROBABILITIES, "classes": NAMES, "random_share": 0.5, "out": "run"}
    run, n_draws = distgini.prioritize(**options, budget=2), 0
    for _ in range(8):
        row = run.next(1)
        n_draws += int(row.random.sum())
        answer(distgini.open_run("run"), row)
    assert run.estimate["sample"] == n_draws == 4
    assert distgini.prioritize(**options)["estimate"]["sample"] == 4


def unsure_of(rows):
    return np.random.default_rng(0).dirichlet([1, 1], len(rows))


def test_next_has_the_text_the_image_or_the_columns_of_each_row():
    texts = [f"<b>review</b> number {row}" + " and so on" * 20 for row in range(20)]
    rows = distgini.prioritize(unsure_of, texts).next(3)
    assert rows.text.tolist() == [texts[row] for row in rows.row]
    assert html.escape(rows.text[0]) in rows._repr_html_()

    pixels = np.random.default_rng(0).integers(0, 256, (20, 8, 8, 3), np.uint8)
    rows = distgini.prioritize(unsure_of, pixels).next(3)
    assert np.array_equal([np.asarray(image) for image in rows.image], pixels[rows.row])
    assert rows._repr_html_().count("<img") == 3 and "path" not in rows

    frame = pd.DataFrame({"age": range(20), "confidence": np.nan, "city": ["a", "b"] * 10}, range(100, 120))
    plans = pd.DataFrame({"plan": ["free", "pro"] * 10}, frame.index)
    rows = distgini.prioritize(unsure_of, frame, metadata=plans).next(3)
    assert rows.id.tolist() == frame.index[rows.row].astype(str).tolist()
    assert rows[["age", "city", "plan"]].values.tolist() == [
        [row, "ab"[row % 2], plans.plan.iloc[row]] for row in rows.row
    ]
    assert rows.input_confidence.isna().all() and rows.confidence.notna().all()


def test_next_has_the_entries_of_a_sparse_matrixs_rows():
    matrix = scipy.sparse.csr_matrix(np.diag(np.arange(20.0)))
    rows = distgini.prioritize(lambda batch: unsure_of(range(batch.shape[0])), matrix).next(20)
    assert rows.entries.tolist() == [{row: row} if row else {} for row in rows.row]


def test_next_passes_over_a_row_that_has_changed_since_the_run():
    table = pd.DataFrame({"id": list("abcdefgh"), "text": [f"the review number {row}" for row in range(8)]})
    table.to_csv("pool.csv", index=False)
    run = distgini.prioritize(unsure_of, "pool.csv", random_share=0)
    first, *others = run.next(4).id
    table.assign(text=table.text.mask(table.id == first, "another review")).to_csv("pool.csv", index=False)
    assert distgini.open_run(run.path).next(3).id.tolist() == others


def test_the_queue_and_the_ranking_name_the_predicted_class():
    run = prioritize()
    for frame in (run.queue, run.ranking):
        assert frame.predicted_name.tolist() == NAMES[frame.predicted].tolist()


def test_slices_are_a_data_frame_that_follows_the_labels():
    run = prioritize()
    assert run.slices.to_dict("records") == run["slices"]
    run.add_labels(range(400), TRUTH)
    predicted = PROBABILITIES.argmax(axis=1)
    counted = {name: np.mean(TRUTH[predicted == index] != index) for index, name in enumerate(NAMES)}
    assert dict(zip(run.slices.value, run.slices.error_rate, strict=True)) == pytest.approx(counted, abs=1e-6)


def test_it_shows_what_the_labels_since_have_told_even_once_it_is_replaced():
    run = prioritize(out="run")
    assert repr(run) == f"<Run: 400 rows ranked by adaptive, 40 queued, in {run.path}>"
    assert "since the run" not in run._repr_html_() + run.report()._repr_html_()
    run.add_labels(range(400), TRUTH)
    accuracy = f"{np.mean(PROBABILITIES.argmax(axis=1) == TRUTH):.1%}"
    assert f"exactly {accuracy}" in run._repr_html_()
    report = html.unescape(run.report()._repr_html_())
    assert f"<h2>{accuracy}</h2>" in report and report.count(">counted<") == len(NAMES)
    assert "Not known yet" not in report and "<c>" not in report
    prioritize(out="run")
    assert "no longer holds this run" in run._repr_html_()


def test_nothing_shows_the_path_of_the_copy_of_an_object():
    run = prioritize(out="my run", second_opinion=PROBABILITIES[::-1])
    report = Path(run.report().path).read_text()
    assert "`second_opinion` passed from Python" in report
    assert ".distgini-inputs" not in report + run._repr_html_()
    run.add_labels({0: "a"})
    assert run.results.path.tolist() == [""]


def test_quiet_prints_only_warnings(capsys):
    prioritize(quiet=True)
    assert capsys.readouterr() == ("", "")
    run = distgini.prioritize(probabilities=PROBABILITIES, second_opinion=PROBABILITIES[::-1], quiet=True)
    [warning] = run["warnings"]
    assert capsys.readouterr() == ("", f"Warning: {warning}\n")
    prioritize()
    assert "Ranked 400 rows" in capsys.readouterr().err


def test_the_next_rounds_page_takes_the_place_of_the_last():
    first = prioritize(out="run").label(browser=False)
    with prioritize(out="run").label(browser=False) as second:
        assert b"<html" in urllib.request.urlopen(second.url).read()
        assert "iframe" in second._repr_html_() and "iframe" not in first._repr_html_()


def test_a_label_may_be_the_title_of_a_column_of_the_saved_outputs():
    pd.DataFrame(PROBABILITIES, columns=["p_a", "p_b", "p_c", "p_d"]).to_csv("p.csv", index=False)
    run = distgini.prioritize(probabilities="p.csv", out="run")
    run.add_labels({run.queue.id[0]: "p_c"})
    assert run.results.label.tolist() == [run["classes"][2]] != ["p_c"]


def test_next_finds_the_rows_of_a_moved_folder_and_does_without_a_pool_that_is_gone(capsys):
    texts = [f"the review number {row}" for row in range(20)]
    rows = distgini.prioritize(unsure_of, texts, out="run").next(3)
    Path("run").rename("moved")
    pd.testing.assert_frame_equal(distgini.open_run("moved").next(3), rows)
    shutil.rmtree("moved/.distgini-inputs")
    assert distgini.open_run("moved").next(3).id.tolist() == rows.id.tolist()
    assert "without their content" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("archive", ["format-1", "format-1-journal", "format-1-monitoring"])
def test_a_notebook_shows_the_runs_of_earlier_releases(archive):
    unpack(f"{archive}.tar.gz")
    run = distgini.open_run("nights")
    assert "rows ranked" in run._repr_html_()
    rows = run.next(2)
    assert len(rows) == 2 and set(rows.id) <= set(run.ranking.id)
    assert run.slices.rows[run.slices.column == "predicted"].sum() >= len(run.ranking)
    assert "&lt;h1&gt;" in run.report()._repr_html_()


@pytest.mark.slow
def test_the_report_and_the_page_work_in_the_frames_of_a_notebook(page):
    run = prioritize(out="run")
    with run.label(browser=False) as served:
        Path("notebook.html").write_text(run.report()._repr_html_() + served._repr_html_())
        page.set_viewport_size({"width": 1000, "height": 1600})
        page.goto(Path("notebook.html").absolute().as_uri())
        report, labelling = (page.frame_locator("iframe").nth(index) for index in (0, 1))
        report.get_by_role("link", name="Methods").click()
        expect(report.locator("#methods h2")).to_be_in_viewport(timeout=30_000)

        first = run.next(1).id[0]
        labelling.locator(".card.current").wait_for()
        page.wait_for_timeout(600)  # the page drops a click that comes with the card
        labelling.locator(".card.current button[data-class]").first.click()
        expect(labelling.locator("#labelled")).to_have_text("1", timeout=30_000)
        assert [line["id"] for line in journal_lines()] == [first] != run.next(1).id.tolist()
    assert "iframe" not in served._repr_html_()


def test_rank_without_a_method_means_deepgini():
    pd.testing.assert_frame_equal(distgini.rank(PROBABILITIES), distgini.rank("deepgini", PROBABILITIES))
