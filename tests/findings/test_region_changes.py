"""Comparing two detectors, recognising one again, and what becomes of verdicts when it changes."""

import numpy as np
import pytest
from simulated_detectors import Rows, Scene, as_verdicts, new_task, on_another_device, poisson_scene
from simulation import assert_is_rare, draw, evidence_after, labels_of, least_sure, see_pool

from distgini.core.types import UNKNOWN
from distgini.findings import region_gate
from distgini.findings.candidate import Candidate
from distgini.findings.region_changes import verdict_of
from distgini.findings.region_errors import RegionFindings
from distgini.tasks.detection import Detection

TASK = new_task()
SPARSE, CROWDED = poisson_scene(800, 2), poisson_scene(150, 30)
NONE_LEARNT = np.empty(0, np.uint64)


class Pair:
    """A model in its first night, after an accepted one that had no labels."""

    def __init__(self, scene, old, new, seed=0):
        self.old, self.new = (rows if isinstance(rows, Rows) else Rows(TASK, rows) for rows in (old, new))
        self.truth = scene.labels(TASK)
        first = evidence_after(None, see_pool(self.old.predictions, seed, task=TASK))
        self.evidence = evidence_after(first, see_pool(self.new.predictions, seed, task=TASK))
        self.labels = labels_of(self.truth)
        self.new.hash_ids = lambda _: self.evidence.record.present.id_hash
        self.comparison = Candidate.find(self.new, self.evidence, self.labels).comparison

    def label(self, count, given=None):
        rows = self.comparison.next_draws(self.labels, np.ones(len(self.labels), bool), count)
        self.labels[rows] = (self.truth if given is None else given)[rows]
        return self.comparison.verdict(self.labels)

    def true_difference(self, measure):
        new, old = (
            RegionFindings(rows, self.truth, None).estimate()[measure] for rows in (self.new, self.old)
        )
        return new - old

    def not_worse(self, points):
        figures = self.comparison.verdict(self.labels)
        return region_gate.not_worse(self.comparison, self.labels, figures, points, region_gate.IN_WORKSPACE)


def holds(interval, value):
    return interval[0] - 1e-9 <= value <= interval[1] + 1e-9


@pytest.mark.parametrize(
    ("intervals", "verdict"),
    [
        ([[0, 0], [-0.02, 0.02], [0.01, 0.05]], "better"),
        ([[0.01, 0.1], [-0.02, 0.02], [-0.2, 0.05]], None),
        ([[0.01, 0.1], [0.01, 0.1], None], None),
        ([[0, 0], [-0.02, 0.02], [-0.05, -0.01]], "worse"),
        ([[0, 0], [0.2, 0.3], [-0.2, -0.1]], "worse"),
        ([[0, 0], [-0.001, -0.001], [0.2, 0.2]], "better"),
    ],
)
def test_a_gain_in_one_measure_does_not_hide_a_loss_in_another(intervals, verdict):
    assert verdict_of(intervals) == verdict


def test_a_lower_recall_is_worse_although_no_image_was_ever_right():
    pair = Pair(CROWDED, CROWDED.detect(recall=0.75), CROWDED.detect(recall=0.45, seed=1))
    assert pair.label(60)["verdict"] == "worse" and "or more in recall" in pair.not_worse(2).message
    counted = pair.label(400)
    assert counted["difference_interval"] == [0, 0] and not pair.not_worse(2).passed
    assert counted["recall_difference_interval"] == pytest.approx([pair.true_difference("recall")] * 2)
    regressions = region_gate.max_regressions(pair.comparison, pair.labels, 0, region_gate.IN_WORKSPACE)
    assert regressions.passed and "have more now" in regressions.message


def test_a_better_model_gets_its_verdict_from_right_and_corrected_rows():
    pair = Pair(SPARSE, SPARSE.detect(recall=0.6), SPARSE.detect(recall=0.95, confusion=0.02, seed=1))
    assert not pair.not_worse(1).passed and pair.comparison.verdict(pair.labels)["labels_needed"]
    assert pair.label(200, as_verdicts(TASK, pair.new.predictions, pair.truth))["verdict"] == "better"
    assert pair.not_worse(1).passed


def test_bare_verdicts_never_make_a_worse_model_pass():
    pair = Pair(SPARSE, SPARSE.detect(recall=0.85), SPARSE.detect(recall=0.7, seed=1))
    figures = pair.label(800, as_verdicts(TASK, pair.new.predictions, pair.truth, correct_the_wrong=False))
    new, old = (rows.outcomes(pair.truth).is_right.mean() for rows in (pair.new, pair.old))
    assert figures["verdict"] is figures["difference"] is None and holds(
        figures["difference_interval"], new - old
    )
    assert not pair.not_worse(5).passed and "Correct the boxes" in pair.not_worse(5).message
    regressions = region_gate.max_regressions(pair.comparison, pair.labels, 10, region_gate.IN_WORKSPACE)
    assert not regressions.passed and "cannot tell" in regressions.message


def test_boxes_that_were_accepted_from_one_model_do_not_count_against_its_equal():
    scene = Scene.of(np.ones(1500, int))
    pair = Pair(scene, *(scene.detect(recall=1, confusion=0, jitter=0.11, seed=seed) for seed in (0, 1)))
    figures = pair.label(1500, as_verdicts(TASK, pair.new.predictions, pair.truth))
    assert figures["verdict"] is None and holds(
        figures["recall_difference_interval"], pair.true_difference("recall")
    )


