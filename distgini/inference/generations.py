"""Setting aside all that a folder has stored of a model, once a check has shown that it is out of date.

Cached files are named by a hash of all that is known to go into them. Where something unknown has changed
the model's outputs, the model begins a new *generation*: a random word that goes into those names too. The
old files stay for the earlier runs that list them, and go when those do.
"""

import uuid
from dataclasses import replace

from distgini.models.base import ModelSpec
from distgini.storage.shards import ArrowFile, Cache, cache_key


def _file(spec: ModelSpec, cache: Cache) -> ArrowFile:
    """Return the note of a model's generation, which is one for all engines and precisions."""
    plain = replace(spec.native, generation="", precision="full", loaded_files=())
    return cache.existing(cache_key("generation", plain.identity()))


def current(spec: ModelSpec, cache: Cache) -> ModelSpec:
    """Return a model with the generation that it has in this cache, which normally is none."""
    file = _file(spec, cache)
    note = file.metadata()
    if note is None:
        return spec
    cache.used.add(file.name)
    return replace(spec, generation=note["generation"])


def begin_next(spec: ModelSpec, cache: Cache, copy_differed: bool) -> None:
    file = _file(spec, cache)
    file.save({}, {"generation": uuid.uuid4().hex, "copy_differed": copy_differed})


def has_copy_differed(spec: ModelSpec, cache: Cache) -> bool:
    """Return whether the model's generation began because a converted copy gave other outputs."""
    note = _file(spec, cache).metadata()
    return bool(note and note["copy_differed"])
