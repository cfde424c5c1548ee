"""The prediction is that of the deployed classifier: by its threshold, its saved column, or --threshold."""

from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV, TunedThresholdClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from support import PageClient, by_row, classifier, latest, ranking, summary

import distgini
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.storage.location import Location

_random = np.random.default_rng(0)
X = pd.DataFrame(_random.normal(size=(600, 2)), columns=["spend", "tenure"])
P_FRAUD = expit(1.5 * X.spend - X.tenure - 1).to_numpy()
Y = (_random.random(600) < P_FRAUD).astype(int)
NAMES = np.array(["ok", "fraud"])
RANK = ("prioritize", "--probabilities", "p.csv", "--out", "run")
NIGHT = ("nightly", "--probabilities", "p.csv", "--out", "nights")


def save_outputs(name="p.csv", p=P_FRAUD, **columns):
    table = pd.DataFrame({"id": [f"r{row}" for row in range(len(p))], "p_ok": 1 - p, "p_fraud": p, **columns})
    table.to_csv(name, index=False)


def predicted(run="run"):
    return by_row(ranking(run), "predicted")


def fixed(threshold, **options):
    return FixedThresholdClassifier(LogisticRegression(), threshold=threshold, **options)


def catboost():
    model = pytest.importorskip("catboost").CatBoostClassifier(10, thread_count=1, allow_writing_files=False)
    model.fit(X, Y, verbose=False).set_probability_threshold(0.3)
    return model


def forest():
    """Its ten votes often equal the threshold exactly."""
    trees = RandomForestClassifier(10, random_state=0)
    return FixedThresholdClassifier(trees, threshold=0.3).fit(X[:200], Y[:200])


OWN_THRESHOLDS = {
    "fixed": lambda: fixed(0.15).fit(X, Y),
    "first class positive": lambda: fixed(0.2, pos_label="fraud").fit(X, NAMES[Y]),
    "booleans": lambda: fixed(0.8, pos_label=False).fit(X, Y == 1),
    "on log-odds": lambda: fixed(-1.0, response_method="decision_function").fit(X, Y),
    "tuned": lambda: TunedThresholdClassifierCV(LogisticRegression(), cv=2).fit(X, Y),
    "tuned for the first class": lambda: TunedThresholdClassifierCV(
        LogisticRegression(), scoring="f1", cv=2
    ).fit(X, 2 - Y),
    "search of a pipeline": lambda: GridSearchCV(
        make_pipeline(StandardScaler(), fixed(0.5)), {"fixedthresholdclassifier__threshold": [0.1, 0.2]}, cv=2
    ).fit(X, Y),
    "frozen": lambda: FrozenEstimator(fixed(0.15).fit(X, Y)),
    "forest": forest,
    "catboost": catboost,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", OWN_THRESHOLDS)
def test_a_model_keeps_its_own_threshold(kind):
    model = OWN_THRESHOLDS[kind]()
    own = model.predict(X)
    assert (own != model.classes_[model.predict_proba(X).argmax(axis=1)]).any()
    truth = np.roll(own, 1)
    run = distgini.prioritize(model, X, truth=truth, out="run")
    np.testing.assert_array_equal(model.classes_[by_row(run.ranking, "predicted")], own)
    assert run["misclassified"] == np.sum(own != truth)
    assert run["decision_rule"]["source"] == "model"
    assert not any("predict differs" in warning for warning in run["warnings"])


def test_a_threshold_that_the_models_predict_ignores_is_not_used():
    model = CalibratedClassifierCV(fixed(0.15), cv=2).fit(X, Y)
    run = distgini.prioritize(model, X, out="run")
    np.testing.assert_array_equal(by_row(run.ranking, "predicted"), model.predict(X))
    assert (run["decision_rule"], run["warnings"]) == (None, [])


class Cautious(LogisticRegression):
    def predict(self, rows):
        return (self.predict_proba(rows)[:, 1] >= 0.3).astype(int)


class Broken(LogisticRegression):
    def predict(self, rows):
        raise RuntimeError("no licence")


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Cautious(), "acts like --threshold 0.3."),
        (SVC(probability=True, class_weight="balanced", random_state=0), "own predict differs"),
        (Broken(), "predict failed (RuntimeError: no licence)"),
    ],
)
def test_a_predict_that_decides_in_another_way_is_reported(model, message):
    [warning] = distgini.prioritize(model.fit(X, Y), X, out="run")["warnings"]
    assert message in warning


