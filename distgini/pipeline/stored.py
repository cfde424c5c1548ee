"""What a finished run keeps so that it can be opened again without the model: its pool, and where its
columns lie.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from distgini.core.errors import InputError
from distgini.data.dataset import Dataset
from distgini.data.earlier import Earlier
from distgini.data.reading import Choices
from distgini.storage.folder import Folder
from distgini.storage.workspace import MANIFEST


def reading_of(pool: Dataset) -> dict[str, Any]:
    """For the manifest."""
    return {"paths": pool.uris, "content": pool.content, "choices": asdict(pool.choices)}


def reopened(run: Folder, reading: dict[str, Any], trust: bool) -> Dataset:
    choices = Choices(**reading["choices"] | {"data": tuple(reading["choices"]["data"])})
    return Dataset(reading["paths"], trust, reading["content"], choices, Earlier(run).names)


def inputs_of(run: Folder, moved: Sequence[str], trust: bool) -> Dataset | None:
    """The rows that the model saw. A run of saved outputs has none, unless they are given as `moved`."""
    manifest = run.read(MANIFEST)
    if not (paths := moved or manifest["inputs"]):
        return None
    if manifest["inputs"] and "pool" in manifest:
        return reopened(run, manifest["pool"] | {"paths": paths}, trust)
    choices = Choices(manifest.get("pool", {}).get("choices", {}).get("id"))
    with suppress(InputError):
        return Dataset(paths, trust, "inputs", choices, Earlier(run).names)
    try:
        return Dataset(paths, trust, "text", choices)
    except InputError:
        return Dataset(paths, trust, "inputs", choices)  # to raise the likelier complaint
