"""A Hugging Face model's files: Transformers, a PEFT adapter, timm, or ONNX with a tokenizer or a processor.

The Hub is asked only for a name that begins with `hf:`, and for the base model that an adapter names.

Throughout, `title` names the model in messages. A *digest* is the hash that stands for the model in cache
keys, and `shard_rows` is how many rows a worker runs and saves at a time.
"""

import json
import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from distgini.core import limits
from distgini.core.errors import InputError, format_list, parsing
from distgini.models import files, wrappers
from distgini.models.base import ModelFile
from distgini.models.onnx import file as onnx_file
from distgini.models.transformers import configuration, hub
from distgini.storage.location import File, Location
from distgini.storage.shards import fingerprint

HUB = "hf:"
ADAPTER_CONFIG = "adapter_config.json"
_VOCABULARIES = re.compile(r"tokenizer\.json|vocab\.(txt|json)|.*\.model")
_PROCESSOR_CONFIGS = {"preprocessor_config.json", "processor_config.json"}
_HEAD_WEIGHTS = re.compile(rb"classif|score|logits_proj")  # in the names of a classification head's weights
_TEXT_SHARD_ROWS = 256
_LIBRARIES = ("torch", "transformers", "tokenizers", "peft", "timm")
_ADAPTER_TASKS = {
    "CAUSAL_LM": wrappers.TEXT_GENERATION,
    "SEQ_2_SEQ_LM": wrappers.TEXT_GENERATION,
    "TOKEN_CLS": wrappers.TOKEN_CLASSIFICATION,
    "QUESTION_ANS": "question answering",
}


def recognises(location: Location) -> bool:
    if not location.is_folder() or (location / "model.weights.h5").exists():
        return False
    return (location / "config.json").exists() or (location / ADAPTER_CONFIG).exists()


def _read_config(file: File) -> dict[str, Any]:
    limits.check(file, file.size, limits.MODEL_CONFIG_BYTES, "bytes of configuration")
    with parsing(file, "JSON"):
        return dict(json.loads(file.location.read()))


def _small_files(folder: Location, trust: bool) -> dict[str, File]:
    """Return a folder's configurations and vocabularies by name and, if it is trusted, its code."""
    suffixes = (*hub.SMALL_FILE_SUFFIXES, *([".py"] if trust else []))
    by_name = {name: (folder / name).file() for name in folder.children() if name.endswith(suffixes)}
    return {name: file for name, file in by_name.items() if file is not None}


def _has_tokenizer(names: list[str]) -> bool:
    return any(map(_VOCABULARIES.fullmatch, names))


def _takes_text(config: dict[str, Any], names: list[str]) -> bool:
    is_text_classifier = any(
        "ForSequenceClassification" in name for name in config.get("architectures") or ()
    )
    return is_text_classifier or ("vocab_size" in config and not _PROCESSOR_CONFIGS & set(names))


def _check_preprocessing(model: ModelFile, names: list[str], title: object) -> None:
    """Refuse a folder whose files, by their `names`, include no tokenizer or image processor."""
    if model.other_task not in ("", wrappers.DETECTION, wrappers.TOKEN_CLASSIFICATION):
        return  # the refusal that names the task is the more useful one
    if model.takes_text and not _has_tokenizer(names):
        raise InputError(
            f"{title}: has no tokenizer, so every word would be unknown. "
            "Save it there with tokenizer.save_pretrained."
        )
    if not model.takes_text and not _PROCESSOR_CONFIGS & set(names):
        raise InputError(
            f"{title}: has no preprocessor_config.json. Save its image processor there with save_pretrained."
        )


def _config_beside(onnx_model: ModelFile) -> File | None:
    folder = onnx_model.location.parent
    if folder.name == "onnx" and not (folder / "config.json").exists():  # as the Hub lays models out
        folder = folder.parent
    return (folder / "config.json").file()


def with_task_beside_it(onnx_model: ModelFile) -> ModelFile:
    """Return an export from Transformers with the task and the classes of its config.json, if it has a task.

    This serves where its tokenizer or processor is not used, since its logits must still not meet a softmax.
    """
    is_export = {"input_ids", "pixel_values"} & set(onnx_model.input_names)
    config_file = _config_beside(onnx_model) if is_export else None
    if config_file is None:
        return onnx_model
    described = configuration.with_facts(onnx_model, _read_config(config_file), takes_text=False)
    if not described.task:
        return onnx_model
    class_names = onnx_model.class_names or described.class_names
    return replace(onnx_model, task=described.task, class_names=class_names)


