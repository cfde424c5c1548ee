"""A detector's errors: counted as pycocotools counts them, or estimated from the draws."""

import numpy as np
import pytest
from region_oracles import counts_by_pycocotools, random_detections
from simulated_detectors import Rows, Scene, as_verdicts, new_task, poisson_scene
from simulation import assert_is_rare, draw, evidence_after, labels_of, least_sure, see_pool

from distgini.core import ragged
from distgini.core.types import UNKNOWN, InMemory
from distgini.execution.local import LocalRunner
from distgini.findings import region_gate
from distgini.findings.class_errors import error_figures
from distgini.findings.region_errors import RegionFindings
from distgini.inference.columns import Part
from distgini.runs.mistakes import group_mistakes
from distgini.tasks.classes import Classes
from distgini.tasks.entities import Entities

MEASURES = ("precision", "recall")
TASK = new_task()
SCENE = poisson_scene(1200, 3)
ROWS, TRUTH = Rows(TASK, SCENE.detect()), SCENE.labels(TASK)


def estimate(labels, evidence, rows=ROWS, window=None):
    return RegionFindings(rows, labels, evidence).estimate(window)


TRUE = estimate(TRUTH, None)


def holds(figures, true=TRUE):
    intervals = [figures[f"{measure}_interval"] for measure in MEASURES]
    return [
        low - 1e-9 <= true[name] <= high + 1e-9 for name, (low, high) in zip(MEASURES, intervals, strict=True)
    ]


def sampled(n_draws, seed=0, rows=ROWS, truth=TRUTH):
    evidence = evidence_after(None, see_pool(rows.predictions, seed, task=TASK))
    drawn = draw(evidence, labels_of(truth), n_draws)
    return evidence, drawn, labels_of(truth, drawn)


@pytest.mark.parametrize("seed", range(2))
def test_with_a_truth_the_counts_of_each_class_are_those_of_pycocotools(seed):
    truth, results = random_detections(seed)
    outputs, labels = [[] for _ in truth["images"]], [[] for _ in truth["images"]]
    for entry in results:
        left, top, width, height = entry["bbox"]
        outputs[entry["image_id"] - 1].append(
            [left, top, left + width, top + height, entry["score"], entry["category_id"] - 1]
        )
    for entry in truth["annotations"]:
        left, top, width, height = entry["bbox"]
        box = {
            "class": TASK.classes.titles[entry["category_id"] - 1],
            "box": [left, top, left + width, top + height],
        }
        labels[entry["image_id"] - 1].append(box | {"crowd": entry["iscrowd"]})
    rows = Rows(TASK, ragged.from_rows([np.array(boxes, np.float32).reshape(-1, 6) for boxes in outputs]))
    figures = error_figures(rows, TASK.parse_labels(ragged.from_rows(labels), str), None)

    for entry in figures["class_errors"]:
        number = TASK.classes.titles.index(entry["name"]) + 1
        of_class = truth | {
            "annotations": [one for one in truth["annotations"] if one["category_id"] == number]
        }
        by_image = counts_by_pycocotools(of_class, [one for one in results if one["category_id"] == number])
        right, false, missed = np.sum(list(by_image.values()), axis=0)
        assert (entry["right"], entry["false"], entry["missed"]) == (right, false, missed)
        assert (entry["precision"], entry["recall"]) == pytest.approx(
            (right / (right + false), right / (right + missed))
        )
    regions = figures["regions"]
    assert regions["basis"] == "counted" and regions["wrong_class"] and regions["badly_placed"]
    for kind in ("right", "false", "missed", "wrong_class", "badly_placed"):
        for entries in (figures["class_errors"], regions["sizes"]):
            assert sum(entry[kind] for entry in entries) == regions[kind]


def test_a_box_counts_for_its_size():
    corners = np.array([[0, 0, 31, 33], [200, 0, 232, 32], [400, 0, 496, 96], [600, 0, 700, 100]], float)
    outputs = np.array(
        [[0, 0, 31, 33, 0.9, 0], [200, 0, 232, 32, 0.9, 1], [400, 0, 420, 96, 0.9, 0]], np.float32
    )
    labels = Scene(corners, np.zeros(4, int), np.array([4])).labels(TASK)
    sizes = error_figures(Rows(TASK, ragged.from_rows([outputs])), labels, None)["regions"]["sizes"]
    kinds = ("right", "false", "missed", "wrong_class", "badly_placed")
    assert [[size[kind] for kind in kinds] for size in sizes] == [
        [1, 0, 0, 0, 0],
        [0, 2, 1, 1, 1],
        [0, 0, 2, 0, 0],
    ]


