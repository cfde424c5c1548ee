"""Deciding how a model's rows reach it, from what the model's file and the pool show.

A model that `is_called` is a plain function or has `predict_proba`, and so declares little. One that
`preprocesses` brings its own tokenizer or image processor.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError, format_list, format_shape
from distgini.core.shapes import channels_first, is_image
from distgini.data.dataset import Dataset
from distgini.data.schema.file_schema import ColumnChoices
from distgini.inference import reshape
from distgini.models import files, wrappers
from distgini.models.base import ModelFile, ModelSpec, Preprocessing
from distgini.models.transformers.file import HUB, source_in_code, with_preprocessing, with_task_beside_it
from distgini.options.ranking import ModelOptions
from distgini.tasks.classes import normalize_name
from distgini.workflows.steps.content import try_to_open

_DEFAULT_HYPOTHESIS = "This example is {}."


def _without_unwanted_processor(model: ModelFile, options: ModelOptions, paths: Sequence[str]) -> ModelFile:
    """Drop a Python model's tokenizer or processor if the options replace it, or the rows are past it."""
    if options.has_preprocessing and not model.takes_text:
        return replace(model, preprocesses=False)
    rows = try_to_open(paths, options.trust, "inputs", ColumnChoices())
    if rows is None or rows.sources[0].is_table:
        return model
    array = rows.sources[0].data
    are_tokens_or_floats = len(array.shape) > 1 and (model.takes_text or array.dtype.kind == "f")
    return replace(model, preprocesses=False, takes_text=False) if are_tokens_or_floats else model


def _with_processor_beside_it(model: ModelFile, options: ModelOptions, paths: Sequence[str]) -> ModelFile:
    """Give an ONNX model the tokenizer or processor in its folder, if the rows are raw texts or images."""
    with_processor = with_preprocessing(model)
    if with_processor is None:
        return model
    if with_processor.takes_text:
        tokens = try_to_open(paths, options.trust, "records", ColumnChoices(data=model.input_names))
        are_raw = not tokens
    else:
        rows = try_to_open(paths, options.trust, "inputs", ColumnChoices())
        are_raw = rows is not None and rows.sources[0].is_encoded
    if not are_raw:
        return model
    files.require(f"The preprocessing beside {model}", "torch", "transformers")
    return with_processor


def with_own_preprocessing(model: ModelFile, options: ModelOptions, paths: Sequence[str]) -> ModelFile:
    """Use a model's tokenizer or processor, unless the options or the rows show that they are not wanted."""
    if model.backend == "python" and model.preprocesses:
        return _without_unwanted_processor(model, options, paths)
    if model.backend == "onnx" and not model.preprocesses:
        model = with_task_beside_it(model)
        return model if options.has_preprocessing else _with_processor_beside_it(model, options, paths)
    return model


def source_of(model: ModelFile) -> str | None:
    """Return the arguments by which Transformers loads a model, as Python code, or None if it does not."""
    if model.framework != "transformers" or model.kind == "timm":
        return None
    if model.backend == "python":
        return repr("THE-FOLDER-OF-YOUR-MODEL")
    return source_in_code(f"{HUB}{model.hub}@{model.revision}" if model.hub else str(model.location))


def check_is_classifier(model: ModelFile, class_names: Sequence[str]) -> None:
    """Refuse a model that says that it is made for another task, and show how a function would wrap it."""
    other_way = ""
    is_run_otherwise = model.other_task in (wrappers.DETECTION, wrappers.TOKEN_CLASSIFICATION)
    if is_run_otherwise and model.framework == "transformers":
        raise InputError(f"{model}: is made for {model.other_task}, but a classifier is needed here.")
    if model.other_task == files.SINGLE_SCORE:
        if len(class_names) == 2:
            return
        other_way = "If it is the logit of the second of two classes, name both with --classes."
    if model.other_task:
        raise wrappers.refusal(model, model.other_task, source_of(model), other_way)


def zero_shot_hypotheses(
    model: ModelFile, class_names: Sequence[str], template: str | None, n_text_columns: int
) -> tuple[str, ...]:
    """Return a sentence for each class if a model of entailment is to classify single texts, else nothing."""
    if model.entailment_class is None or n_text_columns == 2:
        if template:
            raise InputError(
                "--hypothesis-template is for a model of entailment and one column of text. Leave it out."
            )
        return ()
    are_models_own = set(map(normalize_name, class_names)) == set(map(normalize_name, model.class_names))
    if len(class_names) < 2 or are_models_own:
        raise InputError(
            f"{model}: judges entailment ({format_list(model.class_names)}) between two texts. "
            "Give --text-column twice, or name your own topics with --classes to classify zero-shot."
        )
    template = template or _DEFAULT_HYPOTHESIS
    if "{}" not in template:
        raise InputError(f"--hypothesis-template is {template!r}, but needs {{}} in place of the class.")
    console.say(f"{model} judges entailment, so it classifies zero-shot with the hypothesis {template!r}.")
    return tuple(template.replace("{}", name) for name in class_names)