def with_preprocessing(onnx_model: ModelFile) -> ModelFile | None:
    """Return an ONNX model with the tokenizer or the processor beside it, or None if there is none."""
    config_file = _config_beside(onnx_model)
    if config_file is None:
        return None
    small_files = _small_files(config_file.location.parent, onnx_model.trust)
    takes_text = "input_ids" in onnx_model.input_names and _has_tokenizer(list(small_files))
    takes_images = onnx_model.input_names == ("pixel_values",) and _PROCESSOR_CONFIGS & set(small_files)
    if not takes_text and not takes_images:
        return None
    model_files = (*onnx_model.files, *sorted(small_files.items()))
    model = replace(
        onnx_model,
        kind="onnx with preprocessing",
        files=model_files,
        digest=files.model_digest(model_files, None),
        libraries=(*onnx_model.libraries, "transformers", "tokenizers"),
        fields=(),
        input_shape=None,
        shard_rows=max(onnx_model.shard_rows, _TEXT_SHARD_ROWS),
    )
    model = configuration.with_facts(model, _read_config(config_file), takes_text)
    return replace(model, other_task=model.other_task or onnx_model.other_task)


def _describe_onnx(folder: Location, title: object, trust: bool) -> ModelFile:
    """Describe a folder without PyTorch weights, which must hold one ONNX file and its preprocessing."""
    names = [name for name, _ in folder.walk() if re.fullmatch(r"(onnx/)?[^/]+\.onnx", name)]
    names = hub.weight_files(names)[:1] or names
    if not names:
        raise InputError(
            f"{title}: has no model.safetensors, pytorch_model.bin or model.onnx. "
            "Save the model there with save_pretrained."
        )
    if len(names) > 1:
        raise InputError(
            f"{title}: has several ONNX files: {format_list(sorted(names))}. Pass one as --model."
        )
    files.require(title, "torch", "transformers")
    model = with_preprocessing(onnx_file.inspect(folder / names[0], None, trust))
    if model is None:
        raise InputError(
            f"{title}: has no tokenizer or image processor that fits {names[0]}. Save it there with "
            "save_pretrained, or pass the .onnx file itself as --model."
        )
    return model


def _find_base(adapter: ModelFile, config: dict[str, Any], title: object) -> ModelFile:
    """Describe the model that an adapter changes: a folder if there is one, and else a model on the Hub."""
    name = str(config.get("base_model_name_or_path") or "")
    if name:
        for folder in (Location.parse(name), adapter.location / name, adapter.location.parent / name):
            if recognises(folder):
                return inspect(folder, None, adapter.trust, needs_preprocessing=False)
    if re.fullmatch(r"[\w.-]+(/[\w.-]+)?", name) and not name.startswith("."):
        revision = config.get("revision") or ""
        return from_hub(f"{HUB}{name}@{revision}", adapter.trust, needs_preprocessing=False)
    raise InputError(
        f"{title}: is a PEFT adapter of {name!r}, which is not there. "
        f"Correct base_model_name_or_path in {ADAPTER_CONFIG}."
    )


def _describe_adapter(model: ModelFile, small_files: dict[str, File], title: object) -> ModelFile:
    files.require(f"{title} is a PEFT adapter, and", "peft", "peft")
    config = _read_config(small_files[ADAPTER_CONFIG])
    base = _find_base(model, config, title)
    model = replace(model, kind="adapter", base=base, preprocesses=True, takes_text=base.takes_text)
    if "config.json" in small_files:
        model = configuration.with_facts(model, _read_config(small_files["config.json"]), base.takes_text)
    elif not base.other_task:
        model = replace(model, class_names=base.class_names, task=base.task)
    other_task = _ADAPTER_TASKS.get(config.get("task_type") or "", "")
    if not config.get("task_type") and base.other_task in (wrappers.DETECTION, wrappers.TOKEN_CLASSIFICATION):
        other_task = base.other_task
    if other_task == base.other_task and not model.numbered_titles:
        model = replace(model, numbered_titles=base.numbered_titles)
    return replace(model, other_task=other_task, shard_rows=base.shard_rows)


def _describe_timm(model: ModelFile, config: dict[str, Any], title: object) -> ModelFile:
    files.require(f"{title} is a timm model, and", "timm", "timm")
    names = config.get("label_names") or config["pretrained_cfg"].get("label_names") or ()
    if isinstance(names, dict):
        names = [names[index] for index in sorted(names, key=int)]
    task = wrappers.EMBEDDING if config.get("num_classes") == 0 else ""
    class_names = files.distinct(list(map(str, names)))
    return replace(model, kind="timm", preprocesses=True, class_names=class_names, other_task=task)


