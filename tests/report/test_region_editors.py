"""The Python side of the editors for boxes and spans, and that the page's matching agrees with Python's."""

import io
import json
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image

from distgini.core import ragged
from distgini.data import images
from distgini.data.previews import Preview
from distgini.report import cards, region_groups
from distgini.report.editors import editor_for
from distgini.report.region_drawing import side_by_side
from distgini.report.scripts import inline_script
from distgini.tasks.classes import Classes
from distgini.tasks.detection import Detection
from distgini.tasks.entities import Entities

CLASSES = Classes(2, ("dog", "<b>cat</b>"))
TAGS = ("O", "B-dog", "I-dog", "B-<b>cat</b>")

needs_node = pytest.mark.skipif(shutil.which("node") is None, reason="Node is not on the PATH")


def in_node(expression, cases):
    """Return the value of an expression in `one` and `other`, for each pair of labels."""
    script = inline_script("report/page/editors/region_labels.js") + (
        'const { findErrors, hasLapsed } = modules["report/page/editors/region_labels.js"];'
        f"console.log(JSON.stringify({json.dumps(cases)}.map(([one, other]) => {expression})));"
    )
    command = ["node", "--input-type=module"]
    return json.loads(
        subprocess.run(command, input=script, capture_output=True, text=True, check=True).stdout
    )


def random_regions(random, task, has_flags):
    """Return few regions on a coarse grid, so that many overlaps tie or lie right at the threshold."""
    regions = []
    for _ in range(random.integers(5)):
        if isinstance(task, Detection):
            corner = random.integers(0, 2, 2)
            place = np.r_[corner, corner + random.choice([0, 2, 2, 3, 3, 4, 4], 2)] * 1.1
        else:
            place = np.cumsum(random.integers(1, 3, 2))
        flag = random.choice(["crowd", "difficult", *[""] * 8]) if has_flags else ""
        region = {"class": CLASSES.titles[int(random.random() < 0.2)], task.form.noun: place.tolist()}
        regions.append(region | ({flag: True} if flag else {}))
    return regions


def label_of(task, value):
    return task.parse_label(json.dumps(value))


@needs_node
@pytest.mark.parametrize(
    "task",
    [Detection(CLASSES), Detection(CLASSES, iou=0.25), Entities(CLASSES, tags=TAGS)],
    ids=lambda task: task.iou,
)
def test_the_page_counts_as_many_errors_as_python(task):
    random, editor = np.random.default_rng(0), editor_for(task)
    values = [random_regions(random, task, has_flags) for _ in range(1000) for has_flags in (False, True)]
    pairs = task.parse_labels(ragged.from_rows(values), str).reshape(-1, 2)
    pairs[::10, 1] = pairs[::10, 0]
    keys, labels = pairs.T
    predictions = task.predictions({"predicted": keys, "confidence": keys, "predicted_group": keys})
    expected = task.compare(predictions, labels).loss
    cases = [[json.loads(editor.to_page(label)) for label in pair] for pair in pairs.tolist()]
    assert (
        in_node(f"Object.values(findErrors(one, other, {task.iou})).flat().length", cases)
        == expected.tolist()
    )
    assert 100 < np.count_nonzero(expected) < 900


@needs_node
def test_a_verdict_lapses_in_the_page_when_it_does_in_python():
    task, random, cases, expected = Detection(CLASSES), np.random.default_rng(0), [], []
    for _ in range(200):
        judged = random_regions(random, task, False)
        shifted = [
            one | {"box": (one["box"] + random.choice([0, 0.05, 0.05, 0.2])).tolist()} for one in judged
        ]
        predicted = random.permutation(shifted).tolist()[random.random() < 0.1 :]
        verdict = {"verdict": "right", "predicted": judged}
        cases.append([json.dumps(verdict), predicted])
        key, label = np.array([[label_of(task, predicted)], [label_of(task, verdict)]])
        expected.append(bool(task.verdicts_on(key, label)[0] < 0))
    assert in_node("hasLapsed(one, other)", cases) == expected
    assert 40 < sum(expected) < 160


