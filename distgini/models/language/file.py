"""Describing a language model with its prompt. Nothing here loads a model or sends a request.

The prompt and the classes are part of the model's *digest*, the hash that tells models apart. So a changed
prompt is a new model.
"""

import re
from dataclasses import replace
from urllib.parse import urlsplit

from distgini.core import console, limits, text
from distgini.core.errors import InputError, format_list
from distgini.models import files, wrappers
from distgini.models.base import ModelFile
from distgini.models.prompt import PLACES, Prompt, Server
from distgini.models.transformers.hub import CHAT_TEMPLATE
from distgini.storage.location import Location
from distgini.storage.shards import fingerprint
from distgini.tasks.spellings import check_classes

SERVED = "openai:"  # begins the name of a model that a server runs


def read_prompt(path: str, classes: tuple[str, ...]) -> Prompt:
    """Read a prompt's file. Space at its end, such as an editor's last line break, is left out."""
    if PLACES[0] in path:
        raise InputError("--prompt takes the name of a file. Save the prompt in one, such as prompt.txt.")
    file = files.existing(path)
    limits.check(file, file.size, limits.HEADER_BYTES, "bytes of prompt")
    template = text.decode(file.location.read(), file).replace("\r\n", "\n").rstrip()
    other_places = sorted(set(re.findall(r"\{\w+\}", template)) - set(PLACES))
    if PLACES[0] not in template:
        instead = f", and not {other_places[0]}" if other_places else ""
        raise InputError(f"{file}: needs {PLACES[0]} where a row's text goes{instead}.")
    if other_places:
        console.warn(
            f"{file}: only a row's text is filled in, so {format_list(other_places)} stays as it is."
        )
    check_classes(classes)
    return Prompt(template, classes)


def check_text_columns(prompt: Prompt, n_text_columns: int) -> None:
    """Refuse a prompt that has no place for a row's second text, or a place for one that rows lack."""
    if n_text_columns == 2 and PLACES[1] not in prompt.template:
        raise InputError(f"The rows are pairs of texts, so --prompt needs {PLACES[1]} for the second.")
    if n_text_columns < 2 and PLACES[1] in prompt.template:
        raise InputError(f"--prompt has {PLACES[1]}, but a row has one text. Give --text-column twice.")


def _with_chat_template(model: ModelFile) -> ModelFile:
    """Add a folder's chat template to its files, and so to its digest."""
    template = (model.location / CHAT_TEMPLATE).file() if model.backend == "transformers" else None
    if template is None or model.hub:
        return model
    all_files = (*model.files, (CHAT_TEMPLATE, template))
    return replace(model, files=all_files, digest=f"{files.model_digest(all_files, None)} {model.digest}")


def with_prompt(model: ModelFile, prompt: Prompt) -> ModelFile:
    """Make a classifier of a Transformers model that generates text."""
    if model.framework != "transformers" or model.other_task != wrappers.TEXT_GENERATION:
        raise InputError(
            f"{model}: is not a language model that Transformers runs, so it takes no --prompt. "
            "Leave that out, or serve the model and pass --model openai:NAME with --base-url."
        )
    model = _with_chat_template(model)
    digest = f"{model.digest} {fingerprint(prompt.template, prompt.classes)}"
    return replace(model, prompt=prompt, digest=digest, class_names=prompt.classes, other_task="")


def _checked_url(base_url: str) -> str:
    """Return a server's URL without a last slash. Messages do not repeat it, since it may hold a key."""
    try:
        parts = urlsplit(base_url)
        is_valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid:
        raise InputError("--base-url must be a URL such as http://localhost:8000/v1.")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise InputError(
            "--base-url is stored with the run, so it may have no password and no query. "
            "Put the key in $OPENAI_API_KEY."
        )
    return base_url.rstrip("/").removesuffix("/chat/completions")


def served(path: str, prompt: Prompt, base_url: str | None, concurrency: int, checks: bool) -> ModelFile:
    """Describe the model openai:NAME. Its server's URL is in its digest, since some servers ignore NAME."""
    name = path.removeprefix(SERVED)
    if not name:
        raise InputError(
            f"--model {SERVED} needs the name that the server has for the model, after the colon."
        )
    if not base_url:
        raise InputError(
            f"{path}: needs --base-url, such as http://localhost:8000/v1 for vLLM or "
            "https://api.openai.com/v1. There is no default, since the rows' texts are sent there."
        )
    files.require(path, "openai", "openai")
    server = Server(_checked_url(base_url), name, concurrency, checks)
    return ModelFile(
        location=Location(path),
        backend="openai",
        kind="server",
        files=(),
        code=None,
        trust=False,
        digest=fingerprint(server.base_url, name, prompt.template, prompt.classes),
        class_names=prompt.classes,
        takes_text=True,
        preprocesses=True,
        prompt=prompt,
        server=server,
    )