def _may_have_head(weights: File) -> bool:
    """Return False if the header of a safetensors file shows that it holds no classification head."""
    if weights.location.suffix != ".safetensors":
        return True
    header_bytes = int.from_bytes(weights.location.read(8), "little")
    if header_bytes > limits.MODEL_CONFIG_BYTES:
        return True
    return bool(_HEAD_WEIGHTS.search(weights.location.read(8 + header_bytes)))


def _describe(folder: Location, title: object, trust: bool, needs_preprocessing: bool) -> ModelFile:
    """Check a model's folder, and describe it from its configuration. Its digest is left empty."""
    small_files = _small_files(folder, trust)
    weight_names = [name for name in hub.weight_files(folder.children()) if not name.endswith(".onnx")]
    if not weight_names:
        return _describe_onnx(folder, title, trust)
    files.require(title, "torch", "torch", "transformers")
    weights = {name: files.existing((folder / name).uri) for name in weight_names}
    model = ModelFile(
        location=folder,
        backend="transformers",
        kind="folder",
        files=tuple(sorted((small_files | weights).items())),
        code=None,
        trust=trust,
        digest="",
        libraries=_LIBRARIES,
        shard_rows=files.shard_rows(sum(file.size for file in weights.values())),
    )
    if ADAPTER_CONFIG in small_files and weight_names[0].startswith("adapter"):
        return _describe_adapter(model, small_files, title)
    config = _read_config(files.existing((folder / "config.json").uri))
    if "pretrained_cfg" in config and "architecture" in config:
        return _describe_timm(model, config, title)
    model = configuration.with_facts(model, config, _takes_text(config, list(small_files)))
    model = replace(model, other_task=configuration.task_of_saved_model(config))
    if needs_preprocessing:  # else it is the base of an adapter, which brings the head too
        _check_preprocessing(model, list(small_files), title)
        is_encoder = configuration.is_bare_encoder(config) and not any(map(_may_have_head, weights.values()))
        if is_encoder and model.other_task in ("", files.SINGLE_SCORE):
            task = wrappers.TEXT_EMBEDDING if model.takes_text else wrappers.EMBEDDING
            model = replace(model, other_task=task)
    return replace(model, shard_rows=max(model.shard_rows, _TEXT_SHARD_ROWS)) if model.takes_text else model


def inspect(
    location: Location, _code: File | None, trust: bool, needs_preprocessing: bool = True
) -> ModelFile:
    model = _describe(location, location, trust, needs_preprocessing)
    digest = model.digest or files.model_digest(model.files, None)
    return replace(model, digest=f"{digest} {model.base.digest}" if model.base else digest)


def source_in_code(path: str) -> str:
    """Return the arguments by which Transformers loads the model of a --model path, as Python code."""
    if not path.startswith(HUB):
        return repr(path)
    name, _, revision = path.removeprefix(HUB).partition("@")
    return f"{name!r}, revision={revision!r}" if revision else repr(name)


def refuse_other_task_on_hub(path: str, but_for: Collection[str] = ()) -> None:
    """Refuse a Hub model that is no classifier, `but_for` some tasks, before its weights are downloaded."""
    if not path.startswith(HUB):
        return
    files.require(path, "torch", "huggingface_hub")
    name, _, revision = path.removeprefix(HUB).partition("@")
    folder = hub.find_revision(name, revision or None, hub.token())
    config_file = Location(str(folder / "config.json")).file()
    task = configuration.task_of_saved_model(_read_config(config_file)) if config_file else ""
    # A single score may be a logit, and an adapter may turn such a model into a classifier.
    if task not in ("", files.SINGLE_SCORE, *but_for) and not hub.has_file(name, folder.name, ADAPTER_CONFIG):
        raise wrappers.refusal(path, task, source_in_code(path))


def from_hub(path: str, trust: bool, needs_preprocessing: bool = True) -> ModelFile:
    """Describe a Hub model. Its revision is resolved here, once, so that every worker loads the same one."""
    files.require(path, "torch", "huggingface_hub")
    name, _, revision = path.removeprefix(HUB).partition("@")
    token = hub.token()
    folder = hub.fetch(name, revision or None, trust, token)
    model = _describe(Location(str(folder)), path, trust, needs_preprocessing)
    if model.backend == "onnx":
        return replace(model, revision=folder.name)
    # The folder is named after the commit, which stands for the files' content.
    base_digest = model.base.digest if model.base else None
    digest = fingerprint(name, folder.name, base_digest)
    return replace(model, files=(), hub=name, hub_token=token, revision=folder.name, digest=digest)