def test_a_box_is_drawn_where_it_is_on_a_photo_that_is_turned_and_scaled_down():
    exif, content = Image.Exif(), io.BytesIO()
    exif[0x0112] = 6  # the orientation of a camera that was held upright
    Image.new("RGB", (1600, 800)).save(content, "jpeg", exif=exif)
    picture, size = images.picture(content.getvalue(), 200)
    assert size == (800, 1600)
    task = Detection(CLASSES)
    key = label_of(task, [{"class": "dog", "box": [160, 800, 640, 1440]}])
    drawn = editor_for(task).illustrated(Preview(picture, size=size), key)
    rows, columns = np.nonzero(np.asarray(Image.open(io.BytesIO(drawn.picture[1])))[..., 0] > 128)
    assert (columns.min(), rows.min(), columns.max(), rows.max()) == (20, 100, 80, 180)


def test_spans_are_marked_in_examples_and_the_text_stays_text():
    task, preview = Entities(CLASSES, tags=TAGS), Preview(texts=("🐕 <i>Rex</i> barks",))
    before, now = (
        editor_for(task).illustrated(preview, label_of(task, [{"class": name, "span": span}]))
        for name, span in (("dog", [5, 8]), ("<b>cat</b>", [0, 1]))
    )
    html = cards.templates().get_template("parts.html").module.preview(side_by_side(before, now))
    assert '🐕 &lt;i&gt;<mark data-type="dog">Rex</mark>&lt;/i&gt; barks' in html
    assert '<mark data-type="&lt;b&gt;cat&lt;/b&gt;">🐕</mark> &lt;i&gt;Rex' in html


def test_a_label_of_boxes_is_as_likely_as_the_decision_that_it_contradicts_most():
    task = Detection(CLASSES)
    boxes = np.array([[50, 0, 60, 10, 0.3, 0], [0, 0, 10, 10, 0.6, 0], [20, 0, 30, 10, 0.9, 0]], np.float32)
    faint, unsure, sure = ({"class": "dog", "box": box[:4].tolist()} for box in boxes)
    unseen = faint | {"class": "<b>cat</b>"}
    wrong = {"verdict": "wrong", "predicted": [sure, unsure]}
    labels = [[sure], [unsure], [sure, unsure, faint], [sure, unsure, unseen], wrong]
    outputs = ragged.from_rows([boxes] * len(labels))
    support = editor_for(task).support(outputs, False, np.array([label_of(task, one) for one in labels]))
    assert support == pytest.approx([0.4, 0.1, 0.3, 0.01, 1 - 0.7 * 0.6 * 0.9], abs=1e-6)


def test_a_label_of_spans_is_as_likely_as_the_word_that_it_contradicts_most():
    task = Entities(CLASSES, tags=TAGS)
    words = np.array([[0, 3, 0.1, 0.6, 0.1, 0.2], [4, 7, 0.95, 0.02, 0.02, 0.01]], np.float32)
    labels = [[], [{"class": "<b>cat</b>", "span": [0, 3]}], [{"class": "dog", "span": [0, 7]}]]
    outputs = ragged.from_rows([words] * len(labels))
    support = editor_for(task).support(outputs, False, np.array([label_of(task, one) for one in labels]))
    assert support == pytest.approx([0.1, 0.2, 0.04])


def test_a_group_is_titled_by_the_errors_that_most_of_its_rows_have():
    task = Detection(CLASSES)
    dog, cat = {"class": "dog", "box": [0, 0, 9, 9]}, {"class": "<b>cat</b>", "box": [20, 0, 29, 9]}
    rows = [
        ([], [dog, dog]),
        ([cat], [dog]),
        ([cat], [dog]),
        ([dog], {"verdict": "wrong", "predicted": [dog]}),
    ]
    keys, labels = np.array([[label_of(task, value) for value in row] for row in rows]).T
    assert region_groups.title(task, keys, labels) == "Missed dog in 3 rows, false <b>cat</b> in 2 rows"
    assert region_groups.title(task, keys[3:], labels[3:]) == "Rows that were called wrong"
