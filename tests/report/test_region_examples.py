"""What the report shows of rows with boxes or spans, in its queue and as examples."""

import re
from pathlib import Path

import entity_pool
from regions_to_label import TEXTS, write_texts
from support import latest

from distgini.data.previews import Mark, Preview
from distgini.findings.drift_alarm import ROWS_FILE
from distgini.report import drift_examples, queue_cards


def test_a_row_that_a_new_model_changed_is_shown_with_the_spans_of_both(cli):
    pool = entity_pool.write_pool(Path("pool"))
    for predictions in (pool.good, pool.worse):
        cli("nightly", *pool.options(predictions), "--out", "nights")
    page = (latest() / "report.html").read_text()
    changed = re.search('<section id="model">.*?</section>', page, re.DOTALL)[0]
    pairs = re.findall('class="text marked"[^>]*><p dir="auto">(.*?)</p><p dir="auto">(.*?)</p>', changed)
    assert len(pairs) > 3
    for before, now in pairs:
        assert before != now
        assert re.sub("<.*?>", "", before) == re.sub("<.*?>", "", now)


def test_the_rows_of_a_drift_keep_their_marks_for_later_nights():
    previews = [
        Preview(texts=("in Oslo",), marks=((Mark(3, 7, "LOC"),),)),
        Preview(("png", b"1"), has_boxes=True),
    ]
    Path(ROWS_FILE).write_text("id,predicted,confidence\na,1 LOC,0.5\nb,1 dog,0.5\n")
    drift_examples.write(Path(), ["a", "b"], previews)
    assert [example.preview for example in drift_examples.read(Path())] == previews


def test_the_queue_leaves_out_the_texts_that_would_make_the_report_too_large(cli, monkeypatch):
    monkeypatch.setattr(queue_cards, "_MOST_CHARACTERS", sum(map(len, TEXTS)) - 1)
    cli("prioritize", *write_texts(), "--out", "run")
    page = Path("run/report.html").read_text()
    assert page.count('<li class="card') == 3
    assert "These are the first 3 rows. All 4 are in queue.csv." in page
