"""Telling what kind of model an object is, and what it says about itself, without importing any framework."""

from typing import Any, Literal

from distgini.core.errors import InputError
from distgini.models import files
from distgini.models.python import multi_label

Kind = Literal["transformers", "torch", "keras", "predict_proba", "function"]
EXPECTED = (
    "a PyTorch module, a Keras model, a Transformers model or pipeline, an object with predict_proba, or a "
    "function from a batch to probabilities or boxes"
)


def _is_instance(model: Any, package: str, class_name: str) -> bool:
    """Do what `isinstance` does, for a class of a package that need not be installed."""
    return any(
        base.__name__ == class_name and base.__module__.partition(".")[0] == package
        for base in type(model).__mro__
    )


def is_of_ultralytics(model: Any) -> bool:
    """Return whether it is a model such as YOLO, which is a PyTorch module but is called like a function."""
    return _is_instance(model, "ultralytics", "Model")


def split_processor(model: Any) -> tuple[Any, Any]:
    """Split a Transformers pipeline, or a pair, into the network and its tokenizer or image processor.

    Any other model is returned as it is, with None.
    """
    if _is_instance(model, "transformers", "Pipeline"):
        network, processor = model.model, model.image_processor or model.tokenizer
    elif isinstance(model, tuple) and len(model) == 2:
        network, processor = model
    else:
        network, processor = model, None
    if _is_instance(network, "peft", "PeftModel") and not network.active_peft_config.is_prompt_learning:
        network = network.get_base_model()  # The adapter's layers are inside it.
    if _is_instance(network, "transformers", "PreTrainedModel"):
        return network, processor
    return model, None


def _why_not_a_classifier(model: Any) -> str:
    if isinstance(model, type):
        return f"the class {model.__name__}, not an instance of it"
    description = f"an object of type {type(model).__name__}"
    if isinstance(model, dict):
        return f"{description}. If these are weights, load them into their module first"
    if hasattr(model, "decision_function"):
        return f"{description}, which gives no probabilities. Wrap it in CalibratedClassifierCV"
    if type(model).__name__ == "Booster":
        return f"{description}. Pass a function that calls its predict, or its library's classifier"
    if hasattr(model, "predict"):
        return f"{description} without predict_proba, such as a regression or clustering model"
    return description


def kind_of(model: Any, name: str) -> Kind:
    """Return the kind of a classifier, or refuse an object that is none."""
    network, _ = split_processor(model)
    if _is_instance(network, "transformers", "PreTrainedModel"):
        return "transformers"
    if any(_is_instance(network, package, "Model") for package in ("keras", "tf_keras")):
        return "keras"
    if hasattr(network, "predict_proba") and not isinstance(network, type):
        return "predict_proba"
    if _is_instance(network, "torch", "Module") and not is_of_ultralytics(network):
        return "torch"
    if callable(network) and not isinstance(network, type):
        return "function"
    raise InputError(f"{name}: expected {EXPECTED}, but got {_why_not_a_classifier(network)}.")


def check_fitted(model: Any, name: str) -> None:
    """Refuse an estimator of scikit-learn's that was never fitted, or that clusters."""
    if not type(model).__module__.startswith("sklearn."):
        return
    from sklearn.exceptions import NotFittedError
    from sklearn.utils.validation import check_is_fitted

    try:
        check_is_fitted(model)
    except NotFittedError:
        raise InputError(
            f"{name}: expected a fitted model, but this one is not fitted. Call fit first."
        ) from None
    if type(model).__module__.startswith("sklearn.mixture"):
        raise InputError(f"{name}: is made for clustering, but distgini needs a classifier.")


def class_names(model: Any) -> tuple[str, ...]:
    """Return an estimator's `classes_` as text. One with several targets does not name them."""
    classes = getattr(model, "classes_", None)
    if classes is None or multi_label.classes_by_target(model):
        return ()
    values = classes.tolist() if hasattr(classes, "tolist") else classes
    return files.distinct(
        [str(int(value) if isinstance(value, float) and value.is_integer() else value) for value in values]
    )


def numbered_titles(model: Any) -> tuple[tuple[int, str], ...]:
    """Return a detector's classes or a tagger's tags, from its attribute `names` as Ultralytics has it.

    That is a list, or a dictionary by number.
    """
    names = getattr(model, "names", None)
    if isinstance(names, list | tuple):
        names = dict(enumerate(names))
    if not isinstance(names, dict) or not all(isinstance(number, int) for number in names):
        return ()
    return tuple((number, str(names[number])) for number in sorted(names))


def feature_names(model: Any) -> tuple[str, ...]:
    """Return the titles of the columns that an estimator was fitted to. One fitted to an array has none."""
    for attribute in ("feature_names_in_", "feature_names_"):  # the second is CatBoost's
        names = getattr(model, attribute, None)
        if names is not None:
            titles = tuple(map(str, names))
            # Fitted to an array, LightGBM makes up Column_0, Column_1 and so on, and CatBoost 0, 1.
            is_made_up = all(
                title.removeprefix("Column_") == str(index) for index, title in enumerate(titles)
            )
            return () if is_made_up else titles
    return ()


def _first_step(model: Any) -> Any:
    """Return the part of a pipeline that gets its input."""
    while True:
        if steps := getattr(model, "steps", None) or getattr(model, "transformer_list", None):
            _, model = steps[0]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        else:
            return model


def takes_text(model: Any) -> bool:
    """Return whether an estimator is a pipeline that begins with one of scikit-learn's text vectorisers."""
    return hasattr(_first_step(model), "build_analyzer")


def takes_dicts(model: Any) -> bool:
    """Return whether an estimator is a pipeline that begins with a vectoriser of dictionaries."""
    step = _first_step(model)
    return _is_instance(step, "sklearn", "DictVectorizer") or getattr(step, "input_type", None) == "dict"
