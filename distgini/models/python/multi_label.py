"""Estimators that give each row any number of classes: recognising them, and reading their outputs."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from distgini.core.errors import InputError
from distgini.tasks.classes import as_boolean


def _last_step(model: Any) -> Any:
    """Return the estimator inside a pipeline, a search or a frozen model that gives its outputs."""
    while True:
        if getattr(model, "steps", None):
            _, model = model.steps[-1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        elif type(model).__name__ == "FrozenEstimator":
            model = model.estimator
        else:
            return model


def classes_by_target(model: Any) -> list[Sequence[Any]]:
    """Return the classes of each target of a multi-output estimator. Any other has none."""
    classes = getattr(model, "classes_", None)
    if classes is None:
        return []
    return [entry for entry in classes if hasattr(entry, "__len__") and not isinstance(entry, str | bytes)]


def _are_flags(classes: Sequence[Any]) -> bool:
    return len(classes) <= 2 and all(as_boolean(str(value)) is not None or value == -1 for value in classes)


def is_multi_label(model: Any, name: str) -> bool:
    """Return whether an estimator was fitted to a 0 or 1 for each class. Other targets are refused."""
    targets = classes_by_target(model)
    for index, classes in enumerate(targets):
        if not _are_flags(classes):
            raise InputError(
                f"{name}: has {len(targets)} targets, of which number {index} is not a choice between 0 and "
                "1. Rank one target at a time, with a function such as "
                f"`lambda rows: model.predict_proba(rows)[{index}]`."
            )
    estimator = _last_step(model)
    if hasattr(estimator, "get_booster") and estimator.__sklearn_is_fitted__():  # XGBoost
        learner = json.loads(estimator.get_booster().save_config())["learner"]
        return int(learner["learner_model_param"].get("num_target", 1)) > 1
    if hasattr(estimator, "get_all_params") and estimator.is_fitted():  # CatBoost
        return estimator.get_all_params().get("loss_function") in ("MultiLogloss", "MultiCrossEntropy")
    is_network_of_sigmoids = (
        getattr(estimator, "out_activation_", "") == "logistic" and estimator.n_outputs_ > 1
    )
    is_one_against_rest = (
        getattr(getattr(estimator, "label_binarizer_", None), "y_type_", "") == "multilabel-indicator"
    )
    return len(targets) > 1 or is_network_of_sigmoids or is_one_against_rest


def is_list_by_class(outputs: Any) -> bool:
    """Return whether outputs are an (n, 2) array for each class, as scikit-learn's multi-output ones are.

    A class that had only one value in training has an (n, 1) array.
    """
    if not isinstance(outputs, list | tuple) or len(outputs) < 2:
        return False
    are_matrices = all(isinstance(entry, np.ndarray) and entry.shape[1:] in ((1,), (2,)) for entry in outputs)
    if not are_matrices or len(set(map(len, outputs))) > 1:
        return False
    return all(np.allclose(entry[:100].sum(axis=1), 1, atol=1e-3) for entry in outputs)


def positive_columns(outputs: Sequence[np.ndarray], targets: Sequence[Sequence[Any]] = ()) -> np.ndarray:
    """Convert a list by class to (n, classes) probabilities. A class of one value was absent, unless told."""
    columns = []
    for index, entry in enumerate(outputs):
        if entry.shape[1] == 2:
            columns.append(entry[:, 1])
        else:
            was_always_present = index < len(targets) and as_boolean(str(targets[index][0]))
            columns.append(np.full(len(entry), bool(was_always_present), entry.dtype))
    return np.stack(columns, axis=1)
