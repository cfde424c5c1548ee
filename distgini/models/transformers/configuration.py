"""What a Transformers configuration says about a model: its task and its classes."""

import re
from dataclasses import replace
from typing import Any

from distgini.models import files, wrappers
from distgini.models.base import ModelFile

_CLASSIFIERS = re.compile(r"For(Sequence|Image)Classification|ForClassification$")
_TEXT_FROM_IMAGES = "generating text from images"
_TASKS_BY_ENDING = {
    # These need words to look for, although their names end as those of detectors do.
    "OwlViTForObjectDetection": wrappers.ZERO_SHOT_DETECTION,
    "Owlv2ForObjectDetection": wrappers.ZERO_SHOT_DETECTION,
    "GroundingDinoForObjectDetection": wrappers.ZERO_SHOT_DETECTION,
    "OmDetTurboForObjectDetection": wrappers.ZERO_SHOT_DETECTION,
    "VisionEncoderDecoderModel": _TEXT_FROM_IMAGES,
    "SpeechEncoderDecoderModel": wrappers.SPEECH_RECOGNITION,
    "LMHeadModel": wrappers.TEXT_GENERATION,
    "ForCausalLM": wrappers.TEXT_GENERATION,
    "ForConditionalGeneration": wrappers.TEXT_GENERATION,
    "EncoderDecoderModel": wrappers.TEXT_GENERATION,
    "MarianMTModel": wrappers.TEXT_GENERATION,
    "ForMaskedLM": wrappers.MASKED_WORDS,
    "ForCTC": wrappers.SPEECH_RECOGNITION,
    "ForSpeechToText": wrappers.SPEECH_RECOGNITION,
    "VitsModel": "text to speech",
    "SamModel": "segmenting what is pointed at",
    "CLIPModel": wrappers.MATCHING,
    "SiglipModel": wrappers.MATCHING,
    "Siglip2Model": wrappers.MATCHING,
}
_DEFAULT_TITLES = ((0, "LABEL_0"), (1, "LABEL_1"))  # which Transformers leaves out of config.json
_KEYS_OF_AUDIO = {"num_mel_bins", "conv_stride", "input_feat_per_channel", "audio_config", "sampling_rate"}


def takes_audio(config: dict[str, Any]) -> bool:
    return bool(_KEYS_OF_AUDIO & config.keys()) or config.get("model_type") == "moonshine"


def is_bare_encoder(config: dict[str, Any]) -> bool:
    """Return whether it names a class of Transformers that has no head, such as BertModel."""
    names = config.get("architectures") or ()
    return bool(names) and all(name.endswith("Model") for name in names) and "auto_map" not in config


def _task_of_architecture(architecture: str) -> str | None:
    """Return the task of a class such as BertForTokenClassification, "" for a classifier, or else None."""
    if _CLASSIFIERS.search(architecture):
        return ""
    for ending, task in _TASKS_BY_ENDING.items():
        if architecture.endswith(ending):
            return task
    if head := re.search(r"[a-zA-Z0-9]For([A-Z]\w+)$", architecture):
        return " ".join(re.findall(r"[A-Z]+[a-z]*", head[1])).lower()
    return None


def declared_task(config: dict[str, Any]) -> str:
    """Return "multi-label" if a classifier was trained with a sigmoid for each class, and else ""."""
    has_one_label = len(config.get("id2label") or ()) == 1  # which is a choice between two classes
    is_multi_label = config.get("problem_type") == "multi_label_classification" and not has_one_label
    return files.MULTI_LABEL if is_multi_label else ""


def other_task(config: dict[str, Any]) -> str:
    """Return the model's task if it does not classify rows, or else ""."""
    if config.get("problem_type") == "regression":
        return "regression"
    # The first architecture whose name tells anything decides.
    tasks = map(_task_of_architecture, config.get("architectures") or ())
    task = next((task for task in tasks if task is not None), "")
    if task == wrappers.TEXT_GENERATION and config.get("vision_config"):
        return _TEXT_FROM_IMAGES
    if task == wrappers.TEXT_GENERATION and takes_audio(config):
        return wrappers.SPEECH_RECOGNITION
    if task:
        return task
    has_one_label = len(config.get("id2label") or ()) == 1
    if has_one_label and not config.get("problem_type"):
        return files.SINGLE_SCORE
    return ""


def task_of_saved_model(config: dict[str, Any]) -> str:
    """Like `other_task`, for a model that is not a Python object. Only such an object can be given audio."""
    task = other_task(config)
    if task or not takes_audio(config):
        return task
    return wrappers.EMBEDDING if is_bare_encoder(config) else wrappers.AUDIO_CLASSIFICATION


def with_facts(model: ModelFile, config: dict[str, Any], takes_text: bool) -> ModelFile:
    """Add the task and the class names of a configuration to a model that brings its own preprocessing."""
    titles = {int(index): str(title) for index, title in (config.get("id2label") or {}).items()}
    return replace(
        model,
        preprocesses=True,
        takes_text=takes_text,
        is_transformer=any("heads" in key for key in config.get("vision_config") or config),
        class_names=files.distinct([titles[index] for index in sorted(titles)]) if len(titles) > 1 else (),
        numbered_titles=tuple(sorted(titles.items())) or _DEFAULT_TITLES,
        task=declared_task(config),
        other_task=other_task(config),
    )
