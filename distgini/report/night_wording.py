"""What changed since the night before, in sentences.

A *night* is one run of `distgini nightly`.
"""

from typing import Any, cast

from distgini.report.drift_wording import drift_sentences
from distgini.report.model_wording import model_paragraphs
from distgini.runs.summary import Changes


def news(changes: Changes) -> list[str]:
    """Return the sentences on a new model and on drift."""
    sentences = []
    if model := changes.get("model"):
        sentences += model_paragraphs(model)
    if drift := changes.get("drift"):
        sentences += drift_sentences(drift)
    return sentences


def counts(changes: Changes) -> list[str]:
    """Return the sentence on what was added and removed, unless there was no night before."""
    wording = {
        "rows_added": "{:,} rows added",
        "rows_removed": "{:,} removed",
        "rows_newly_labelled": "{:,} newly labelled",
        "queue_newcomers": "{:,} new to the queue",
        "score_mean_shift": "mean score {:+.3g}",
        "class_shift": "predicted classes shifted by {:.1%}",
    }
    values = cast(dict[str, Any], changes)
    parts = [words.format(values[name]) for name, words in wording.items() if values[name] is not None]
    return [f"Since the last night: {', '.join(parts)}."] if changes["since"] else []
