"""How well each order finds the mistakes of three detectors and a tagger, and how quickly errors are counted.

APFD is rescaled, so that a random order has 0.5. The *effort* of a row is the task's own measure of it.
`adaptive` gets five queues of labels, a tenth of them draws, and is compared with `expected-errors` in the
mistakes that its other rows find, and in its order of the rest.
"""

import contextlib
import io
import json
import time

import numpy as np
import region_pools
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from region_rates import Rows, evidence_of, label_draws
from sklearn.metrics import roc_auc_score
from subjects import conclude, show

from distgini.core.types import UNKNOWN, InMemory
from distgini.findings.class_errors import error_figures
from distgini.methods import region_signals
from distgini.methods.learner import Learner

REFERENCE_APFD = {"voc07-yolov3": 0.8134, "coco-detr": 0.9777, "blood-yolov8": 0.8187, "wnut17-bert": 0.8198}
EFFORT_SHARE = 0.1  # of the whole pool's effort
ROUNDS, TRIALS = 5, 10


def errors_found(scores, errors, efforts):
    """Return the errors in the rows that a tenth of the effort labels, for each unit of that effort."""
    order = np.argsort(-scores, kind="stable")
    budget = EFFORT_SHARE * efforts.sum()
    return np.interp(budget, np.r_[0, np.cumsum(efforts[order])], np.r_[0, np.cumsum(errors[order])]) / budget


def adaptive(rows, outputs, truth, expected, seed):
    """Return the mistakes found and the APFD of the rest, each by adaptive and by expected-errors."""
    task, is_mistake = rows.task, rows.outcomes(truth).is_mistake
    signals = region_signals.from_shards(
        task, rows.predictions, [InMemory({"outputs": outputs})], np.arange(len(rows))
    )
    learner, evidence = Learner(task, signals), evidence_of(task, rows.predictions, seed)
    budget, labels, chosen = min(100, len(rows) // 15), np.full(len(rows), UNKNOWN), []

    def scores():
        return learner.learn(labels, evidence.sample.draw_probabilities(labels != UNKNOWN)).error_logits

    for _ in range(ROUNDS):
        order = np.argsort(-scores(), kind="stable")
        label_draws(evidence, labels, truth, budget // 10)
        queue = order[labels[order] == UNKNOWN][: budget - budget // 10]
        labels[queue] = truth[queue]
        chosen += queue.tolist()
    is_draw = (labels != UNKNOWN) & ~np.isin(np.arange(len(rows)), chosen)
    plain = np.argsort(-np.where(is_draw, -1, expected), kind="stable")[: len(chosen)]
    rest = labels == UNKNOWN
    apfds = (roc_auc_score(is_mistake[rest], values[rest]) for values in (scores(), expected))
    return is_mistake[chosen].sum(), is_mistake[plain].sum(), *apfds


def seconds_of_pycocotools(name):
    """Time its matching alone, at one IoU and one range of sizes, on the boxes that reach the threshold."""
    results = json.loads((region_pools.TASKS / name / "results.json").read_text())
    with contextlib.redirect_stdout(io.StringIO()):
        truth = COCO(region_pools.TASKS / name / "instances.json")
        truth.dataset.setdefault("info", {})
        evaluation = COCOeval(truth, truth.loadRes([one for one in results if one["score"] >= 0.5]), "bbox")
        evaluation.params.iouThrs, evaluation.params.areaRng = np.array([0.5]), [[0, 1e18]]
        start_time = time.perf_counter()
        evaluation.evaluate()
    return time.perf_counter() - start_time


if __name__ == "__main__":
    by_effort, learnt, timings, gaps = [], [], [], []
    for name in region_pools.POOLS:
        task, outputs, truth = region_pools.read(name)
        rows = Rows(task, task.predict(outputs, are_logits=False))
        start_time = time.perf_counter()
        error_figures(rows, truth, None)
        if (region_pools.TASKS / name / "results.json").exists():
            timings.append((name, time.perf_counter() - start_time, seconds_of_pycocotools(name)))

        outcomes, efforts = rows.outcomes(truth), task.efforts(task.decide(outputs))
        expected = task.uncertainty(outputs, are_logits=False)
        apfds = [roc_auc_score(outcomes.is_mistake, scores) for scores in (expected, expected / efforts)]
        found = [errors_found(scores, outcomes.loss, efforts) for scores in (expected, expected / efforts)]
        figures = (*apfds, *found, outcomes.loss.sum() / efforts.sum())
        by_effort.append((name, *(f"{figure:.4f}" for figure in figures)))
        gaps.append(abs(apfds[0] - REFERENCE_APFD[name]))
        learnt.append(
            (
                name,
                *np.mean([adaptive(rows, outputs, truth, expected, seed) for seed in range(TRIALS)], axis=0),
            )
        )

    per_effort = ("errors per effort: expected-errors", "errors-per-effort", "random")
    show(("pool", "APFD: expected-errors", "errors-per-effort", *per_effort), by_effort)
    header = ("pool", "found: adaptive", "expected-errors", "APFD of the rest: adaptive", "expected-errors")
    show(header, [(name, *np.round(figures, 3)) for name, *figures in learnt])
    show(("pool", "seconds to count", "pycocotools"), [(name, *np.round(pair, 3)) for name, *pair in timings])
    slowest = max(ours / theirs for _, ours, theirs in timings)
    worst_loss = max(plain - own for *_, own, plain in learnt)
    conclude(
        ("the APFDs are the reference values", max(gaps), max(gaps) < 1e-3),
        ("adaptive loses at most 0.01 of APFD", worst_loss, worst_loss <= 0.01),
        ("counting takes no longer than pycocotools", slowest, slowest <= 1),
    )
