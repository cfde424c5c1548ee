"""A CSV or Parquet pool reaches a model in the types that the model was fitted to."""

from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from random_tables import LIBRARIES, fitted_table
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import VotingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from support import assert_scores, by_row, ranking, save_onnx, softmax

import distgini
from distgini import InputError

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def frame_from(path, **options):
    """Return the data frame that a function gets of a file, and the run's warnings."""
    batches = []
    run = distgini.prioritize(lambda rows: batches.append(rows) or np.full(len(rows), 0.25), path, **options)
    return batches[1:], [warning for warning in run["warnings"] if path in warning]


@pytest.mark.parametrize("library", LIBRARIES)
def test_our_outputs_are_the_models_own_on_random_files(library):
    for seed in range(3):
        model, frame = fitted_table(library, seed)
        joblib.dump(model, f"{seed}.joblib")
        saved = frame.iloc[:, ::-1].assign(note="x")
        saved.to_csv(f"{seed}.csv", index=bool(seed % 2))
        saved.to_parquet(f"{seed}.parquet", row_group_size=70)
        for path in (f"{seed}.csv", f"{seed}.parquet"):
            run = distgini.prioritize(f"{seed}.joblib", path, trust=True, workers=1, shard_rows=50)
            assert_scores(run.ranking, model.predict_proba(frame), 1e-6)


class OwnStep(BaseEstimator, TransformerMixin):
    def fit(self, rows, classes):
        return self

    def transform(self, rows):
        return rows


def regions():
    frame = pd.DataFrame(
        {
            "region": ["NA", "EU", np.nan, "NA"] * 5,
            "zip": ["01234", "1234", "1234", "00501", "1234"] * 4,
            "spend": np.linspace(0, 1, 20),
        }
    )
    encoder = make_pipeline(SimpleImputer(strategy="constant"), OneHotEncoder(handle_unknown="ignore"))
    columns = make_column_transformer((encoder, ["region", "zip"]), remainder="passthrough")
    return (
        make_pipeline(columns, LogisticRegression()),
        frame,
        (frame.region == "NA") | (frame.zip == "01234"),
    )


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: GridSearchCV(model, {"logisticregression__C": [1]}, cv=2),
        lambda model: CalibratedClassifierCV(model, cv=2),
        lambda model: FixedThresholdClassifier(model),
        lambda model: VotingClassifier([("only", model)], voting="soft"),
        lambda model: make_pipeline(FunctionTransformer(pd.DataFrame.copy), model),
        lambda model: make_pipeline(OwnStep(), model),
    ],
)
def test_the_types_are_found_inside_other_estimators(wrap):
    model, frame, classes = regions()
    model = wrap(model).fit(frame, classes)
    frame.to_csv("pool.csv", index=False)
    run = distgini.prioritize(model, "pool.csv")
    assert_scores(run.ranking, model.predict_proba(frame), 1e-6)
    assert not [warning for warning in run["warnings"] if "pool.csv" in warning]


def test_inspect_shows_the_types_and_other_cells_are_never_taken_from_the_cache(cli):
    model, frame, classes = regions()
    joblib.dump(model.fit(frame, classes), "model.joblib")
    for pool in (frame, frame.replace({"NA": np.nan, "01234": "1234"})):  # whose rows have the same digests
        pool.to_csv("pool.csv", index=False)
        run = distgini.prioritize(model, "pool.csv", out="run")
        assert_scores(run.ranking, model.predict_proba(pool), 1e-6)
    frame.to_csv("pool.csv", index=False)
    printed = cli("inspect", "--model", "model.joblib", "--trust", "--inputs", "pool.csv")
    assert "text, in which 'NA' is not missing (as the model knows it): 'region'" in printed
    assert "text (as the model knows it): 'zip'" in printed and "number: 'spend'" in printed


def test_a_function_gets_what_pandas_would_read_but_for_codes():
    Path("pool.csv").write_text(
        "count,gaps,flag,zip,region,town,ticket,large\n"
        "1,1,True,01234,NA,NA,17,9007199254740993\n"
        "2,,False,1234,,Rome,18,1\n"
        "3,3,True,501,EU,Oslo,A/5,2\n"
    )
    [batch, *_], warnings = frame_from("pool.csv")
    expected = pd.read_csv("pool.csv", dtype={"zip": str}).assign(region=["NA", np.nan, "EU"])
    pd.testing.assert_frame_equal(batch, expected, check_exact=True)
    assert [title for title in expected for warning in warnings if repr(title) in warning] == [
        "zip", "region", "town", "ticket"
    ]  # fmt: skip


