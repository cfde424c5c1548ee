"""The entries of a run's summary.json, as types. docs/reference.md says what each means.

An entry that is not required is missing from the runs of earlier releases, or applies only to some runs.
"""

from typing import Any, Literal, NotRequired, TypedDict

from distgini.runs.class_summary import ClassErrors, RegionErrors
from distgini.runs.drift_summary import Drift
from distgini.runs.slice_summary import Slice


class LeftOutBatch(TypedDict):
    arrived: str
    rows: int


class Estimate(TypedDict):
    sample: int
    rows: NotRequired[int]
    batches_left_out: NotRequired[list[LeftOutBatch]]
    draws_skipped: NotRequired[int]
    rows_lapsed: NotRequired[int]
    rows_maybe_learnt: NotRequired[int]
    training_is_known: NotRequired[bool]
    accuracy: float | None  # None with a margin, until a random row has a label
    accuracy_interval: list[float]
    mistakes_found: int
    mistakes_left: int | None
    mistakes_left_interval: list[int]
    margin: NotRequired[float]
    labels_needed: NotRequired[int]
    labels_for_3_points: NotRequired[int]


class MethodSummary(TypedDict):
    seconds: float
    apfd: float | None
    apfd_normalized: float | None
    coverage: float | None
    saturated_at: int | None
    found_in_first_tenth: int | None
    score_mean: float | None
    score_median: float | None
    by_attack: dict[str, dict[str, Any]] | None
    notes: list[str]
    estimate: NotRequired[Estimate | None]
    estimate_withheld: NotRequired[str | None]
    learned: NotRequired[dict[str, Any]]


class Comparison(TypedDict):
    second_opinion: str
    disagreements: int
    labelled: int
    better: int
    worse: int
    difference: float | None
    difference_interval: list[float]
    difference_withheld: NotRequired[str | None]
    margin: NotRequired[float]
    labels_needed: NotRequired[int]


class ModelCounts(TypedDict):
    rows_compared: int
    predictions_changed: int
    rows_labelled: int
    fixed: int
    broken: int
    fixed_ids: list[str]
    broken_ids: list[str]


class ModelVerdict(TypedDict):
    verdict: Literal["better", "worse"] | None
    difference: float | None
    difference_interval: list[float] | None
    sample: int
    labels_needed: int | None  # None if no number of labels could tell
    rows_maybe_learnt: int
    training_is_known: bool
    verdict_withheld: str | None
    # Only for boxes or spans. A difference is None where the labels only bound it.
    precision_difference: NotRequired[float | None]
    precision_difference_interval: NotRequired[list[float] | None]
    recall_difference: NotRequired[float | None]
    recall_difference_interval: NotRequired[list[float] | None]
    corrections_needed: NotRequired[str | None]


class ModelChanges(ModelCounts, ModelVerdict):
    """The runs of earlier releases have only the counts."""

    is_new: bool  # the night before had another model
    accepted: bool


class Changes(TypedDict):
    since: str | None  # None on a first night that has a --reference
    drift: NotRequired[Drift]
    model: NotRequired[ModelChanges | None]
    rows_added: int | None
    rows_removed: int | None
    rows_newly_labelled: int
    queue_newcomers: int
    score_mean_shift: float | None
    score_median_shift: float | None
    class_shift: float | None
    class_share_shifts: list[float] | None


class Summary(TypedDict):
    format_version: int
    created: str
    settings: dict[str, Any]
    versions: dict[str, str]
    devices: list[dict[str, Any]]
    warnings: list[str]
    model: NotRequired[dict[str, Any] | None]
    reading: NotRequired[list[dict[str, Any]]]
    label_files: NotRequired[dict[str, list[dict[str, Any]]]]
    rows: int
    rows_inferred: int
    rows_reused: int
    rows_unreadable: int
    rows_truncated: NotRequired[int]
    rows_labelled: int
    rows_with_truth: int
    rows_unlabelled_with_truth: int
    rows_queued: int
    engine: NotRequired[str | None]
    engine_reason: NotRequired[str | None]
    half_precision: NotRequired[dict[str, Any] | None]
    screening: NotRequired[dict[str, Any] | None]
    checked: NotRequired[list[dict[str, Any]]]
    rows_per_second: int | None
    inference_seconds: float
    outputs: Literal["logits", "probabilities"]
    off_label: NotRequired[float | None]
    neurons: int | None
    task: NotRequired[str]
    task_settings: NotRequired[dict[str, Any]]
    classes: list[str]
    decision_rule: NotRequired[dict[str, Any] | None]
    predicted: list[int]
    misclassified: int | None
    misclassified_unlabelled: int | None
    mistakes_labelled: NotRequired[int]
    attacks: dict[str, dict[str, int]] | None
    methods: dict[str, MethodSummary]
    confidence_mean: NotRequired[float]
    estimate: NotRequired[Estimate | None]
    estimate_withheld: NotRequired[str | None]
    recent: NotRequired[Estimate | None]
    recent_withheld: NotRequired[str | None]
    metadata: NotRequired[dict[str, Any]]
    slices: NotRequired[list[Slice]]
    class_errors: NotRequired[list[ClassErrors] | None]
    regions: NotRequired[RegionErrors | None]
    slice_notes: NotRequired[list[str]]
    comparison: NotRequired[list[Comparison] | None]
    changes: NotRequired[Changes | None]


def counted_accuracy(summary: Summary) -> float | None:
    """Return the accuracy by a truth for every row, or None without one or if some may be learnt."""
    estimate, n_wrong = summary.get("estimate"), summary["misclassified"]
    if n_wrong is None or summary["rows_with_truth"] < summary["rows"]:
        return None
    return None if estimate and estimate.get("rows_maybe_learnt") else 1 - n_wrong / summary["rows"]
