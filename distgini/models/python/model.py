"""Running a Python model. A network goes to its framework's back end, and anything else is simply called."""

import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from distgini.core.errors import InputError, format_shape, one_line
from distgini.core.types import Arrays
from distgini.models import structure
from distgini.models.base import Model, ModelInfo, ModelSpec
from distgini.models.python import file, kinds, multi_label
from distgini.models.python.batch_forms import BatchForms, Form
from distgini.models.python.called import Called
from distgini.models.python.detector import CalledDetector
from distgini.models.python.input_style import InputStyle
from distgini.models.python.tagger import CalledTagger
from distgini.models.regions import boxes


def _as_array(result: Any, name: str, n_rows: int) -> np.ndarray:
    """Check what a model returned for a batch, and convert it to (n_rows, width) floats."""
    boxes.refuse_as_classifier(name, result)
    result = getattr(result, "logits", result)
    if hasattr(result, "detach"):
        result = result.detach().cpu().double()
    if hasattr(result, "toarray"):
        result = result.toarray()
    expected = f"{name}: expected one probability per class for each of {n_rows:,} rows, but"
    try:
        values = np.asarray(result)
    except ValueError:
        raise InputError(f"{expected} got rows of different lengths.") from None
    if values.dtype.kind not in "biuf":
        example = result[0] if isinstance(result, list) and result else result
        raise InputError(f"{expected} got {type(result).__name__} of {repr(example)[:80]}.")
    if values.shape[:1] != (n_rows,):
        raise InputError(f"{expected} got {format_shape(values.shape)}.")
    if values.dtype.kind != "f" and values.size == n_rows:
        raise InputError(f"{expected} got one class for each row. Return predict_proba, not predict.")
    structure.check_output_shape(name, values.shape[1:])
    return values.reshape(n_rows, -1).astype(np.float32 if values.dtype == np.float32 else np.float64)


def _kind_of_rows(batch: Any) -> object:
    """Return what tells the batches of different files apart, as far as their forms differ."""
    return type(batch), batch.dtype.kind


class CalledModel(Called):
    """A function or a `predict_proba`. It gets each batch in the form in which the user would pass it."""

    def __init__(self, model: Any, style: InputStyle, spec: ModelSpec) -> None:
        self.name = str(spec.file)
        self._model = model
        is_estimator = spec.file.kind == "predict_proba"
        self._predict: Callable[[Any], Any] = model.predict_proba if is_estimator else model
        self._forms = BatchForms(model, style, spec)
        self._working_forms: dict[object, Form] = {}  # by `_kind_of_rows`
        self.input_shape = spec.row_shape or ()
        self.preferred_batch = spec.file.shard_rows if is_estimator and spec.raw_rows != "images" else None

    def _call(self, users_batch: Any, n_rows: int) -> np.ndarray:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "X does not have valid feature names")
                result = self._predict(users_batch)
        except Exception as error:
            if self.is_out_of_memory(error):
                raise
            shape = getattr(users_batch, "shape", None)
            contents = format_shape(shape) if shape else f"{n_rows} {type(users_batch[0]).__name__}"
            raise InputError(
                f"{self.name}: failed on a batch, a {type(users_batch).__name__} of {contents}, with "
                f"{type(error).__name__}: {one_line(error)}"
            ) from error
        if multi_label.is_list_by_class(result) and len(result[0]) == n_rows:
            result = multi_label.positive_columns(result, multi_label.classes_by_target(self._model))
        return _as_array(result, self.name, n_rows)

    def _find_form(self, batch: Any) -> np.ndarray:
        """Return the outputs for the first form that the model takes, and keep to that form from now on."""
        errors = []
        for form in self._forms.of(batch):
            try:
                users_batch = form(batch)
            except (TypeError, ValueError) as error:
                errors.append(InputError(f"{self.name}: the rows do not have its types ({one_line(error)})."))
                continue
            if users_batch is None:
                continue
            try:
                outputs = self._call(users_batch, len(batch))
            except InputError as error:
                errors.append(error)
                continue
            self._working_forms[_kind_of_rows(batch)] = form
            return outputs
        raise errors[0]

    def forward(self, batch: Any, columns: frozenset[str]) -> Arrays:
        form = self._working_forms.get(_kind_of_rows(batch))
        users_batch = form(batch) if form else None
        if users_batch is None:
            return {"outputs": self._find_form(batch)}
        return {"outputs": self._call(users_batch, len(batch))}

    def own_predictions(self, batch: Any) -> Any:
        """Return what an estimator's own `predict` says of a batch."""
        if _kind_of_rows(batch) not in self._working_forms:
            self._find_form(batch)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            return self._model.predict(self._working_forms[_kind_of_rows(batch)](batch))

    def describe(self, example: np.ndarray | None = None) -> tuple[ModelInfo, Arrays]:
        if example is None:
            raise InputError(f"{self.name}: gives only its outputs, so it has no layers to list.")
        width = self.forward(example, frozenset())["outputs"].shape[1]
        return ModelInfo(self.input_shape, width, structure.only_output(width)), {}


def load(spec: ModelSpec) -> Model:
    model, style = file.load_object(spec.file)
    if spec.file.is_called and spec.file.has_regions:
        return CalledDetector(model, style, spec) if spec.file.is_detector else CalledTagger(model, spec)
    if spec.file.is_called:
        return CalledModel(model, style, spec)
    network, processor = kinds.split_processor(model)
    backend = import_module(f"distgini.models.{spec.file.kind}.model")
    arguments = (network, processor) if spec.file.kind == "transformers" else (network,)
    adapted: Model = backend.from_object(*arguments, spec)
    return adapted


def gpu_name() -> str | None:
    """Return None: a function chooses its own device, so distgini reserves a GPU only when asked to."""
    return None