@pytest.mark.slow
def test_a_taggers_precision_and_recall_are_those_of_seqeval():
    from seqeval.metrics import precision_score, recall_score

    tags, random = np.array(["O", "B-PER", "I-PER", "B-LOC", "I-LOC"]), np.random.default_rng(0)
    task = Entities(Classes(2, ("PER", "LOC")), tags=tags.tolist())
    true = random.integers(5, size=(80, 12))
    said = np.where(random.random(true.shape) < 0.2, random.integers(5, size=true.shape), true)

    def as_outputs(indexes):
        starts = 5 * np.arange(12)
        return ragged.from_rows(
            [np.c_[starts, starts + 4, np.eye(5)[text]].astype(np.float32) for text in indexes]
        )

    figures = estimate(task.predict(as_outputs(true), False).key, None, Rows(task, as_outputs(said)))
    lists = tags[true].tolist(), tags[said].tolist()
    assert (figures["precision"], figures["recall"]) == pytest.approx(
        (precision_score(*lists), recall_score(*lists))
    )


def test_hard_rows_give_counts_but_do_not_move_the_rates():
    evidence, drawn, labels = sampled(100)
    hard = np.setdiff1d(least_sure(ROWS.predictions, 200), draw(evidence, labels, 5))
    assert estimate(labels_of(TRUTH, np.setdiff1d(hard, drawn)), None)["basis"] is None
    without, with_hard = (
        error_figures(ROWS, known, evidence)["regions"] for known in (labels, labels_of(TRUTH, drawn, hard))
    )
    assert with_hard["missed"] > 2 * without["missed"]
    assert [with_hard[name] for name in MEASURES] == [without[name] for name in MEASURES]


def test_the_verdict_right_counts_as_its_boxes():
    evidence, _, labels = sampled(100)
    assert estimate(as_verdicts(TASK, ROWS.predictions, labels), evidence) == estimate(labels, evidence)


def test_a_bare_wrong_only_bounds_the_precision_and_withholds_the_recall():
    evidence, _, labels = sampled(100)
    wrong = np.flatnonzero(ROWS.outcomes(labels).is_mistake)
    verdicts = as_verdicts(TASK, ROWS.predictions, labels, correct_the_wrong=False)
    figures = estimate(verdicts, evidence)
    assert figures["precision"] is figures["recall"] is figures["recall_interval"] is None
    assert figures["precision_interval"][0] < TRUE["precision"] < figures["precision_interval"][1]
    assert figures["rows_to_correct"] == len(wrong) and figures["ids_to_correct"] == list(
        map(str, wrong[:20])
    )
    assert f"Correct the boxes of {len(wrong)} rows" in figures["withheld"]

    # One is enough to hide any number of objects, unless it is no draw.
    labels[wrong[0]] = verdicts[wrong[0]]
    assert estimate(labels, evidence)["recall_interval"] is None
    labels[wrong[0]], undrawn = TRUTH[wrong[0]], int(np.flatnonzero(labels == UNKNOWN)[0])
    labels[undrawn] = TASK.verdict(int(ROWS.predictions.key[undrawn]), is_right=False)
    assert estimate(labels, evidence)["recall"]


def test_skipping_the_worst_draws_does_not_flatter():
    evidence, drawn, labels = sampled(200)
    by_all = estimate(labels, evidence)
    worst_first = drawn[:-1][np.argsort(-ROWS.outcomes(labels).loss[drawn[:-1]])]
    labels[worst_first[:8]] = UNKNOWN
    figures = estimate(labels, evidence)
    assert figures["rows_skipped"] == 8
    for name in MEASURES:
        assert figures[f"{name}_interval"][0] < by_all[f"{name}_interval"][0]
    labels[worst_first[:50]] = UNKNOWN
    assert estimate(labels, evidence)["recall_interval"] is None


