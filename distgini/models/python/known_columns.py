"""What a fitted estimator knows about its columns: which are numbers, and which values the others took.

That is read from the encoders of scikit-learn's pipelines and from XGBoost, LightGBM and CatBoost. After any
other step, a column of the same title may hold something else, so what the later steps know is *indirect*.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distgini.core.column_types import MISSING_CELLS, NUMBER, TEXT, ColumnHint
from distgini.models.python import kinds

Key = str | int  # a column's title, or its position if the model was fitted to an array
_WRAPPED = ("best_estimator_", "estimator_")
_MEMBERS = ("calibrated_classifiers_", "estimators_")


@dataclass(frozen=True)
class KnownColumn:
    kind: str = ""  # TEXT or NUMBER, or empty if it may be either
    values: Any = None  # an array of the categories that it was fitted to, if it lists them
    is_categorical: bool = False  # the model wants pandas' type `category`
    is_direct: bool = True
    is_used: bool = True


Known = dict[Key, KnownColumn]


def _package(model: Any) -> str:
    """Return the library that an estimator is from, also if its class derives from one of that library's."""
    packages = [base.__module__.partition(".")[0] for base in type(model).__mro__]
    boosters = [name for name in packages if name in ("xgboost", "lightgbm", "catboost")]
    return (boosters or packages)[0]


def _with_values(values: Any, is_categorical: bool = False) -> KnownColumn:
    values = np.asarray(values, object if isinstance(values, list) else None)
    if values.dtype.kind in "mM":
        return KnownColumn("", values, is_categorical)
    is_text = any(isinstance(value, str) for value in values)
    return KnownColumn(TEXT if is_text else NUMBER, values, is_categorical)


def _numbers(keys: Sequence[Key]) -> Known:
    return dict.fromkeys(keys, KnownColumn(NUMBER))


def _of_xgboost(model: Any, keys: Sequence[Key]) -> Known:
    booster = model.get_booster()
    known = _numbers(keys)
    categorical = [key for key, kind in zip(keys, booster.feature_types or (), strict=False) if kind == "c"]
    known |= dict.fromkeys(categorical, KnownColumn())
    if categorical and hasattr(booster, "get_categories"):  # which it has since version 3.1
        listed = booster.get_categories(export_to_arrow=True).to_arrow()
        for key, (_, values) in zip(keys, listed, strict=False):
            if values is not None:
                known[key] = _with_values(values.to_numpy(zero_copy_only=False), is_categorical=True)
    return known


def lightgbm_categories(model: Any) -> tuple[list[list[Any]], list[int]]:
    """Return the values of each `category` column, and the positions of those that are not ordered."""
    return model.booster_.pandas_categorical or [], sorted(
        model.booster_.params.get("categorical_column") or ()
    )


def _of_lightgbm(model: Any, keys: Sequence[Key]) -> Known:
    value_lists, positions = lightgbm_categories(model)
    if not value_lists:
        return _numbers(keys)
    if len(positions) != len(value_lists):  # so only the rows can show which column has which values
        values = np.array([value for values in value_lists for value in values], object)
        known = dict.fromkeys(keys, KnownColumn("", values, is_direct=False))
        return known | {keys[position]: KnownColumn(TEXT, values, is_direct=False) for position in positions}
    columns = (_with_values(values, is_categorical=True) for values in value_lists)
    return _numbers(keys) | dict(zip((keys[position] for position in positions), columns, strict=True))


def _of_catboost(model: Any, keys: Sequence[Key]) -> Known:
    """CatBoost hashes a category's text, so 11 and "11" are the same to it."""
    positions = [*model.get_cat_feature_indices(), *model.get_text_feature_indices()]
    return _numbers(keys) | {keys[position]: KnownColumn(TEXT) for position in positions}


def _selected(selection: Any, keys: Sequence[Key]) -> list[Key]:
    """Return the columns that a `ColumnTransformer` selects by titles, positions, a mask or a slice."""
    if isinstance(selection, slice):
        start, stop = selection.start, selection.stop
        start = keys.index(start) if isinstance(start, str) else start
        stop = keys.index(stop) + 1 if isinstance(stop, str) else stop
        return list(keys[start : stop : selection.step])
    entries = np.atleast_1d(np.asarray(selection, object)).tolist()
    if entries and isinstance(entries[0], bool | np.bool_):
        return [key for key, is_chosen in zip(keys, entries, strict=True) if is_chosen]
    return [entry if isinstance(entry, str) else keys[entry] for entry in entries]


def _merged(parts: Sequence[Known]) -> Known:
    """Combine what several parts know. Whichever knows the most about a column is taken."""

    def knowledge(column: KnownColumn) -> tuple[bool, ...]:
        return column.is_used, column.is_direct, column.values is not None, bool(column.kind)

    known: Known = {}
    for part in parts:
        for key, column in part.items():
            known[key] = max(known.get(key, column), column, key=knowledge)
    return known


def _of_column_transformer(model: Any, keys: Sequence[Key]) -> Known:
    parts: list[Known] = []
    for _, transformer, selection in model.transformers_:
        selected = _selected(selection, keys)
        if isinstance(transformer, str) and transformer == "drop":
            parts.append(dict.fromkeys(selected, KnownColumn(is_used=False)))
        elif selected:
            parts.append(dict.fromkeys(selected, KnownColumn()) | _known(transformer, selected))
    return _merged(parts)