def test_a_few_changed_rows_take_few_labels():
    old = SPARSE.detect()
    new = old.copy()
    new[:20] = SPARSE.detect(recall=0.3, seed=1)[:20]
    pair = Pair(SPARSE, old, new)
    figures = pair.label(50)
    assert figures["verdict"] == "worse" and pair.not_worse(5).passed
    assert holds(figures["recall_difference_interval"], pair.true_difference("recall"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["equal", "worse on crowded images", "mostly the same"])
def test_the_differences_hold_at_every_look(kind):
    is_crowded = np.random.default_rng(0).random(800) < 0.03
    scene = Scene.of(np.where(is_crowded, 50, SPARSE.counts))
    old = scene.detect()
    new = scene.detect(recall=np.where(is_crowded, 0.3, 0.9) if "crowded" in kind else 0.85, seed=1)
    if kind == "mostly the same":
        new = old.copy()
        new[:150] = scene.detect(recall=0.6, seed=1)[:150]
    old, new, has_failed = Rows(TASK, old), Rows(TASK, new), []
    true = {measure: Pair(scene, old, new).true_difference(measure) for measure in ("precision", "recall")}
    for seed in range(25):
        pair = Pair(scene, old, new, seed)
        looks = [pair.label(50) for _ in range(4)]
        has_failed += [
            not all(holds(one[f"{name}_difference_interval"], true[name]) for one in looks) for name in true
        ]
    assert_is_rare(has_failed)


def after(scene, outputs, task=TASK):
    """Return the record after a run of the scene's usual detector, and one of these outputs."""
    first = evidence_after(None, see_pool(Rows(TASK, scene.detect()).predictions, 0, task=TASK))
    return evidence_after(
        first, see_pool(Rows(task, outputs).predictions, 0, task=task, has_truth=True)
    ).record


@pytest.mark.parametrize("scene", [SPARSE, CROWDED])
def test_another_device_is_no_other_model_but_a_moved_box_is(scene):
    outputs = on_another_device(scene.detect())
    assert after(scene, outputs).model.number == 0
    crowded = int(scene.counts.argmax())
    outputs[crowded][outputs[crowded][:, 4].argmax(), :4] += 5
    assert after(scene, outputs).model.number == 1


def test_another_model_of_a_crowded_pool_keeps_its_rows_but_other_images_do_not():
    counts = {"counts": np.full(300, 30), "class_shares": (1, 0, 0)}
    scene = Scene.of(**counts)
    assert len(after(scene, scene.detect(seed=1)).batches) == 1
    assert len(after(scene, Scene.of(**counts, seed=5).detect(seed=1)).batches) == 2


def test_another_iou_drops_the_verdict_on_the_model():
    pair = Pair(SPARSE, SPARSE.detect(recall=0.5), SPARSE.detect(seed=1))
    record = pair.evidence.record
    record.models[0] = type(record.model)(**vars(record.model) | {"verdict": pair.label(200)})
    for iou, is_kept in ((0.5, True), (0.9, False)):
        task = Detection(TASK.classes, iou=iou)
        model = evidence_after(pair.evidence, see_pool(pair.new.predictions, 0, task=task)).record.model
        assert model.number == 1 and bool(model.verdict) == is_kept


def after_verdicts_lapse(seed, choose, **facts):
    """Label the rows that `choose` gives by verdicts, change the model, and return all that a test needs."""
    old, new, truth = Rows(TASK, SPARSE.detect()), Rows(TASK, SPARSE.detect(seed=1)), SPARSE.labels(TASK)
    evidence = evidence_after(None, see_pool(old.predictions, seed, task=TASK))
    given = as_verdicts(
        TASK, old.predictions, labels_of(truth, choose(evidence, old)), correct_the_wrong=False
    )
    labels = np.where(new.outcomes(given).is_labelled, given, UNKNOWN)
    has_lapsed = given != labels
    pool = see_pool(new.predictions, seed, labels, TASK, has_lapsed_label=has_lapsed, **facts)
    return new, truth, labels, has_lapsed, evidence_after(evidence, pool)


def test_draws_whose_verdicts_have_lapsed_are_offered_again_first():
    def choose(evidence, old):
        drawn = draw(evidence, np.full(len(old), UNKNOWN), 100)
        return np.r_[drawn, np.setdiff1d(least_sure(old.predictions, 50), drawn)]

    new, truth, labels, has_lapsed, evidence = after_verdicts_lapse(0, choose, trained_on=NONE_LEARNT)
    lapsed_draws = np.flatnonzero(has_lapsed & (evidence.record.rows.drawn_for > 0))
    labels[evidence.sample.order[:100][1::2]] = truth[evidence.sample.order[:100][1::2]]
    lapsed_draws = lapsed_draws[labels[lapsed_draws] == UNKNOWN]
    assert RegionFindings(new, labels, evidence).estimate()["recall"] is None
    assert len(lapsed_draws) > 30 and set(draw(evidence, labels, len(lapsed_draws))) == set(lapsed_draws)


def test_hard_rows_whose_verdicts_have_lapsed_do_not_drop_out_of_the_estimate():
    def choose(evidence, old):
        return np.r_[draw(evidence, np.full(len(old), UNKNOWN), 20), np.argsort(-SPARSE.counts)[:300]]

    new, truth, labels, has_lapsed, evidence = after_verdicts_lapse(0, choose)
    assert evidence.may_be_learnt[has_lapsed].all()
    drawn = draw(evidence, labels, 600)
    drawn = drawn[~has_lapsed[drawn]]
    labels[drawn] = truth[drawn]
    estimate = evidence.accuracy(new.outcomes(labels)).figures()["estimate"]
    assert estimate["rows_lapsed"] == has_lapsed.sum()
    assert holds(estimate["accuracy_interval"], new.outcomes(truth).is_right.mean())