def test_rows_that_may_have_been_learnt_prove_nothing():
    evidence, _, labels = sampled(600)
    outputs = SCENE.detect(recall=0.5, seed=1)
    outputs[labels != UNKNOWN] = SCENE.detect(recall=1, confusion=0)[labels != UNKNOWN]
    learnt = Rows(TASK, outputs)
    evidence = evidence_after(evidence, see_pool(learnt.predictions, 0, labels, TASK))
    assert estimate(labels, evidence, learnt)["basis"] is None
    more = draw(evidence, labels, 100)
    labels[more] = TRUTH[more]
    figures = estimate(labels, evidence, learnt)
    assert figures["recall"] is None and figures["recall_interval"][0] < 0.45
    assert "--trained-on" in figures["withheld"]


def test_a_window_covers_only_its_batches():
    recalls = np.repeat([0.95, 0.4], 600)
    rows, labels = Rows(TASK, SCENE.detect(recall=recalls, confusion=0)), labels_of(TRUTH)
    evidence = None
    for n_rows in (600, 1200):
        evidence = evidence_after(evidence, see_pool(rows.predictions, 0, labels, TASK, slice(n_rows)))
        drawn = draw(evidence, labels[:n_rows], 150)
        labels[drawn] = TRUTH[drawn]
    recent, of_all = estimate(labels, evidence, rows, window=1), estimate(labels, evidence, rows)
    assert recent["rows"] == 600 and recent["recall"] == pytest.approx(0.4, abs=0.06)
    assert of_all["rows"] == 1200 and of_all["recall"] == pytest.approx(0.675, abs=0.06)


def test_the_gate_needs_more_than_a_run_shows():
    evidence, _, labels = sampled(150)
    findings = RegionFindings(ROWS, labels, evidence)
    low = findings.estimate()["recall_interval"][0]
    assert "cannot tell" in region_gate.min_rate(findings, "recall", low - 0.001, None).message
    assert region_gate.min_rate(findings, "recall", low - 0.05, None).passed
    assert "so below" in region_gate.min_rate(findings, "recall", 0.95, None).message


def hard_pool(kind):
    random = np.random.default_rng(0)
    if kind == "a few crowded images":
        is_crowded = random.random(1500) < 0.02
        scene = Scene.of(np.where(is_crowded, 80, random.poisson(2, 1500)))
        return scene, scene.detect(recall=np.where(is_crowded, 0.5, 0.95), confusion=0.05)
    scene = poisson_scene(1500, 3)
    if kind == "rare images without any box":  # of which the model is sure
        outputs = scene.detect(recall=1, confusion=0)
        for row in np.flatnonzero(random.random(1500) < 0.03):
            outputs[row] = outputs[row][:0]
        return scene, outputs
    return scene, scene.detect()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "a few crowded images", "rare images without any box"])
@pytest.mark.parametrize("n_draws", [30, 150])
def test_the_intervals_hold_as_often_as_they_say(kind, n_draws):
    scene, outputs = hard_pool(kind)
    rows, truth = Rows(TASK, outputs), scene.labels(TASK)
    true, results, widths = estimate(truth, None, rows), [], []
    for seed in range(120):
        evidence, _, labels = sampled(n_draws, seed, rows, truth)
        figures = estimate(labels, evidence, rows)
        results.append(holds(figures, true))
        widths.append(np.diff(figures["recall_interval"])[0])
    for of_measure in np.transpose(results):
        assert_is_rare(~of_measure)
    assert kind != "plain" or np.median(widths) < 1.8 / np.sqrt(n_draws)


def test_mistakes_are_grouped_by_their_main_error():
    scene = Scene.of(np.full(30, 3), class_shares=(1, 0, 0))
    outputs = scene.detect(recall=1, confusion=0)
    for boxes in outputs[:12]:
        boxes[0, 4] = 0.1  # missed
    for boxes in outputs[12:20]:
        boxes[0, 4], boxes[1:, 5] = 0.1, 2  # one missed, and two of the wrong class
    part = Part(InMemory({"outputs": outputs}), range(30), "")
    options = {"task": TASK, "are_logits": False, "candidates": np.arange(20, 30), "runner": LocalRunner()}
    groups = group_mistakes([part], mistakes=np.arange(20), labels=scene.labels(TASK)[:20], **options)
    confusions = [sorted(group.mistakes) for group in groups if not group.is_cluster]
    assert confusions == [list(range(12)), list(range(12, 20))]
