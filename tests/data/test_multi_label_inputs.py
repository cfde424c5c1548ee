"""Multi-label outputs and labels mean the same in every file and object."""

import json
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from scipy.special import logit
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import ClassifierChain, MultiOutputClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import by_row

import distgini
from distgini import InputError

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
NAMES = ["cat", "other", "name", "class"]  # three of which are also usual titles of other columns
RNG = np.random.default_rng(0)
P = RNG.random((40, 4)).round(4)
P[:, 1] = 1 - P[:, 0]  # so two of them sum to 1
P[:, 3] = 0  # and one has no fraction
TRUTH = ((P >= 0.5) ^ (RNG.random(P.shape) < 0.15)).astype(int)
TRUTH[0] = 0
IDS = [f"r{row}" for row in range(len(P))]
OUTPUTS = pd.DataFrame(P, columns=NAMES)
FLAGS = pd.DataFrame(TRUTH, columns=NAMES)
LISTS = [[name for name, flag in zip(NAMES, row, strict=True) if flag] for row in TRUTH]
INDEXES = [np.flatnonzero(row).tolist() for row in TRUTH]


def rank(outputs, **options):
    return distgini.prioritize(predictions=outputs, task="multi-label", quiet=True, **options)


def assert_own(run, p=P, truth=TRUTH):
    is_said = p >= 0.5
    is_wrong = (is_said != truth).any(axis=1)
    assert run["task"] == "multi-label"
    np.testing.assert_allclose(by_row(run.ranking), np.abs(p - is_said).sum(axis=1), atol=1e-4)
    assert run["misclassified"] == is_wrong.sum()
    apfd = distgini.apfd(run.ranking.row, is_wrong)
    assert run["methods"]["expected-errors"]["apfd"] == pytest.approx(apfd, abs=1e-4)


def save(frame, name):
    frame = frame.copy()
    frame.insert(0, "id", [IDS[row] for row in frame.index])
    if name.endswith(".jsonl"):
        Path(name).write_text("\n".join(map(json.dumps, frame.to_dict("records"))))
    else:
        getattr(frame, {"csv": "to_csv", "parquet": "to_parquet"}[name.rpartition(".")[2]])(name, index=False)
    return name


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
def test_a_truth_file_may_have_flags_or_lists(suffix):
    outputs = save(OUTPUTS, f"p.{suffix}")
    for number, truth in enumerate(
        [
            FLAGS.iloc[::-1, ::-1].astype(bool).assign(is_new=1, note="x"),
            FLAGS.add_prefix("label_"),
            pd.DataFrame({"labels": LISTS}),
            pd.DataFrame({"labels": INDEXES}),
            pd.DataFrame({"labels": TRUTH.tolist()}),
        ]
    ):
        assert_own(rank(outputs, truth=save(truth, f"{number}.{suffix}")))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
def test_the_truth_may_lie_beside_the_outputs_and_is_no_metadata(suffix):
    tables = [
        OUTPUTS.add_prefix("p_").join(FLAGS).assign(weight=np.resize([1.5, 2.5], len(P))),
        FLAGS.add_prefix("true_").join(OUTPUTS),
        OUTPUTS.assign(labels=LISTS),
    ]
    for number, table in enumerate(tables):
        run = rank(save(table, f"{number}.{suffix}"))
        assert_own(run)
        assert run["classes"] == NAMES
        assert set(run["metadata"]["columns"] if run.get("metadata") else ()) <= {"weight"}


def test_arrays_of_logits_and_lists_in_a_cell():
    p = P.clip(0.001, 0.999)
    np.savez("both.npz", logits=logit(p), labels=TRUTH)
    assert_own(rank("both.npz"), p)
    assert_own(rank(save(pd.DataFrame({"probs": P.tolist(), "labels": INDEXES}), "p.jsonl")))


def test_objects_may_be_matrices_lists_or_frames():
    truths = [
        TRUTH == 1,
        sparse.csr_matrix(TRUTH),
        LISTS,
        TRUTH.tolist(),
        pd.Series(map(set, LISTS))[::-1],
        FLAGS.iloc[:, ::-1],
        pl.from_pandas(FLAGS),
        pl.Series(LISTS, dtype=pl.List(pl.String)),
    ]
    for truth in truths:
        assert_own(rank(OUTPUTS, truth=truth))
    by_class = [np.c_[1 - column, column] for column in P.T]
    assert_own(distgini.prioritize(predictions=by_class, truth=INDEXES, quiet=True))


