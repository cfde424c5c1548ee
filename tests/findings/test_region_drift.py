"""Drift among a detector's boxes."""

import numpy as np
import pytest
from simulated_detectors import Rows, new_task, poisson_scene
from simulation import assert_is_rare

from distgini.findings import drift_signals
from distgini.findings.drift_sample import DriftSample, RowArrays
from distgini.report.drift_wording import alarm_in_short


def sample(mean, seed, recall=0.85, score_factor=1.0, **options):
    outputs = poisson_scene(300, mean, seed, **options).detect(recall, seed=seed)
    for boxes in outputs:
        boxes[:, 4] = np.where(boxes[:, 4] >= 0.5, 0.5 + (boxes[:, 4] - 0.5) * score_factor, boxes[:, 4])
    drawn = DriftSample.draw(Rows(new_task(), outputs), np.ones(300, bool), RowArrays())
    return DriftSample.from_table(drawn.to_table())


@pytest.mark.parametrize(
    ("mean", "change", "words"),
    [
        (3, {"mean": 1.5}, "the number of predictions in a row"),
        (40, {"recall": 0.65}, "the number of predictions in a row"),
        (40, {"class_shares": (0.5, 0.3, 0.2)}, "the number of predictions of the class owl in a row"),
        (3, {"class_shares": (0.4, 0.3, 0.3)}, "the class owl"),
        (40, {"score_factor": 0.8}, "the confidence, from a mean of 7"),
    ],
)
def test_a_real_change_raises_the_alarm_and_is_named(mean, change, words):
    result = drift_signals.compare(sample(mean, 0), sample(**{"mean": mean} | change, seed=1))
    drift = {"alarm": True, "rows": 300, "signals": result.figures, "slices": [], "classes": result.classes}
    assert result.alarm and words in " ".join(alarm_in_short(drift))


def test_a_night_without_any_box_raises_the_alarm():
    assert drift_signals.compare(sample(3, 0), sample(3, 1, recall=0)).alarm
    assert not drift_signals.compare(sample(3, 0, recall=0), sample(3, 1, recall=0)).alarm


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.5, 3, 40])
def test_like_nights_are_quiet(mean):
    assert_is_rare(
        [drift_signals.compare(sample(mean, seed), sample(mean, seed + 100)).alarm for seed in range(30)],
        0.01,
    )