def _shape_of_arrays(model: ModelFile, rows: Dataset) -> tuple[int, ...] | None:
    """Return the shape of a row, if rows are arrays that go into the model as they are."""
    first = rows.sources[0]
    if model.preprocesses or model.fields or first.is_encoded:
        return None
    return first.data.shape[1:]


def _missing_shape(model: ModelFile, rows: str) -> InputError:
    return InputError(
        f"{model}: does not declare its input's shape, and {rows} do not tell it. Pass the shape of one row "
        "as --input-shape, such as 3,224,224 if the channels come first, or else 224,224,3."
    )


def _check_takes_image_files(model: ModelFile, datasets: Sequence[Dataset]) -> None:
    """Refuse image files for a network that declares no shape, since they could be decoded to any."""
    # These back ends know without loading the model that it declares none. An exported program does.
    declares_none = model.framework in ("torch", "onnx") and model.kind != "pt2"
    brings_its_own = model.preprocesses or model.takes_text or model.fields
    has_images = any(source.is_encoded for rows in datasets for source in rows.sources)
    if declares_none and has_images and not brings_its_own:
        raise _missing_shape(model, "image files")


def _shape_for_open_axes(model: ModelFile, datasets: Sequence[Dataset]) -> tuple[int, ...] | None:
    """Return the shape of the rows for an ONNX graph that gives no size for any axis of its input."""
    _check_takes_image_files(model, datasets)
    n_axes = len(model.input_shape or ())
    shapes = {tuple(source.data.shape[1:]) for rows in datasets for source in rows.sources}
    shape = shapes.pop() if len(shapes) == 1 else None
    if n_axes < 3:  # such as tokens, whose number may differ from file to file
        return shape if shape and len(shape) == n_axes else None
    # ONNX convolves with the channels first, so images that have them last may need to be transposed.
    if shape is None or len(shape) != n_axes or (is_image(shape) and not channels_first(shape)):
        raise _missing_shape(model, f"rows of {format_shape(shape)}" if shape else "the rows")
    return shape


def _raw_rows(model: ModelFile, datasets: Sequence[Dataset], options: ModelOptions) -> str:
    """Return the form in which a function gets its rows, or "" if they are to be shaped as for a network."""
    if model.takes_text and not model.preprocesses:
        return "texts"
    if not (model.is_called and datasets):
        return ""
    rows = datasets[0]
    # A detector may be given a table of paths, and then gets the images, unless its caller passed paths.
    if rows.choices.lists_files and rows.choices.data:
        return "paths"
    if rows.content == "text":
        return "texts"
    if options.resize or options.input_shape:
        return ""
    return "images" if rows.sources[0].is_encoded else "arrays"


def _scale(model: ModelFile, datasets: Sequence[Dataset], options: ModelOptions) -> tuple[float, ...]:
    """Return --scale, or 255 for bytes that go into a graph which divides by 255 itself."""
    sources = [source for rows in datasets for source in rows.sources]
    are_bytes = bool(sources) and all(
        source.is_encoded or source.data.dtype == np.uint8 for source in sources
    )
    is_users_choice = "scale" in options.model_fields_set or (options.mean, options.std) != ((0.0,), (1.0,))
    if not (model.rescales_pixels and are_bytes) or is_users_choice:
        return options.scale
    console.warn(f"{model} rescales its pixels itself, so it gets them as 0..255. For 0..1, pass --scale 1.")
    return (255.0,)


def model_spec(
    options: ModelOptions,
    model: ModelFile,
    datasets: Sequence[Dataset],
    layers: tuple[str, ...] = (),
    features: str | None = None,
) -> ModelSpec:
    """Return how to load and feed a model, after checking the rows against what its file tells."""
    if model.preprocesses and options.has_preprocessing:
        raise InputError(
            f"{model} brings its own preprocessing. "
            "Leave out --scale, --mean, --std, --resize and --input-shape."
        )
    resize = options.resize or model.resize
    raw_rows = _raw_rows(model, datasets, options)
    row_shape = options.input_shape or None
    declared_shape = row_shape or model.input_shape
    if declared_shape and not any(declared_shape) and model.backend == "onnx":
        row_shape = _shape_for_open_axes(model, datasets)
        declared_shape = row_shape or declared_shape
    if declared_shape:
        for rows in datasets:
            reshape.check_fits(rows, declared_shape, bool(resize))
    elif model.is_called and resize:
        row_shape = (resize, resize, 3)
    elif datasets and not (raw_rows or model.has_regions):
        row_shape = _shape_of_arrays(model, datasets[0])
        if row_shape is None:
            _check_takes_image_files(model, datasets)
    return ModelSpec(
        file=model,
        preprocessing=Preprocessing(_scale(model, datasets, options), options.mean, options.std),
        layers=layers,
        feature_layer=features,
        row_shape=row_shape,
        batch_size=options.batch_size,
        resize=resize,
        output=options.model_output,
        is_shape_given=bool(options.input_shape),
        raw_rows=raw_rows,
    )
