"""How often simulated nights raise the alarm: hardly ever if healthy, and nearly always if they drifted."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from distgini.data.metadata.columns import normalized
from distgini.data.metadata.table import Metadata
from distgini.findings.drift_sample import DriftSample
from distgini.findings.drift_signals import compare
from distgini.report.drift_wording import alarm_in_short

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


def with_values(rows, name, values, unsure=False):
    """Give rows one column of metadata, and make those that the mask `unsure` keeps much less sure."""
    confidence = np.where(unsure, rows.confidence / 2, rows.confidence)
    return replace(rows, confidence=confidence, metadata=Metadata({name: normalized(pa.array(values))}))


IS_FIRST_TWENTIETH = np.arange(2000) < 100


@pytest.mark.parametrize("column", ["camera", "file"])
@pytest.mark.parametrize("fault", [None, "unsure", "one class"])
def test_a_new_value_raises_the_alarm_only_if_its_rows_are_unlike_the_rest(column, fault):
    """The other rows keep their camera, but come in a new file."""
    rng = np.random.default_rng(0)
    reference = with_values(night(rng, 4000), column, ["old"] * 4000)
    values = np.where(IS_FIRST_TWENTIETH, "odd", "old" if column == "camera" else "new")
    new = with_values(night(rng, 2000), column, values, IS_FIRST_TWENTIETH & (fault == "unsure"))
    if fault == "one class":
        new.group_names[IS_FIRST_TWENTIETH] = "fox"
    result = compare(reference, new)
    assert not alarming_signals(result)
    assert result.alarm == bool(fault)
    if fault:
        [entry] = result.slices
        assert (entry["value"], entry["is_new"]) == ("odd", True)
        assert entry.get("grew_most") == ("fox" if fault == "one class" else None)
        assert sorted(result.typical_first) == list(range(100))


def test_the_usual_unsure_rows_raise_no_alarm_in_a_new_file_of_their_own():
    """The reference is a thin sample of many nights, so it knows none of their files well."""
    rng = np.random.default_rng(0)
    old_files = [f"file {row // 10}" for row in range(2000)]
    reference = with_values(night(rng, 2000), "file", old_files, IS_FIRST_TWENTIETH)
    files = np.where(IS_FIRST_TWENTIETH, "dark", "light")
    assert not compare(reference, with_values(night(rng, 2000), "file", files, IS_FIRST_TWENTIETH)).alarm


def test_a_rare_weak_camera_that_a_small_reference_has_missed_is_not_new():
    rng = np.random.default_rng(0)
    reference = with_values(night(rng, 100), "camera", ["good"] * 100)
    is_rare = np.arange(5000) < 50
    new = with_values(night(rng, 5000), "camera", np.where(is_rare, "weak", "good"), is_rare)
    assert not compare(reference, new).alarm


def test_a_new_camera_that_is_like_a_known_weak_one_raises_no_alarm():
    rng = np.random.default_rng(0)
    reference, new = (
        with_values(
            night(rng, 2000), "camera", np.where(IS_FIRST_TWENTIETH, name, "good"), IS_FIRST_TWENTIETH
        )
        for name in ("weak", "its twin")
    )
    assert not compare(reference, new).alarm


@pytest.mark.parametrize(("share", "n_listed"), [(0, 0), (0.04, 100)], ids=["vanishes", "multiplies"])
def test_a_rare_class_raises_the_alarm(share, n_listed):
    rng = np.random.default_rng(0)
    new = night(rng, 5000, [0.4, 0.3, 0.3 - share, share])
    result = compare(night(rng, 10_000, [0.4, 0.3, 0.29, 0.01]), new)
    assert result.alarm
    assert not alarming_signals(result)
    assert [entry["name"] for entry in result.classes] == ["fox"]
    assert np.all(new.group_names[result.typical_first[:n_listed]] == "fox")


@pytest.mark.parametrize(
    "shares", [[0.25, 0.3, 0.35, 0.1], [0.53, 0.43, 0.02, 0.02]], ids=["grows", "shrinks"]
)
def test_the_class_that_moved_most_is_named_and_shown_although_the_confidence_moved_too(shares):
    rng = np.random.default_rng(0)
    new = night(rng, 2000, shares)
    new = replace(new, confidence=new.confidence**2)
    result = compare(night(rng, 3000), new)
    assert alarming_signals(result) == ["confidence", "classes"]
    assert set(new.group_names[result.typical_first[:20]]) == {"emu"}
    drift = {"alarm": True, "rows": 2000, "signals": result.figures, "classes": result.classes, "slices": []}
    assert "emu" in " ".join(alarm_in_short(drift))


def test_unstable_rows_raise_the_alarm_also_if_part_of_the_reference_has_no_views():
    rng = np.random.default_rng(0)
    reference = night(rng, 2000).merged_with(replace(night(rng, 2000), instability=rng.normal(size=2000)))
    healthy = replace(night(rng, 2000), instability=rng.normal(size=2000))
    assert not compare(reference, healthy).alarm
    result = compare(reference, replace(healthy, instability=healthy.instability + 6 * IS_FIRST_TWENTIETH))
    assert alarming_signals(result) == ["instability"]
    assert result.typical_first[:50].max() < 100
