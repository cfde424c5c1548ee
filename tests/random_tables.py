"""Random tables with columns of every usual type, and real models that are fitted to them."""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

LIBRARIES = ("one_hot", "histogram", "xgboost", "lightgbm", "catboost")
_CATEGORIES = (
    ["NA", "EU", "APAC", "None"],
    ["01234", "1234", "00501", "99950"],
    ["2.1", "2.10", "3"],
    [" Private", " State", "True"],
    [47, 11, 32, 25],
)


def _numbers(rng, n_rows, has_gaps):
    kind = rng.integers(4)
    if kind == 0:
        return pd.Series(rng.random(n_rows) < 0.5)
    values = pd.Series(rng.integers(-9, 9, n_rows) if kind == 1 else rng.normal(size=n_rows).round(3))
    return values.mask(rng.random(n_rows) < 0.1) if has_gaps and rng.random() < 0.5 else values


def _categories(rng, n_rows, values, library):
    column = pd.Series(rng.choice(np.array(values, object), n_rows)).infer_objects()
    if library != "catboost" and rng.random() < 0.5 and isinstance(values[0], str):
        column = column.mask(rng.random(n_rows) < 0.1)
    if library in ("one_hot", "catboost") and rng.random() < 0.5:
        return column
    unused = "unused" if isinstance(values[0], str) else 99
    order = rng.permutation(np.array([*values, unused], object)).tolist()
    # LightGBM does not say which columns were ordered, so in a CSV file those must not look like decimals.
    may_be_ordered = library != "lightgbm" or "2.10" not in values
    return column.astype(pd.CategoricalDtype(order, ordered=may_be_ordered and rng.random() < 0.2))


def _model(library, categorical):
    if library == "one_hot":
        encoder = OneHotEncoder(handle_unknown="ignore")
        columns = make_column_transformer((encoder, categorical), remainder=SimpleImputer())
        return make_pipeline(columns, LogisticRegression())
    if library == "histogram":
        return HistGradientBoostingClassifier(max_iter=8, min_samples_leaf=5)
    module = __import__(library)
    if library == "xgboost":
        return module.XGBClassifier(n_estimators=8, enable_categorical=True, n_jobs=1)
    if library == "lightgbm":
        return module.LGBMClassifier(
            n_estimators=8, verbose=-1, n_jobs=1, min_child_samples=5, min_data_per_group=5
        )
    return module.CatBoostClassifier(
        8, cat_features=categorical, verbose=0, thread_count=1, allow_writing_files=False
    )


def fitted_table(library, seed, n_rows=240):
    """Return a model and the frame that it was fitted to. Every column matters to the classes."""
    rng = np.random.default_rng(seed)
    columns = {f"amount {index}": _numbers(rng, n_rows, has_gaps=True) for index in range(rng.integers(1, 4))}
    columns["weight"] = pd.Series(rng.normal(size=n_rows).round(3))
    chosen = rng.permutation(len(_CATEGORIES))[:3]
    categorical = {f"kind {index}": _categories(rng, n_rows, _CATEGORIES[index], library) for index in chosen}
    frame = pd.DataFrame(columns | categorical)
    frame = frame[rng.permutation(frame.columns)]
    logits = np.zeros(n_rows)
    for _, column in frame.items():
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        logits += rng.normal(size=len(distinct))[codes]
    classes = np.digitize(logits, np.quantile(logits, [0.33, 0.66]))
    return _model(library, list(categorical)).fit(frame, classes), frame