def test_a_column_is_text_in_all_files_of_a_folder_or_in_none():
    Path("pool").mkdir()
    Path("pool/1.csv").write_text("zip,town,size\n1234,,1.5\n")
    Path("pool/2.csv").write_text("zip,town,size\n01234,Rome,2.5\n")
    batches, _ = frame_from("pool")
    assert [batch.zip[0] for batch in batches[:2]] == ["1234", "01234"]
    assert batches[0].dtypes.equals(batches[1].dtypes)


@pytest.mark.usefixtures("ray_running")
def test_workers_get_the_same_types():
    model, frame, classes = regions()
    model.fit(frame, classes)
    frame.to_csv("pool.csv", index=False)
    frame.to_parquet("pool.parquet")
    for pool in (frame, "pool.csv", "pool.parquet"):
        run = distgini.prioritize(model, pool, workers=2, shard_rows=8)
        assert_scores(run.ranking, model.predict_proba(frame), 1e-6)
    matrix = sparse.csr_matrix(model[0].transform(frame))
    run = distgini.prioritize(model[1], matrix, workers=2, shard_rows=8)
    assert_scores(run.ranking, model.predict_proba(frame), 1e-6)


def test_a_model_that_fails_on_text_gets_it_as_dates_or_numbers():
    Path("pool.csv").write_text("day,month\n2020-01-02,01\n2020-01-07,08\n")
    for share, expected in (
        (lambda rows: rows.day.dt.day / 10, [0.2, 0.7]),
        (lambda rows: rows.month / 10, [0.1, 0.8]),
    ):
        assert_scores(distgini.prioritize(share, "pool.csv").ranking, np.c_[1 - np.array(expected), expected])


def test_a_word_among_the_numbers_of_a_model_is_refused_with_its_line():
    Path("pool.csv").write_text("a,b\n1,2\n3,?\n5,6\n")
    model = LogisticRegression().fit(pd.DataFrame({"a": [0, 1], "b": [1, 0]}), [0, 1])
    with pytest.raises(InputError, match=r"line 3 has '\?' under 'b', where a number belongs"):
        distgini.prioritize(model, "pool.csv")


def test_each_batch_of_parquet_has_the_types_of_the_whole_file():
    groups = [
        pa.table({"town": pa.array(towns).dictionary_encode(), "count": pa.array(counts, pa.int64())})
        for towns, counts in ((["b", "a"], [1, 2]), (["c", "a"], [None, 4]))
    ]
    with pq.ParquetWriter("groups.parquet", groups[0].schema) as writer:
        for group in groups:
            writer.write_table(group)
    months = pd.period_range("2020-01", periods=4, freq="M")
    frame = pd.DataFrame(
        {"month": months, "n": pd.array([1, None, 3, 4], "Int8"), "x": 0.5}, index=[9, 7, 8, 1]
    )
    frame.to_parquet("pandas.parquet")
    for path in ("groups.parquet", "pandas.parquet"):
        batches, _ = frame_from(path, shard_rows=2)
        whole = pd.concat(batches[:2], ignore_index=path == "groups.parquet")
        pd.testing.assert_frame_equal(whole, pd.read_parquet(path))
        assert batches[0].dtypes.equals(whole.dtypes)


def test_a_saved_sparse_matrix_is_a_pool():
    matrix = sparse.csc_matrix(np.triu(np.ones((4, 3))))
    sparse.save_npz("pool.npz", matrix)
    run = distgini.prioritize(lambda rows: rows.getnnz(axis=1) / 5, "pool.npz")
    np.testing.assert_allclose(by_row(run.ranking, "confidence"), [0.6, 0.6, 0.8, 1], atol=1e-6)


def test_a_folder_of_csv_files_is_a_pool_for_a_network():
    rows = np.random.default_rng(0).normal(size=(6, 3))
    Path("pool").mkdir()
    for day, part in enumerate(np.split(rows, 2)):
        pd.DataFrame(part, columns=list("abc")).to_csv(f"pool/{day}.csv", index=False)
    save_onnx("model.onnx")
    distgini.prioritize("model.onnx", "pool", out="run")
    assert_scores(ranking(), softmax(rows))