def test_an_empty_list_is_a_label_and_none_is_not():
    run = rank(OUTPUTS, labels={0: [], 1: None, 2: ["cat", "name"]}, out="run")
    run.add_labels(FLAGS[3:5])
    run.add_labels(["5"], np.array([[0, 1, 0, 0]]))
    expected = {"0": "(none)", "2": "cat, name", "5": "other"}
    expected |= {str(row): ", ".join(LISTS[row]) or "(none)" for row in (3, 4)}
    assert dict(zip(run.results.id, run.results.label, strict=True)) == expected


def test_a_faulty_truth_is_refused_with_its_place():
    outputs = save(OUTPUTS, "p.csv")
    with pytest.raises(InputError, match=r"has the columns other, cat, name, kind, but the classes are cat"):
        rank(outputs, truth=save(FLAGS.set_axis(["other", "cat", "name", "kind"], axis=1), "a.csv"))
    gap = FLAGS.astype("Int8")
    gap.loc[7, "name"] = None
    with pytest.raises(InputError, match=r"b.csv: line 9 has .* for the class 'name'"):
        rank(outputs, truth=save(gap, "b.csv"))


def test_a_class_that_only_the_truth_has_is_announced_and_numpy_may_write_the_truth():
    run = rank(save(OUTPUTS[NAMES[:3]], "p.csv"), truth=save(FLAGS, "truth.csv"))
    assert any("'class' are no class of the model" in warning for warning in run["warnings"])
    np.savetxt("truth.txt", TRUTH)
    assert_own(rank(P, truth="truth.txt"))


def estimator(name):
    if name == "xgboost":
        return __import__(name).XGBClassifier(n_estimators=5, n_jobs=1)
    if name == "catboost":
        options = {"verbose": 0, "thread_count": 1, "allow_writing_files": False}
        return __import__(name).CatBoostClassifier(5, loss_function="MultiLogloss", **options)
    return {
        "forest": RandomForestClassifier(7, random_state=0),
        "each": make_pipeline(StandardScaler(), MultiOutputClassifier(LogisticRegression())),
        "against the rest": OneVsRestClassifier(LogisticRegression()),
        "chain": ClassifierChain(LogisticRegression()),
        "network": MLPClassifier(4, max_iter=5, random_state=0),
    }[name]


@pytest.mark.parametrize(
    "name", ["forest", "each", "against the rest", "chain", "network", "xgboost", "catboost"]
)
def test_an_estimator_declares_the_task_and_its_mistakes_are_those_of_predict(name):
    rows = pd.DataFrame(np.random.default_rng(1).normal(size=(len(P), 3)) + TRUTH[:, :3], columns=list("abc"))
    truth = np.c_[TRUTH, np.zeros(len(P), int), np.ones(len(P), int)] if name == "forest" else TRUTH
    model = estimator(name).fit(rows, truth)
    run = distgini.prioritize(model, rows, truth=truth, quiet=True)
    assert run["task"] == "multi-label" and len(run["classes"]) == truth.shape[1]
    assert run["misclassified"] == (model.predict(rows) != truth).any(axis=1).sum()


def test_targets_of_three_classes_are_refused_by_name():
    model = RandomForestClassifier(2).fit(P, np.c_[TRUTH[:, 0], np.arange(len(P)) % 3])
    with pytest.raises(InputError, match="2 targets, of which number 1 is not a choice between 0 and 1"):
        distgini.prioritize(model, P)


def test_a_function_never_gets_the_columns_of_the_truth():
    pool = save(OUTPUTS.add_prefix("x ").join(FLAGS), "pool.csv")
    assert_own(
        distgini.prioritize(pd.DataFrame.to_numpy, pool, task="multi-label", classes=NAMES, quiet=True)
    )


def test_inspect_shows_the_task_and_the_reading(cli):
    printed = cli(
        "inspect", "--task", "multi-label", "--predictions", save(OUTPUTS.assign(labels=LISTS), "p.csv")
    )
    assert "Task: multi-label" in printed and "Truth: 40 of 40 rows" in printed
    assert f"Predicted: cat {np.sum(P[:, 0] >= 0.5)}, other" in printed
    joblib.dump(OneVsRestClassifier(LogisticRegression()).fit(P, TRUTH), "model.joblib")
    np.save("rows.npy", P)
    assert "Task: multi-label" in cli("inspect", "--model", "model.joblib", "--trust", "--inputs", "rows.npy")