def test_the_option_overrules_the_model_and_inspect_shows_either(cli):
    model = fixed(0.15).fit(X, Y)
    joblib.dump(model, "model.joblib")
    X.to_csv("pool.csv", index=False)
    given = ("--model", "model.joblib", "--trust", "--inputs", "pool.csv")
    assert "class '1' if its probability is at least 0.15" in cli("inspect", *given)
    assert "at least 0.7. That overrules" in cli("inspect", *given, "--threshold", 0.7)
    cli("prioritize", *given, "--threshold", 0.7, "--out", "run")
    np.testing.assert_array_equal(predicted(), model.predict_proba(X)[:, 1] >= 0.7)
    assert summary()["warnings"] == []


def test_the_queue_the_slices_and_a_stored_run_follow_the_threshold(cli):
    save_outputs(label=NAMES[Y])
    cli(*RANK, "--threshold", 0.2, "--budget", 20)
    decided = (P_FRAUD >= 0.2).astype(int)
    first = P_FRAUD[pd.read_csv("run/queue.csv").row]
    assert 0.2 <= first.min() < first.max() < 0.24
    sizes = {entry["value"]: entry["rows"] for entry in summary()["slices"]}
    assert sizes == {"ok": np.sum(decided == 0), "fraud": np.sum(decided == 1)}
    assert "at least 0.2" in Path("run/report.html").read_text()

    results = distgini.open_run("run").results
    assert list(results.predicted) == list(NAMES[decided])
    assert list(results.correct) == list(decided == Y)
    np.testing.assert_allclose(results.confidence, np.where(decided, P_FRAUD, 1 - P_FRAUD))
    with PageClient() as page:
        answer = page.call("next", count=20)
    for row in answer["rows"]:
        assert f'data-classes="{decided[row]},{1 - decided[row]}"' in answer["cards"]


@pytest.mark.parametrize("title", ["y_pred", "PredictedLabel"])
def test_saved_predictions_give_the_ranking_of_their_threshold(cli, title):
    save_outputs(**{title: NAMES[(P_FRAUD >= 0.2).astype(int)]})
    assert "at least 0.2" in cli("inspect", *RANK[1:3])
    cli(*RANK)
    cli(*RANK[:-1], "given", "--threshold", "fraud=0.2")
    pd.testing.assert_frame_equal(ranking(), ranking("given"))
    assert (summary()["decision_rule"]["column"], summary()["warnings"]) == (title, [])
    cli(*RANK, "--prediction-column", "none")
    np.testing.assert_array_equal(predicted(), P_FRAUD > 0.5)


def test_saved_predictions_of_the_likeliest_class_change_no_ranking(cli):
    methods = ("deepgini", "least-confidence", "consensus")
    options = [word for method in methods for word in ("--method", method)]
    save_outputs(prediction=P_FRAUD > 0.5)
    cli(*RANK, *options)
    cli(*RANK[:-1], "plain", *options, "--prediction-column", "none")
    for method in methods:
        pd.testing.assert_frame_equal(ranking("run", method), ranking("plain", method), check_exact=True)


def test_predictions_that_no_threshold_explains_still_decide(cli):
    is_exception = (np.arange(600) % 50 == 0) & (np.abs(P_FRAUD - 0.2) > 0.05)
    decided = ((P_FRAUD >= 0.2) ^ is_exception).astype(int)
    save_outputs(decision=np.where(np.arange(600) == 7, "", NAMES[decided]), label=NAMES[Y])
    printed = cli(*RANK, "--prediction-column", "Decision")
    assert f"at least 0.2, except in {is_exception.sum()} of 599 rows" in printed
    assert "is empty in 1 row" in printed
    np.testing.assert_array_equal(predicted(), decided)
    assert summary()["misclassified"] == np.sum(decided != Y)

    rows = RankedRows(Run.open(Location.parse("run")))
    assert [rows.choices(row)[0][0] for row in range(0, 600, 50)] == list(decided[::50])
    for group in rows.mistake_groups(Y, np.arange(0)):
        assert dict(group.predictions) == pd.Series(decided[group.mistakes]).value_counts().to_dict()


