"""Whatever table or sparse matrix the caller holds reaches the model as their own call would pass it."""

import datetime
import decimal
import enum

import numpy as np
import pandas as pd
import polars as pl
import pytest
from random_tables import LIBRARIES, fitted_table
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction import DictVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from support import assert_scores

import distgini
from distgini import InputError

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
Colour = enum.Enum("Colour", "RED BLUE")


def batches_of(rows, **options):
    """Return what a function gets of these rows, after the first batch, by which it is described."""
    batches = []

    def predict(batch):
        batches.append(batch)
        return np.full((batch.shape[0] if hasattr(batch, "shape") else len(batch), 2), 0.5)

    distgini.prioritize(predict, rows, **options)
    return batches[1:]


def every_type():
    days = pd.to_datetime(["2020-01-01", None, "2020-06-01", "2021-01-01"])
    objects = {
        "gaps": ["NA", None, np.nan, pd.NA],
        "mixed": [1, "1", None, {1: (2,)}],
        "dates": [datetime.date(2020, 1, 1), None, datetime.date(1, 1, 1), datetime.date(2021, 1, 1)],
        "decimals": [decimal.Decimal(text) for text in ("1.5", "2", "0.25", "3")],
        "tuples": [(1, 2), (3,), (), None],
        "anything": [Colour.RED, {1}, Colour.BLUE, None],
        "empty": [None] * 4,
    }
    columns = {
        0: np.float32([1, np.nan, 3, 4]),
        ("a", 1): np.int8([1, 2, 3, 4]),
        "half": np.float16([1, 2, np.nan, 4]),
        "large": pd.array([2**62 + 1, None, 3, 4], "Int64"),
        "flag": [True, False, True, True],
        "maybe": pd.array([True, None, False, True], "boolean"),
        "share": pd.array([0.5, None, 1, 2], "Float32"),
        "text": pd.array(["01234", None, "", "NA"], "string"),
        "arrow": pd.array([1, None, 3, 4], "int16[pyarrow]"),
        "size": pd.Categorical(["s", None, "l", "s"], ["xs", "s", "l"], ordered=True),
        "alike": pd.Categorical([1, "1", 1, None]),
        "range": pd.arrays.IntervalArray.from_breaks(range(5)),
        "month": days.to_period("M"),
        "day": days,
        "local": days.tz_localize("Europe/Paris"),
        "wait": days - days[0],
        "rare": pd.arrays.SparseArray([0.0, 0, 1, 0], fill_value=0),
    }
    return pd.DataFrame(columns | {title: pd.Series(cells, dtype=object) for title, cells in objects.items()})


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7, 3, 9, 1], name="customer"),
        pd.MultiIndex.from_product([["a", "b"], pd.to_datetime(["2020-01-01", "2020-01-02"])]),
    ],
)
def test_a_function_gets_every_type_and_the_index(index):
    frame = every_type().set_axis(index)
    first, second = batches_of(frame, shard_rows=2)[:2]
    for batch, expected in ((first, frame[:2]), (second, frame[2:])):
        pd.testing.assert_frame_equal(batch, expected, check_exact=True)
        assert list(map(type, batch.gaps)) == list(map(type, expected.gaps))


def test_tables_of_polars_and_arrow_keep_their_types():
    frame = pl.DataFrame(
        {
            "share": [0.5, None, float("nan")],
            "large": [2**62 + 1, None, 3],
            "maybe": [True, None, False],
            "size": pl.Series(["l", "s", None], dtype=pl.Enum(["xs", "s", "l"])),
            "town": pl.Series(["b", "a", "b"], dtype=pl.Categorical),
            "day": [datetime.date(2020, 1, 1), None, datetime.date(2021, 1, 1)],
            "pair": [{"a": 1}, {"a": 2}, {"a": None}],
            "word": ["NA", None, ""],
        }
    )
    for rows in (frame, frame.lazy()):
        batch = batches_of(rows)[0]
        assert batch.schema == frame.schema and batch.equals(frame)
    table = frame.drop("share").to_arrow()
    assert batches_of(table)[0].equals(table)


def test_a_named_column_of_ids_is_kept_from_the_model_and_none_of_ours_is_added():
    frame = pl.DataFrame({"id": ["a", "b"], "x": [1.5, 2], "z": [1, 2]})
    for rows in (frame, frame.to_arrow(), frame.to_pandas()):
        assert batches_of(rows, id_column="id")[0].shape == (2, 2)


def test_a_function_of_pandas_still_gets_a_table_of_polars_and_a_list_function_a_series():
    frame = pl.DataFrame({"a": [0.1, 0.7], "b": [0.9, 0.3]})
    assert_scores(distgini.prioritize(lambda rows: rows.iloc[:, :2].values, frame).ranking, frame.to_numpy())
    texts = pd.Series(["so good", "bad"])
    expected = np.array([[0.3, 0.7], [0.7, 0.3]])
    for lengths in (lambda rows: rows.str.len(), lambda rows: list(map(len, rows or []))):
        run = distgini.prioritize(lambda rows, lengths=lengths: np.divide(lengths(rows), 10), texts)
        assert_scores(run.ranking, expected)


