"""A Transformers model's files and configuration. The Hub is asked only for a name that begins with `hf:`."""

import json
import logging
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from distgini.core import console, limits
from distgini.core.errors import InputError, one_line, parsing
from distgini.models import files
from distgini.models.base import ModelFile
from distgini.storage.location import File, Location
from distgini.storage.shards import fingerprint

HUB = "hf:"
_SMALL = (".json", ".txt", ".model", ".codes")
_WEIGHTS = (r"model(-\d+-of-\d+)?\.safetensors", r"pytorch_model(-\d+-of-\d+)?\.bin")
_VOCABULARIES = re.compile(r"tokenizer\.json|vocab\.(txt|json)|.*\.model")
_TEXT_SHARD_ROWS = 256


def recognises(location: Location) -> bool:
    return (
        location.is_folder()
        and (location / "config.json").exists()
        and not (location / "model.weights.h5").exists()
    )


def _weights(names: list[str]) -> list[str]:
    return next(filter(None, ([name for name in names if re.fullmatch(kind, name)] for kind in _WEIGHTS)), [])


def _described(location: Location, name: object, trust: bool) -> ModelFile:
    """Check a model's folder, and describe it from its configuration."""
    folder_files = {path: file for path, file in location.walk() if "/" not in path}
    if not (weights := _weights(list(folder_files))):
        raise InputError(f"{name}: has no model.safetensors or pytorch_model.bin.")
    limits.check(name, folder_files["config.json"].size, limits.MODEL_CONFIG_BYTES, "bytes of configuration")
    with parsing(f"{name}/config.json", "JSON"):
        config = json.loads((location / "config.json").read())
        titles = config.get("id2label") or {}
        names = files.distinct([str(titles[str(number)]) for number in range(len(titles))])
    takes_text = "vocab_size" in config and "preprocessor_config.json" not in folder_files
    if takes_text and not any(map(_VOCABULARIES.fullmatch, folder_files)):
        raise InputError(
            f"{name}: has no tokenizer, so every word would be unknown. Save it there with "
            "tokenizer.save_pretrained."
        )
    if not takes_text and "preprocessor_config.json" not in folder_files:
        raise InputError(
            f"{name}: has no preprocessor_config.json. Save its image processor there with save_pretrained."
        )
    if config.get("problem_type") in ("regression", "multi_label_classification"):
        raise InputError(
            f"{name}: is made for {config['problem_type']}, but distgini needs one class for each row."
        )
    model_files = sorted(
        (path, file)
        for path, file in folder_files.items()
        if path in weights or path.endswith(_SMALL) or (trust and path.endswith(".py"))
    )
    rows = files.shard_rows(sum(folder_files[path].size for path in weights))
    return ModelFile(
        location,
        "transformers",
        "folder",
        tuple(model_files),
        None,
        trust,
        "",
        takes_text=takes_text,
        class_names=names,
        shard_rows=max(rows, _TEXT_SHARD_ROWS) if takes_text else rows,
    )


def inspect(location: Location, _code: File | None, trust: bool) -> ModelFile:
    files.require(location, "torch", "torch", "transformers")
    model = _described(location, location, trust)
    return replace(model, digest=files.model_digest(model.files, None))


def fetch(name: str, revision: str | None, trust: bool) -> Path:
    """Download a revision unless it is cached, and return its folder, which is named after the commit."""
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    import huggingface_hub as hub
    from huggingface_hub import errors
    from huggingface_hub.utils import disable_progress_bars

    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)
    disable_progress_bars()
    try:
        folder = Path(hub.hf_hub_download(name, "config.json", revision=revision)).parent
        patterns = [f"*{suffix}" for suffix in (*_SMALL, *([".py"] if trust else []))]
        for weights in ("model*.safetensors", "pytorch_model*.bin"):
            wanted = {
                "revision": folder.name,
                "allow_patterns": [*patterns, weights],
                "ignore_patterns": "*/*",
            }
            with suppress(errors.LocalEntryNotFoundError):
                if _weights(os.listdir(folder)):
                    return Path(hub.snapshot_download(name, local_files_only=True, **wanted))
            if not _weights(os.listdir(folder)):
                console.say(f"Downloading {name} from the Hugging Face Hub.")
            hub.snapshot_download(name, **wanted)
            if _weights(os.listdir(folder)):
                break
        return folder
    except Exception as error:
        answer = getattr(error, "response", None) or getattr(error.__cause__, "response", None)
        if getattr(answer, "status_code", 0) in (401, 403, 404) or isinstance(
            error, errors.HFValidationError
        ):
            raise InputError(
                f"hf:{name}: the Hub has no such Transformers model or revision, or it is private. "
                "Check the name, or set HF_TOKEN."
            ) from error
        raise InputError(
            f"hf:{name}: is not in the cache, and the Hub cannot be reached ({one_line(error)[:120]})."
        ) from error


def from_hub(path: str, trust: bool) -> ModelFile:
    """Describe a Hub model. Its revision is resolved here, once, so that every worker loads the same one."""
    files.require(path, "torch", "torch", "transformers")
    name, _, revision = path.removeprefix(HUB).partition("@")
    folder = fetch(name, revision or None, trust)
    model = _described(Location(str(folder)), path, trust)
    return replace(model, files=(), hub=name, revision=folder.name, digest=fingerprint(name, folder.name))