@pytest.mark.parametrize(
    ("column", "message"),
    [(np.arange(600) % 2, "does not follow from the outputs"), (["spam"] * 600, "line 2 has 'spam'")],
)
def test_a_column_that_only_looks_like_predictions_is_named_and_not_used(cli, column, message):
    save_outputs(pred=column)
    assert message in cli(*RANK)
    np.testing.assert_array_equal(predicted(), P_FRAUD > 0.5)


def test_predictions_under_several_thresholds_are_followed(cli):
    decided = np.resize([0.03, 0.6], 600) <= P_FRAUD
    save_outputs(y_pred=decided)
    assert "which no threshold explains" in cli(*RANK)
    np.testing.assert_array_equal(predicted(), decided)


def test_the_low_accuracy_of_a_low_threshold_is_no_sign_of_wrong_classes(cli):
    save_outputs(label=NAMES[Y])
    cli(*RANK, "--threshold", 0.03)
    assert summary()["misclassified"] > 300
    assert summary()["warnings"] == []
    save_outputs(label=NAMES[1 - Y])
    assert "Check --classes" in cli(*RANK, "--threshold", 0.3)


def test_a_column_of_any_title_that_follows_a_threshold_is_pointed_out(cli):
    save_outputs(blocked=(P_FRAUD >= 0.2).astype(int), weekend=np.arange(600) % 2)
    cli(*RANK)
    [warning] = summary()["warnings"]
    assert (
        "at least 0.2. If that is what the deployed model predicted, pass --prediction-column blocked"
        in warning
    )
    np.testing.assert_array_equal(predicted(), P_FRAUD > 0.5)


def test_a_threshold_for_each_class_is_recovered_from_saved_predictions(cli):
    p, _ = classifier(2000, skill=1, n_classes=3)
    decided = (p / [0.6, 0.3, 0.1]).argmax(axis=1)
    pd.DataFrame(p, columns=["cat", "dog", "emu"]).assign(y_pred=decided).to_csv("p.csv", index=False)
    cli(*RANK)
    np.testing.assert_allclose(summary()["decision_rule"]["thresholds"], [0.6, 0.3, 0.1], atol=0.01)
    cli(*RANK, "--threshold", "emu=0.1,cat=0.6,dog=0.3")
    np.testing.assert_array_equal(predicted(), decided)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--prediction-column", "y_prd"), "Did you mean 'y_pred'"),
        (("--prediction-column", "label"), "with --label-column"),
        (("--prediction-column", "y_pred", "--threshold", 0.2), "Give one"),
    ],
)
def test_a_wrong_prediction_column_is_refused(cli, options, message):
    save_outputs(y_pred=Y, label=Y)
    assert message in cli(*RANK, *options, status=2)


@pytest.mark.slow
def test_a_changed_threshold_is_a_new_model_that_the_gate_judges(cli):
    save_outputs(label=NAMES[Y])
    cli(*NIGHT)
    cli(*NIGHT, "--threshold", 0.5)
    assert summary(latest())["changes"]["model"] is None
    cli(*NIGHT, "--threshold", 0.02)
    changes = summary(latest())["changes"]["model"]
    difference = np.mean((P_FRAUD >= 0.02) == Y) - np.mean((P_FRAUD >= 0.5) == Y)
    assert (changes["is_new"], changes["verdict"]) == (True, "worse")
    assert changes["difference"] == pytest.approx(difference)
    cli("check", "--run", "nights", "--not-worse", 1, status=3)
    cli(*NIGHT)
    cli("check", "--run", "nights", "--not-worse", 1)


def test_a_threshold_that_changes_no_prediction_tonight_is_still_a_new_model(cli):
    save_outputs()
    cli(*NIGHT, "--threshold", 0.2)
    cli(*NIGHT, "--threshold", 0.2000001)
    changes = summary(latest())["changes"]["model"]
    assert (changes["is_new"], changes["predictions_changed"]) == (True, 0)