@pytest.mark.parametrize("library", LIBRARIES)
def test_our_outputs_are_the_models_own_on_random_frames(library):
    for seed in range(3):
        model, frame = fitted_table(library, seed)
        pool = frame.sample(frac=0.8, random_state=seed)
        assert_scores(
            distgini.prioritize(model, pool, shard_rows=50).ranking, model.predict_proba(pool), 1e-6
        )


@pytest.mark.parametrize("library", ["xgboost", "lightgbm", "catboost"])
def test_titles_need_not_be_text(library):
    model, frame = fitted_table(library, 0)
    frame = frame.select_dtypes("number")
    titles = [np.arange(frame.shape[1])[::-1] + 5]
    if library == "xgboost":
        titles.append(pd.MultiIndex.from_product([["a"], map(str, titles[0])]))
    for columns in titles:
        frame.columns = columns
        model = type(model)(
            n_estimators=3, **({"allow_writing_files": False} if library == "catboost" else {})
        )
        model.fit(frame, np.arange(len(frame)) % 2)
        assert_scores(distgini.prioritize(model, frame).ranking, model.predict_proba(frame), 1e-6)


def counts(width=12):
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((80, width), density=3 / width, format="csr", rng=rng)
    matrix.data[::4] = 0  # a stored zero, which XGBoost tells from an absent entry
    return matrix, (np.diff(matrix.indptr) > 2).astype(int)


def test_every_sparse_format_stays_as_it_is():
    import xgboost

    matrix, classes = counts()
    model = xgboost.XGBClassifier(n_estimators=5, n_jobs=1).fit(matrix, classes)
    assert not np.allclose(model.predict_proba(matrix), model.predict_proba(matrix.toarray()), atol=0.05)
    for name in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia"):
        for container in ("matrix", "array"):
            pool = getattr(sparse, f"{name}_{container}")(matrix)
            run = distgini.prioritize(model, pool, shard_rows=32, out="run")
            assert_scores(run.ranking, model.predict_proba(pool.tocsr()), 1e-6)
    assert type(batches_of(sparse.csc_array(matrix))[0]) is sparse.csc_array
    without_zeros = matrix.copy()
    without_zeros.eliminate_zeros()
    for pool in (matrix, without_zeros):  # the second must not reuse the outputs of the first
        assert_scores(distgini.prioritize(model, pool, out="run").ranking, model.predict_proba(pool), 1e-6)


def test_a_sparse_pool_is_never_made_dense_unless_the_model_needs_that():
    matrix, _ = counts(width=2**40)  # a dense row would take 8 TB
    run = distgini.prioritize(lambda rows: np.diff(rows.indptr) / 20, matrix)
    share = np.diff(matrix.indptr) / 20
    assert_scores(run.ranking, np.c_[1 - share, share])
    matrix, classes = counts()
    model = GaussianNB().fit(matrix.toarray(), classes)
    assert_scores(distgini.prioritize(model, matrix).ranking, model.predict_proba(matrix.toarray()))


def test_arrays_of_objects_lists_of_lists_and_dictionaries():
    cells = [["a", 1], ["b", 2], [None, 1], ["a", 3]]
    model = make_pipeline(OneHotEncoder(), LogisticRegression()).fit(cells, [0, 1, 1, 0])
    for rows in (cells, np.array(cells, object)):
        assert_scores(distgini.prioritize(model, rows).ranking, model.predict_proba(rows))
    dicts = [{"town": "a", "age": 1}, {"town": "b"}, {"age": 3.5}]
    model = make_pipeline(DictVectorizer(), LogisticRegression()).fit(dicts, [0, 1, 1])
    assert_scores(distgini.prioritize(model, dicts).ranking, model.predict_proba(dicts))


def test_a_frame_may_lack_only_the_columns_that_the_model_drops():
    frame = pd.DataFrame({"age": [1.0, 2, 3, 4], "name": list("abcd"), "size": [3, 1, 2, 5]})
    columns = make_column_transformer((StandardScaler(), ["age", "size"]))
    model = make_pipeline(columns, LogisticRegression()).fit(frame, [0, 0, 1, 1])
    assert_scores(distgini.prioritize(model, frame.drop(columns="name")).ranking, model.predict_proba(frame))
    with pytest.raises(InputError) as refusal:
        distgini.prioritize(model, frame.rename(columns={"age": "ages"}))
    assert str(refusal.value) == (
        "inputs: has no 'age', a column that the model was fitted to. Did you mean 'ages'? "
        "It has ages, name, size."
    )
