"""How often simulated nights raise the alarm: hardly ever if healthy, and nearly always if they drifted."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from distgini.data.metadata.columns import normalized
from distgini.data.metadata.table import Metadata
from distgini.findings.drift_sample import DriftSample
from distgini.findings.drift_signals import compare

CLASSES = np.array(["cat", "dog", "emu", "fox"], object)
USUAL_SHARES = [0.4, 0.3, 0.2, 0.1]


def night(rng, n_rows, class_shares=USUAL_SHARES, n_cameras=1, n_features=0):
    """Return healthy rows, of which the cameras take turns. Their confidence is unrelated to their class."""
    cameras = pa.array([f"camera {row % n_cameras}" for row in range(n_rows)])
    return DriftSample(
        keys=np.sort(rng.integers(0, 2**63, n_rows).astype(np.uint64)),
        confidence=rng.beta(5, 1, n_rows).astype(np.float32),
        group_names=rng.choice(CLASSES, n_rows, p=class_shares),
        features=rng.normal(size=(n_rows, n_features)).astype(np.float32) if n_features else None,
        metadata=Metadata({"camera": normalized(cameras)}),
    )


def alarming_signals(result):
    return [name for name, figure in result.figures.items() if figure["alarm"]]


@pytest.mark.parametrize("n_rows", [40, 1000])
def test_healthy_nights_raise_next_to_no_alarm(n_rows):
    rng = np.random.default_rng(0)
    reference = night(rng, 2000, n_cameras=8, n_features=4)
    alarms = [compare(reference, night(rng, n_rows, n_cameras=8, n_features=4)).alarm for _ in range(60)]
    assert sum(alarms) <= 2


def test_a_change_in_the_class_shares_alone_raises_the_alarm_and_lists_the_class_that_grew():
    rng = np.random.default_rng(0)
    reference = night(rng, 3000)
    for _ in range(20):
        new = night(rng, 1000, class_shares=[0.25, 0.3, 0.35, 0.1])
        result = compare(reference, new)
        assert result.alarm
        assert alarming_signals(result) == ["classes"]
        figure = result.figures["classes"]
        assert figure["grew_most"] == "emu"
        assert figure["before"] == pytest.approx(np.mean(reference.group_names == "emu"))
        assert figure["now"] == pytest.approx(np.mean(new.group_names == "emu"))
        assert set(new.group_names[result.typical_first[:200]]) == {"emu"}


def test_a_certain_but_small_change_in_the_class_shares_raises_none():
    rng = np.random.default_rng(0)
    result = compare(night(rng, 30_000), night(rng, 30_000, class_shares=[0.37, 0.33, 0.2, 0.1]))
    assert result.figures["classes"]["distance"] > 0.02  # which is five standard deviations
    assert not result.alarm


@pytest.mark.parametrize("power", [1.8, 1 / 1.8], ids=["less sure", "surer"])
def test_a_change_in_the_confidence_raises_the_alarm_and_lists_the_rows_at_that_end(power):
    rng = np.random.default_rng(0)
    reference = night(rng, 3000)
    for _ in range(20):
        new = night(rng, 500)
        new = replace(new, confidence=new.confidence**power)
        result = compare(reference, new)
        assert result.alarm
        assert alarming_signals(result) == ["confidence"]
        extreme = new.confidence.min() if power > 1 else new.confidence.max()
        assert new.confidence[result.typical_first[0]] == extreme


@pytest.mark.parametrize(
    ("n_cameras", "distance", "is_alarm"), [(10, 0.46, True), (300, 0.46, False), (300, 0.6, True)]
)
def test_the_more_slices_are_searched_the_further_one_must_move(n_cameras, distance, is_alarm):
    """With 100 rows a camera, the limit is √(ln(2 · cameras / 0.01) / 100) + 0.15: 0.43, or else 0.48."""
    reference = night(np.random.default_rng(0), 100 * n_cameras, n_cameras=n_cameras)
    evenly_spread = (np.arange(len(reference)) // n_cameras + 0.5) / 100
    is_first_camera = np.arange(len(reference)) % n_cameras == 0
    moved = np.where(is_first_camera, evenly_spread * (1 - distance), evenly_spread)
    result = compare(replace(reference, confidence=evenly_spread), replace(reference, confidence=moved))
    assert not alarming_signals(result)
    assert result.alarm == is_alarm
    assert [entry["value"] for entry in result.slices] == (["camera 0"] if is_alarm else [])