def test_a_reference_is_judged_by_the_same_rule(cli):
    save_outputs(y_pred=P_FRAUD >= 0.1)
    save_outputs("healthy.csv", P_FRAUD[::-1], y_pred=P_FRAUD[::-1] >= 0.1)
    cli(*NIGHT, "--reference", "healthy.csv")
    cli("check", "--run", "nights", "--no-drift")
    cli(*RANK, "--threshold", 0.4)
    assert "another threshold" in cli(*NIGHT, "--threshold", 0.1, "--reference", "run", status=2)


def test_a_second_opinion_decides_by_its_own_rule(cli):
    plain, cautious = LogisticRegression().fit(X, Y), fixed(0.15).fit(X, Y)
    n_disputed = np.sum(plain.predict(X) != cautious.predict(X))
    for name, (model, other) in {"one": (plain, cautious), "other": (cautious, plain)}.items():
        run = distgini.prioritize(model, X, second_opinion=other, method="disagreement", out=name)
        assert run["comparison"][0]["disagreements"] == n_disputed

    save_outputs()
    save_outputs("other.csv", y_pred=P_FRAUD >= 0.3)
    pd.read_csv("other.csv").iloc[::-1, [0, 2, 1, 3]].to_csv("other.csv", index=False)
    cli(
        *RANK,
        "--threshold",
        0.2,
        "--second-opinion",
        "other.csv",
        "--second-opinion",
        "p.csv",
        "--method",
        "disagreement",
    )
    disagreements = [entry["disagreements"] for entry in summary()["comparison"]]
    assert disagreements == [np.sum((P_FRAUD >= 0.2) & (P_FRAUD < 0.3)), 0]


@pytest.mark.parametrize("title", ["label_{}", "{}", "is_{}", "y_true_{}"])
def test_logits_beside_several_labels_a_row_are_refused(cli, title):
    truth = np.random.default_rng(0).random((50, 3)) < 0.6
    logits = pd.DataFrame(np.where(truth, 4, -4) + np.random.default_rng(1).normal(size=(50, 3)))
    logits.columns = ["logit_cat", "logit_dog", "logit_emu"]
    labels = {title.format(name): column for name, column in zip(["cat", "dog", "emu"], truth.T, strict=True)}
    logits.assign(**labels).to_csv("p.csv", index=False)
    assert "multi-label" in cli(*RANK, status=2)
    assert "multi-label" in cli("inspect", *RANK[1:3], status=2)
    cli(*RANK, "--label-column", "none")


def test_independent_sigmoids_are_named(cli):
    np.save("p.npy", np.random.default_rng(0).random((50, 4)))
    assert "multi-label" in cli("prioritize", "--probabilities", "p.npy", "--out", "run", status=2)


@pytest.mark.parametrize("kind", ["csv", "parquet", "jsonl"])
def test_uneven_lists_of_labels_are_named(cli, kind):
    table = pd.DataFrame({"logit_0": [3.5, -2.5], "logit_1": [4.5, 1.5], "labels": [[0, 1], [1]]})
    writers = {
        "csv": table.to_csv,
        "parquet": table.to_parquet,
        "jsonl": partial(table.to_json, orient="records", lines=True),
    }
    writers[kind](f"p.{kind}", index=False)
    assert "multi-label" in cli("prioritize", "--probabilities", f"p.{kind}", "--out", "run", status=2)
    np.save("p.npy", table.iloc[:, :2])
    assert "multi-label" in cli("inspect", "--probabilities", "p.npy", "--truth", f"p.{kind}", status=2)


def test_a_threshold_that_leaves_one_class_is_named_as_the_likely_cause(cli):
    np.save("p.npy", np.random.default_rng(0).dirichlet([20, 20], 300))
    printed = cli("prioritize", "--probabilities", "p.npy", "--threshold", 0.1, "--out", "run")
    assert "300 of 300 rows get one class" in printed
    assert "--threshold NAME=T" in printed
