"""The decision threshold that an estimator brings with it, found without importing its library."""

import math
from typing import Any

from distgini.tasks.decision_rule import DecisionRule


def _has_base(model: Any, class_name: str) -> bool:
    return any(base.__name__ == class_name for base in type(model).__mro__)


def _deciding_estimator(model: Any) -> Any:
    """Return the estimator inside a pipeline, a search or a frozen model to which its `predict` is left."""
    while True:
        if _has_base(model, "Pipeline") and getattr(model, "steps", None):
            _, model = model.steps[-1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        elif _has_base(model, "FrozenEstimator"):
            model = model.estimator
        else:
            return model


def _of_scikit_learn(model: Any) -> DecisionRule | None:
    """Read a FixedThresholdClassifier or a TunedThresholdClassifierCV."""
    is_tuned = hasattr(model, "best_threshold_")
    if is_tuned:
        threshold = model.best_threshold_
        # The positive class of a tuned threshold is that of the score which it was tuned for.
        scorer = getattr(model, "_curve_scorer", None)
        positive_label = scorer._get_pos_label() if scorer is not None else None
    else:
        threshold, positive_label = model.threshold, model.pos_label
    is_on_decision_function = model.response_method == "decision_function"
    if threshold == "auto":
        threshold = 0.0 if is_on_decision_function else 0.5
    if is_on_decision_function:
        # This takes the decision function for the log-odds, as it is in logistic regression and boosting.
        threshold = (1 + math.tanh(threshold / 2)) / 2
    positive = 0 if positive_label is not None and positive_label == model.classes_[0] else 1
    return DecisionRule.for_two_classes("model", float(threshold), positive)


def own_rule(model: Any) -> DecisionRule | None:
    """Return the threshold of a fitted classifier of two classes, or None if it declares none."""
    estimator = _deciding_estimator(model)
    if _has_base(estimator, "BaseThresholdClassifier"):
        return _of_scikit_learn(estimator)
    if _has_base(estimator, "CatBoostClassifier"):
        threshold = float(estimator.get_probability_threshold())
        return None if threshold == 0.5 else DecisionRule.for_two_classes("model", threshold, is_strict=True)
    return None
