"""Downloading a model from the Hugging Face Hub."""

import logging
import os
import re
from pathlib import Path

from distgini.core import console
from distgini.core.errors import InputError, one_line
from distgini.models import wrappers

SMALL_FILE_SUFFIXES = (".json", ".txt", ".model", ".codes")
CHAT_TEMPLATE = "chat_template.jinja"
# For each form of weights, the most preferred first: the names of its files, and the patterns to download.
_WEIGHTS = (
    (r"adapter_model\.safetensors", ["adapter_model.safetensors"]),
    (r"model(-\d+-of-\d+)?\.safetensors", ["model*.safetensors"]),
    (r"adapter_model\.bin", ["adapter_model.bin"]),
    (r"pytorch_model(-\d+-of-\d+)?\.bin", ["pytorch_model*.bin"]),
    (r"(onnx/)?model\.onnx", ["model.onnx*", "onnx/model.onnx*"]),
)


def weight_files(names: list[str]) -> list[str]:
    """Return the files of the preferred form of weights among these names."""
    for pattern, _ in _WEIGHTS:
        matching = [name for name in names if re.fullmatch(pattern, name)]
        if matching:
            return matching
    return []


def token() -> str | None:
    """Return this machine's token, from HF_TOKEN or from a login."""
    from huggingface_hub import get_token

    return get_token()


def find_revision(name: str, revision: str | None, access_token: str | None) -> Path:
    """Fetch a model's configuration, and return its folder in the cache, which is named after the commit."""
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    import huggingface_hub as hub
    from huggingface_hub.utils import disable_progress_bars

    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)
    disable_progress_bars()
    failures = []
    for config_name in ("config.json", "adapter_config.json"):
        try:
            return Path(hub.hf_hub_download(name, config_name, revision=revision, token=access_token)).parent
        except Exception as error:
            failures.append(error)
    raise _refusal(name, failures[0]) from failures[0]


def has_file(name: str, revision: str, file_name: str) -> bool:
    """Return whether a small file of a model is in the cache or can be fetched."""
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download(name, file_name, revision=revision, token=token())
    except Exception:
        return False
    return True


def _refusal(name: str, error: Exception) -> InputError:
    """Turn a failed download into an error that tells a wrong name from a Hub that is out of reach."""
    if type(error).__name__ in ("EntryNotFoundError", "RemoteEntryNotFoundError"):
        return InputError(
            f"hf:{name}: has no config.json, so it is not a model of Transformers or timm. If it is an ONNX "
            f"or Keras classifier, download its file and pass that. {wrappers.advice('')}"
        )
    answer = getattr(error, "response", None) or getattr(error.__cause__, "response", None)
    if getattr(answer, "status_code", 0) in (401, 403, 404) or type(error).__name__ == "HFValidationError":
        return InputError(
            f"hf:{name}: the Hub has no such model or revision, or it is private or has no config.json. "
            "Check the name, or set HF_TOKEN."
        )
    return InputError(
        f"hf:{name}: is not in the cache, and the Hub cannot be reached ({one_line(error)[:120]}). "
        "Download it on another machine, and pass its folder as --model."
    )


def _weights_in(folder: Path) -> list[str]:
    return weight_files([path.relative_to(folder).as_posix() for path in folder.rglob("*")])


def fetch(name: str, revision: str | None, trust: bool, access_token: str | None) -> Path:
    """Download whatever of a revision is not cached, and return its folder. Once cached, it works offline."""
    folder = find_revision(name, revision, access_token)
    import huggingface_hub as hub

    small_files = [f"*{suffix}" for suffix in (*SMALL_FILE_SUFFIXES, *([".py"] if trust else []))]
    small_files.append(CHAT_TEMPLATE)
    cached = _weights_in(folder)
    if not cached:
        console.say(f"Downloading {name} from the Hugging Face Hub.")
    # Ask for one form of weights after another, until the model turns out to have one.
    for pattern, downloads in _WEIGHTS:
        if cached and not re.fullmatch(pattern, cached[0]):
            continue
        in_subfolders = [] if "onnx" in pattern else ["*/*"]
        try:
            hub.snapshot_download(
                name,
                revision=folder.name,
                allow_patterns=small_files + downloads,
                ignore_patterns=in_subfolders,
                token=access_token,
            )
        except Exception as error:
            if not cached:  # else what is cached will do, or its lack will be reported
                raise _refusal(name, error) from error
        if _weights_in(folder):
            break
    return folder