def _keeps_values(step: Any) -> bool:
    """Return whether a step passes each column on in its place, and at most fills its gaps."""
    if step is None or isinstance(step, str):
        return True
    name = type(step).__name__
    return name == "SimpleImputer" or (name == "FunctionTransformer" and step.func is None)


def _of_pipeline(steps: Sequence[Any], keys: Sequence[Key]) -> Known:
    first, *later = steps
    if _keeps_values(first) and later:
        return _of_pipeline(later, keys)
    parts = [_known(first, keys)]
    for step in later:
        if titles := kinds.feature_names(step):
            known = _known(step, titles)
            parts.append(
                {key: replace(known[key], is_direct=False, is_used=True) for key in keys if key in known}
            )
    dropped = {key: column for key, column in parts[0].items() if not column.is_used}
    informed = [{key: column for key, column in part.items() if column.kind} for part in parts]
    return _merged(informed) | dropped


def _of_wrapper(model: Any, keys: Sequence[Key]) -> Known | None:
    """Return what the estimators inside a search, a calibration or a committee know, if it has any."""
    for attribute in _WRAPPED:
        inner = getattr(model, attribute, None)
        if hasattr(inner, "classes_"):  # a forest's `estimator_` is only the pattern for its trees
            return _known(inner, keys)
    for attribute in _MEMBERS:
        members = getattr(model, attribute, None)
        if isinstance(members, list) and not hasattr(model, "estimator_"):
            return _merged([_known(member, keys) for member in members])
    return None


def _of_scikit_learn(model: Any, keys: Sequence[Key]) -> Known:
    if type(model).__name__ in ("FrozenEstimator", "_CalibratedClassifier"):
        return _known(model.estimator, keys)
    if hasattr(model, "transformers_"):
        return _of_column_transformer(model, keys)
    if hasattr(model, "transformer_list"):
        return _merged([_known(part, keys) for _, part in model.transformer_list])
    if hasattr(model, "categories_"):
        return {key: _with_values(values) for key, values in zip(keys, model.categories_, strict=True)}
    if hasattr(model, "build_analyzer"):
        return dict.fromkeys(keys, KnownColumn(TEXT))
    if getattr(model, "_preprocessor", None) is not None:  # HistGradientBoostingClassifier's encoder
        return _numbers(keys) | {
            key: column for key, column in _known(model._preprocessor, keys).items() if column.kind
        }
    wrapped = _of_wrapper(model, keys)
    if wrapped is not None:
        return wrapped
    takes_anything = type(model).__name__ in ("FunctionTransformer", "SimpleImputer", "DummyClassifier")
    wraps_a_pipeline = hasattr(getattr(model, "estimator", None), "steps")
    return {} if takes_anything or wraps_a_pipeline else _numbers(keys)


def _known(model: Any, keys: Sequence[Key]) -> Known:
    readers = {
        "xgboost": _of_xgboost,
        "lightgbm": _of_lightgbm,
        "catboost": _of_catboost,
        "sklearn": _of_scikit_learn,
    }
    # These are attributes of other libraries. One that is built otherwise than expected tells nothing.
    with suppress(AttributeError, IndexError, TypeError, ValueError):
        if isinstance(getattr(model, "steps", None), list):
            return _of_pipeline([step for _, step in model.steps], keys)
        if reader := readers.get(_package(model)):
            return reader(model, keys)
    return {}


def known_columns(model: Any) -> list[KnownColumn]:
    """Return what an estimator knows about each of the columns that it was fitted to, in their order."""
    n_columns = len(getattr(model, "feature_names_", None) or ()) or getattr(model, "n_features_in_", 0)
    keys: Sequence[Key] = kinds.feature_names(model) or range(n_columns)
    known = _known(model, keys)
    return [known.get(key, KnownColumn()) for key in keys]


def _looks_like_no_text(value: str) -> bool:
    return value.strip().lower() in ("true", "false") or value.strip().lstrip("+-").replace(".", "").isdigit()


def _hint(title: str, column: KnownColumn) -> ColumnHint:
    if column.values is None:
        # A model that takes text without listing it, as CatBoost does, takes no missing values there.
        like_missing = MISSING_CELLS if column.kind == TEXT else frozenset()
        kind = column.kind if column.is_direct else ""
        return ColumnHint(title, kind, tuple(sorted(like_missing)), column.is_used)
    words = [value.strip() for value in column.values if isinstance(value, str)]
    is_sure = column.is_direct or (column.kind == TEXT and any(map(_looks_like_no_text, words)))
    return ColumnHint(
        title,
        column.kind if is_sure else "",
        tuple(sorted(MISSING_CELLS.intersection(words))),
        lists_values=True,
    )


def _behind_own_step(model: Any) -> Known:
    """Return what a pipeline's later steps know by title, for one whose first step records no titles."""
    steps = [step for _, step in getattr(getattr(model, "best_estimator_", model), "steps", ())]
    for position, step in enumerate(steps):
        if titles := kinds.feature_names(step):
            known = _of_pipeline(steps[position:], titles)
            return {title: replace(column, is_direct=False) for title, column in known.items()}
    return {}


def column_hints(model: Any) -> tuple[ColumnHint, ...]:
    """Return what the reader of a table needs to know of `known_columns`."""
    columns = known_columns(model)
    if not columns:
        return tuple(_hint(str(title), column) for title, column in _behind_own_step(model).items())
    titles = kinds.feature_names(model) or [""] * len(columns)
    return tuple(map(_hint, titles, columns))
