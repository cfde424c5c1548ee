"""A multi-label model's saved outputs through the commands, with scikit-learn as the oracle."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import accuracy_score, roc_auc_score
from support import latest, summary

from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.storage.location import Location

pytestmark = pytest.mark.slow
RANK = ("prioritize", "--task", "multi-label", "--predictions", "p.csv", "--out", "run")


def save_pool(n_classes, n_rows=300):
    """Save logits, and return their probabilities and the truth as data frames."""
    random = np.random.default_rng(0)
    ids = pd.Index([f"r{row}" for row in range(n_rows)], name="id")
    names = [f"{chr(97 + index % 26)}{chr(97 + index // 26)}q" for index in range(n_classes)]
    has_class = random.random((n_rows, n_classes)) < 1.5 / n_classes
    logits = np.where(has_class, 1, -3 - np.log(n_classes)) + random.normal(0, 2, has_class.shape)
    pd.DataFrame(logits, ids, names).to_csv("p.csv")
    return pd.DataFrame(expit(logits), ids, names), pd.DataFrame(has_class, ids, names).astype(int)


def joined(table, empty=""):
    return table.apply(lambda row: ", ".join(table.columns[row == 1]) or empty, axis=1).rename("label")


@pytest.mark.parametrize(("n_classes", "as_lists"), [(4, False), (4, True), (40, True), (100, False)])
def test_the_mistakes_and_the_apfd_are_those_of_scikit_learn(cli, n_classes, as_lists):
    p, truth = save_pool(n_classes)
    (joined(truth) if as_lists else truth.iloc[::-1, ::-1]).to_csv("truth.csv")
    cli(*RANK, "--truth", "truth.csv", "--threshold", "0.3")
    is_said, run = p >= 0.3, summary()
    assert (run["task"], run["outputs"], list(run["methods"])) == (
        "multi-label",
        "logits",
        ["expected-errors"],
    )
    assert run["rows"] - run["misclassified"] == accuracy_score(truth, is_said, normalize=False)
    assert run["predicted"] == is_said.sum().tolist()
    area = roc_auc_score((is_said != truth).any(axis=1), (p - is_said).abs().sum(axis=1))
    assert run["methods"]["expected-errors"]["apfd_normalized"] == pytest.approx(area)


@pytest.mark.parametrize("n_classes", [4, 100])
def test_labels_typed_into_the_queue_are_learnt_from_and_exported(cli, n_classes):
    p, truth = save_pool(n_classes)
    said, true = joined(p >= 0.5, "(none)"), joined(truth, "(none)")
    cli(*RANK, "--method", "adaptive")
    queue = pd.read_csv("run/queue.csv", keep_default_na=False)
    assert queue.predicted.tolist() == queue.predicted_name.tolist() == said[queue.id].tolist()
    labelled = queue.id[:60].tolist()
    queue.loc[:59, "label"] = true[labelled].to_numpy()
    queue.to_csv("run/queue.csv", index=False)

    cli(*RANK, "--method", "adaptive", "--labels", "run/queue.csv")
    assert summary()["rows_labelled"] == 60
    assert summary()["mistakes_labelled"] == (said != true)[labelled].sum()
    cli("export", "--run", "run", "--format", "csv", "--out", "results.csv")
    results = pd.read_csv("results.csv", index_col="id", keep_default_na=False)
    assert results.label.to_dict() == true[labelled].to_dict()
    assert results.predicted.to_dict() == said[labelled].to_dict()
    assert results.correct.to_dict() == (said == true)[labelled].to_dict()

    cli(*RANK[:-1], "other", "--labels", "results.csv")
    assert summary("other")["mistakes_labelled"] == (said != true)[labelled].sum()


@pytest.mark.parametrize("n_classes", [4, 100])
def test_another_threshold_is_a_new_model_that_fixes_and_breaks_rows(cli, n_classes):
    p, truth = save_pool(n_classes)
    truth.to_csv("truth.csv")
    night = ("nightly", *RANK[1:-1], "nights", "--truth", "truth.csv")
    cli(*night)
    cli(*night, "--threshold", "0.2")
    was_right, is_right = (((p >= threshold) == truth).all(axis=1) for threshold in (0.5, 0.2))
    model = summary(latest())["changes"]["model"]
    assert (model["fixed"], model["broken"]) == ((is_right & ~was_right).sum(), (was_right & ~is_right).sum())
    changes = pd.read_csv(latest() / "model-changes.csv", index_col="id")
    assert changes.predicted_before.tolist() == joined(p >= 0.5, "(none)")[changes.index].tolist()


def test_a_folder_with_a_sample_keeps_its_task_and_one_class_methods_are_refused(cli):
    save_pool(4)
    assert "expected-errors, errors-per-effort, random" in cli(*RANK, "--method", "dsa", status=2)
    assert "--second-opinion needs one class" in cli(*RANK, "--second-opinion", "p.csv", status=2)
    cli(RANK[0], *RANK[3:])  # which leaves no label and no sample, so that the task may still change
    cli(*RANK, "--method", "adaptive")
    assert "holds a multi-label run" in cli(RANK[0], *RANK[3:], status=2)


@pytest.mark.parametrize("method", ["expected-errors", "adaptive"])
def test_the_page_gets_each_rows_decisions_to_learn_from(cli, method):
    p, _ = save_pool(4)
    cli(*RANK, "--method", method)
    decisions = RankedRows(Run.open(Location.parse("run"))).signals.decisions
    assert expit(decisions.logits) == pytest.approx(p.to_numpy(), abs=1e-5)
    assert np.array_equal(decisions.is_said, p >= 0.5)
