"""What a Transformers configuration says about a model: its task and its classes."""

import re
from dataclasses import replace
from typing import Any

from distgini.models import files
from distgini.models.base import ModelFile

_CLASSIFIERS = re.compile(r"For(Sequence|Image)Classification|ForClassification$")
_TASKS_BY_ENDING = {
    "LMHeadModel": "text generation",
    "ForCausalLM": "text generation",
    "ForConditionalGeneration": "text generation",
    "EncoderDecoderModel": "text generation",
    "ForMaskedLM": "filling in masked words",
    "ForCTC": "speech recognition",
    "CLIPModel": "matching images with texts",
    "SiglipModel": "matching images with texts",
}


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


def other_task(config: dict[str, Any]) -> str:
    """Return the model's task if it does not give one class for a row, or else ""."""
    if config.get("problem_type") in ("regression", "multi_label_classification"):
        return str(config["problem_type"]).replace("multi_label_", "multi-label ")
    # The first architecture whose name tells anything decides.
    tasks = map(_task_of_architecture, config.get("architectures") or ())
    task = next((task for task in tasks if task is not None), "")
    if task:
        return task
    has_one_label = len(config.get("id2label") or ()) == 1
    if has_one_label and not config.get("problem_type"):
        return files.SINGLE_SCORE
    return ""


def with_facts(model: ModelFile, config: dict[str, Any], takes_text: bool) -> ModelFile:
    """Add the task and the class names of a configuration to a model that brings its own preprocessing."""
    titles = {int(index): str(title) for index, title in (config.get("id2label") or {}).items()}
    return replace(
        model,
        preprocesses=True,
        takes_text=takes_text,
        is_transformer=any("heads" in key for key in config.get("vision_config") or config),
        class_names=files.distinct([titles[index] for index in sorted(titles)]) if len(titles) > 1 else (),
        other_task=other_task(config),
    )
