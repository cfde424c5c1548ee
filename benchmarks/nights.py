"""A team's three questions on the published pools: how accurate, is the new model better, may we ship?

`nights.py [RUNS] [PART ...]` sets the runs for each pool (200), and runs only `week`, `verdict` or `gate`.
The draws, the estimates and the tests are the product's own, on a workspace in memory.
"""

import sys

import numpy as np
import published
from ranking import as_probabilities
from subjects import conclude, show
from team import Team, half_width, holds

from distgini.findings import gate
from distgini.findings.candidate import Candidate

RUNS = next((int(word) for word in sys.argv[1:] if word.isdigit()), 200)
NIGHTS, BUDGET, SHARE = 7, 100, 0.3
DISAGREEMENT, GAP = 1 / 8, 0.03
LOOK_EVERY, MOST_LABELS, LABELS_FOR_VERDICT = 50, 5000, 300
targets = []


def pools():
    for name in published.NAMES:
        data = published.load(name)
        yield name, as_probabilities(data["outputs"]), data["truth"]


def one_week(p, truth, seed, share):
    """Return the team after seven nights of new rows, in an order of this seed's, and the run after them."""
    size = min(1000, len(p) // NIGHTS)
    rows = np.random.default_rng(seed).permutation(len(p))[: NIGHTS * size]
    p, team = p[rows], Team(truth[rows], seed)
    for night in range(1, NIGHTS + 1):
        team.run_night(p[: night * size])
        team.label_queue(BUDGET, share)
    team.run_night(p)
    return team


def week_figures(p, truth, seed):
    team = one_week(p, truth, seed, SHARE)
    is_right = team.rows.predictions.key == team.truth
    whole, recent = (team.accuracy(window).figures()["estimate"] for window in (None, 3))
    without_draws = one_week(p, truth, seed, 0) if seed < 20 else None
    return (
        half_width(whole["accuracy_interval"]),
        holds(whole["accuracy_interval"], is_right.mean()),
        half_width(recent["accuracy_interval"]),
        holds(recent["accuracy_interval"], is_right[-recent["rows"] :].mean()),
        whole["mistakes_found"] / np.sum(~is_right & without_draws.is_labelled) if without_draws else np.nan,
    )


def week():
    by_pool = {
        name: np.nanmean([week_figures(p, truth, seed) for seed in range(RUNS)], axis=0)
        for name, p, truth in pools()
    }
    mean, least = np.mean(list(by_pool.values()), axis=0), np.min(list(by_pool.values()), axis=0)
    lines = [
        (name, f"±{width:.1f}", f"{held:.1%}", f"±{recent:.1f}", f"{recent_held:.1%}", f"{found:.0%}")
        for name, (width, held, recent, recent_held, found) in (by_pool | {"mean": mean}).items()
    ]
    show(("pool", "the week", "held", "three nights", "held", "mistakes found"), lines, 1)
    targets.append(("the week's interval in points, at most 5 on average", mean[0], mean[0] <= 5))
    targets.append(("the share of runs in which it holds, at least .95", mean[1], mean[1] >= 0.95))
    targets.append(("the same on the worst pool, at least .92", least[1], least[1] >= 0.92))
    targets.append(("mistakes found beside no draws, at least .9", mean[4], mean[4] >= 0.9))


def two_models(p, truth, gap, seed):
    """Return two models that disagree on an eighth of the rows, the second being more accurate by `gap`.

    Each takes the runner-up on some rows that the published model gets right, mostly unsure ones. So one of
    the two is right on every such row, which is the hardest case.
    """
    right = np.flatnonzero(p.argmax(axis=1) == truth)
    doubt = np.sqrt(1.01 - p[right].max(axis=1))
    n_changed = 2 * round(DISAGREEMENT * len(p) / 2)
    changed = np.random.default_rng(seed).choice(right, n_changed, replace=False, p=doubt / doubt.sum())
    changed = np.random.default_rng(seed).permutation(changed)
    models = []
    for rows in np.split(changed, [round((n_changed + gap * len(p)) / 2)]):
        outputs = p.copy()
        outputs[rows, truth[rows]] = -1
        outputs[rows, outputs[rows].argmax(axis=1)] = p[rows, truth[rows]] + 1e-9
        outputs[rows, truth[rows]] = 0
        models.append(outputs)
    return models


def looks_at_a_new_model(p, truth, gap, seed, most_labels):
    """Yield the comparison, the labels and the verdict after every 50 labels of the disputed rows."""
    old, new = two_models(p, truth, gap, seed)
    team = Team(truth, seed)
    team.run_night(old)
    team.run_night(new)
    comparison = Candidate.find(team.rows, team.evidence, team.known).comparison
    draws = comparison.next_draws(team.known, np.ones(len(p), bool))[:most_labels]
    for start in range(0, len(draws), LOOK_EVERY):
        team.label(draws[start : start + LOOK_EVERY])
        yield comparison, team.known, comparison.verdict(team.known)


def first_verdict(p, truth, gap, seed, most_labels):
    looks = looks_at_a_new_model(p, truth, gap, seed, most_labels)
    return next((figures["verdict"] for _, _, figures in looks if figures["verdict"]), None)


def verdict():
    by_pool = {}
    for name, p, truth in pools():
        by_pool[name] = [
            np.mean([first_verdict(p, truth, gap, seed, most) in verdicts for seed in range(RUNS)])
            for gap, most, verdicts in (
                (-GAP, LABELS_FOR_VERDICT, ["worse"]),
                (GAP, LABELS_FOR_VERDICT, ["better"]),
                (0, MOST_LABELS, ["better", "worse"]),
            )
        ]
    shares = np.array(list(by_pool.values()))
    lines = [
        (name, *(f"{share:.1%}" for share in own))
        for name, own in (by_pool | {"mean": shares.mean(0)}).items()
    ]
    show(("pool", "worse is called worse", "better is called better", "equals ever get a verdict"), lines, 1)
    right, false = shares[:, :2].min(), shares[:, 2].max()
    targets.append(
        ("the right verdict within 300 labels on the worst pool, at least .9", right, right >= 0.9)
    )
    targets.append(("a verdict on equal models on the worst pool, at most .05", false, false <= 0.05))


def accuracy_ever_passes(p, truth, seed):
    """The threshold lies one row above the model's accuracy."""
    team = Team(truth, seed)
    team.run_night(p)
    threshold = (np.sum(p.argmax(axis=1) == truth) + 1) / len(p)
    for _ in range(min(MOST_LABELS, len(p)) // LOOK_EVERY):
        team.label_draws(LOOK_EVERY)
        if gate.accuracy_interval(team.accuracy())[0] >= threshold - 1e-12:
            return True
    return False


def not_worse_ever_passes(p, truth, seed):
    """The model is a row or two more than one point worse."""
    looks = looks_at_a_new_model(p, truth, -0.01 - 2 / len(p), seed, MOST_LABELS)
    return any(gate.not_worse(*look, 1, gate.IN_WORKSPACE).passed for look in looks)


def false_passes():
    by_pool = {
        name: [
            np.mean([ever_passes(p, truth, seed) for seed in range(RUNS)])
            for ever_passes in (accuracy_ever_passes, not_worse_ever_passes)
        ]
        for name, p, truth in pools()
    }
    shares = np.array(list(by_pool.values()))
    lines = [
        (name, *(f"{share:.1%}" for share in own))
        for name, own in (by_pool | {"mean": shares.mean(0)}).items()
    ]
    show(("pool", "--min-accuracy ever passes", "--not-worse ever passes"), lines, 1)
    targets.append(("a false pass on the worst pool, at most .05", shares.max(), shares.max() <= 0.05))


parts = {"week": week, "verdict": verdict, "gate": false_passes}
for part in [word for word in sys.argv[1:] if word in parts] or parts:
    parts[part]()
conclude(*targets)
