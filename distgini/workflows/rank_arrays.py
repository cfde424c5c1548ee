"""Ranking per-row arrays that are in memory by one method, without Ray, a folder or a report."""

from contextlib import closing
from typing import TYPE_CHECKING, Any

from distgini.execution.local import LocalRunner
from distgini.inference import output_kind
from distgini.inference.columns import Columns
from distgini.labels.known import KnownLabels
from distgini.methods.base import MethodOptions
from distgini.methods.catalogue import Method
from distgini.ranking.comparison import compare, find_dispute
from distgini.ranking.method_input import build_method_input
from distgini.ranking.ranker import Ranker

if TYPE_CHECKING:
    import pandas as pd


def rank_arrays(
    method: Method,
    pool: Columns,
    train: Columns | None,
    labels: KnownLabels,
    *,
    outputs_kind: str,
    seed: int,
    options: MethodOptions,
) -> "pd.DataFrame":
    """Return the ranking, with all else that the method reports in its `attrs`."""
    runner = LocalRunner()
    are_logits = output_kind.are_logits(pool, runner, outputs_kind)
    method_input = build_method_input(
        pool, train, labels, are_logits=are_logits, runner=runner, seed=seed, options=options
    )
    with closing(Ranker(pool, labels, method_input, seed)) as ranker:
        table, stats = ranker.table(method)
        scores = stats.scores
        attrs: dict[str, Any] = {
            "coverage": scores.coverage,
            "saturated_at": scores.saturated_at,
            "notes": scores.notes,
        }
        attrs |= scores.details
        if method.name == "disagreement":
            attrs["comparison"] = compare(ranker, find_dispute(ranker))
    ranking = table.to_pandas()
    ranking.attrs = attrs
    return ranking
