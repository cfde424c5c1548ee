"""The tests of `distgini check` for a detector or a tagger. One that cannot tell fails, and says why.

As in `gate`, the intervals hold at every look. A *batch* is the rows that one run saw first, and a *draw* is
a row that was chosen at random to be labelled.
"""

import numpy as np

from distgini.algorithms.estimate import for_every_look_at_one_end
from distgini.core.console import pluralize
from distgini.core.errors import format_list
from distgini.findings import gate
from distgini.findings.gate import Remedies, Verdict
from distgini.findings.region_changes import RegionComparison, differences_in
from distgini.findings.region_errors import RegionFindings
from distgini.runs.summary import ModelVerdict
from distgini.sampling.region_rates import FEWEST_DRAWS, Measure, Rate

_MORE_DRAWS = "Label a queue that was made with --random-share 1."
IN_WORKSPACE = Remedies(
    for_labels=gate.IN_WORKSPACE.for_labels,
    for_labels_after_verdict=f"Nights draw for it only until the verdict. {_MORE_DRAWS}",
    for_other_rows=gate.IN_WORKSPACE.for_other_rows,
)
BETWEEN_RUNS = Remedies(_MORE_DRAWS, _MORE_DRAWS, gate.BETWEEN_RUNS.for_other_rows)


def _draws_needed(rate: Rate, n_draws: int, n_rows: int, least: float) -> str:
    """Forecast the draws that tell a rate from `least`, as its interval shrinks with their square root."""
    if rate.value is None or rate.value <= least:
        return "more labels"
    ratio = (rate.value - rate.low) / (rate.value - least)
    n_needed = max(round(n_draws * (ratio**2 - 1)), FEWEST_DRAWS)
    if n_draws + n_needed >= n_rows:
        return "labels for most of the other rows"
    return f"about {pluralize(n_needed, 'more label')}"


def min_rate(findings: RegionFindings, measure: Measure, least: float, window: int | None) -> Verdict:
    """Test the low end of the precision's or the recall's interval, on the last `window` batches or all."""
    scope = f"within --window {window}, " if window else ""
    covered = findings.covered_rows(window)
    if n_left_out := findings.count_rows(window) - len(covered):
        rows = pluralize(n_left_out, "row")
        return Verdict(False, f"{scope}no labelled draw speaks for {rows}, so it cannot tell. {_MORE_DRAWS}")

    rates = findings.rates(covered)
    rate = rates.rate(measure, quantile=for_every_look_at_one_end)
    if rate is None:
        return Verdict(False, f"{scope}the labels do not tell the {measure}. {findings.why_withheld(rates)}")
    so, figure = "so ", f"between {rate.low:.2%} and {rate.high:.2%} on all {pluralize(len(covered), 'row')}"
    if rate.low == rate.high:
        so, figure = "", f"{rate.low:.2%} on all {pluralize(len(covered), 'row')}"
    elif rates.n_draws:
        about = "" if rate.value is None else f"about {rate.value:.2%} "
        draws = pluralize(rates.n_draws, "random label")
        figure = f"{about}from {draws} ({rate.low:.2%} to {rate.high:.2%}, at every look)"
    if rate.low >= least - 1e-12:
        return Verdict(True, f"{scope}{figure}, {so}at least {least:.2%}.")
    if rate.high < least:
        return Verdict(False, f"{scope}{figure}, {so}below {least:.2%}.")
    sentences = [
        f"{scope}{figure}, which cannot tell whether it reaches {least:.2%}.",
        *findings.advice(rates),
    ]
    if rates.n_draws and rate.value is not None:
        needed = _draws_needed(rate, rates.n_draws, len(covered), least)
        sentences.append(f"It needs {needed}. {_MORE_DRAWS}")
    return Verdict(False, " ".join(sentences))


def max_regressions(
    comparison: RegionComparison, labels: np.ndarray, most: int, remedies: Remedies
) -> Verdict:
    """Test as `gate` does, but count as possible regressions the rows whose verdicts leave that open."""
    verdict = gate.max_regressions(comparison, labels, most, remedies)
    if not verdict.passed:
        return verdict
    n_broken, lapsed = comparison.counts(labels)["broken"], comparison.lapsed_ids(labels)
    n_possible = comparison.count_undecided(labels) + len(lapsed)
    if n_broken + n_possible > most:
        sentences = [
            f"{pluralize(n_broken, 'regression')}, and {n_possible:,} possible ones, so it cannot tell."
        ]
        if lapsed:
            sentences.append(f"Label the rows again whose verdict has lapsed ({format_list(lapsed, 3)}).")
        if advice := comparison.advice_to_correct(labels):
            sentences.append(advice)
        return Verdict(False, " ".join(sentences))
    if n_worse := comparison.count_with_more_errors(labels):
        return Verdict(
            True,
            f"{verdict.message} It does not count {pluralize(n_worse, 'row')} that had errors before and "
            "have more now; --not-worse tests the precision and the recall.",
        )
    return verdict


def _in_points(name: str, interval: list[float] | None) -> str:
    if interval is None:
        return f"{name} by an amount that is not known yet"
    low, high = (100 * end for end in interval)
    return f"{name} by {low:+.2f} points" if low == high else f"{name} by {low:+.2f} to {high:+.2f} points"


def not_worse(
    comparison: RegionComparison, labels: np.ndarray, figures: ModelVerdict, points: float, remedies: Remedies
) -> Verdict:
    """Pass only if a loss of `points` is ruled out in precision, in recall and in wholly right rows."""
    if figures["difference_interval"] is None:
        return gate.not_comparable(str(figures["verdict_withheld"]), remedies.for_other_rows)
    intervals = {name: interval for name, (_, interval) in differences_in(figures).items()}
    figure = "it differs from the baseline " + ", ".join(
        f"in {_in_points(name, interval)}" for name, interval in intervals.items()
    )
    if any(interval and interval[0] < interval[1] for interval in intervals.values()):
        figure = f"from {pluralize(figures['sample'], 'random label')}, {figure}"

    loss, most = f"a loss of {points:g} {'point' if points == 1 else 'points'}", points / 100
    in_doubt = [name for name, ends in intervals.items() if not (ends and (ends[0] > -most or ends[0] == 0))]
    if not in_doubt:
        return Verdict(True, f"{figure}, which rules out {loss}.")
    if lost := [name for name in in_doubt if (ends := intervals[name]) and ends[1] <= -most]:
        return Verdict(False, f"{figure}, which is {loss} or more in {' and '.join(lost)}.")
    sentences = [f"{figure}, which does not rule out {loss} in {' or '.join(in_doubt)}."]
    # No further label narrows what rows that may have been learnt leave open.
    is_held_up = figures["rows_maybe_learnt"] and intervals["recall"] and figures["recall_difference"] is None
    if not comparison.why_not_comparable:
        if advice := comparison.advice_to_correct(labels):
            sentences.append(advice)
        elif not is_held_up and (n_needed := comparison.labels_to_tell_from(labels, -most)):
            remedy = remedies.for_labels_after_verdict if figures["verdict"] else remedies.for_labels
            sentences.append(f"It needs about {pluralize(n_needed, 'more label')} to tell. {remedy}")
    return Verdict(False, " ".join(sentences + gate.doubt_from_learning(figures)))
