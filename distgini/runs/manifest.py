"""A run's manifest.json: what it depends on outside its own files, so that it opens without the model.

Most of that is in the cache, where the model's outputs are kept in *shards*, which are blocks of rows.
"""

from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from distgini.data.dataset import Dataset
from distgini.data.schema.file_schema import ColumnChoices, Content
from distgini.storage.folder import FORMAT_VERSION

_ID_HASHES_KEY = "roster"  # as format 1 spells it


@dataclass(frozen=True)
class PoolReference:
    """How to open a run's pool again."""

    paths: list[str]
    content: Content
    choices: ColumnChoices
    identity: str  # the pool's `file_identity` at the time, a hash that changes when a file is written

    @classmethod
    def from_dataset(cls, pool: Dataset) -> Self:
        return cls(pool.uris, pool.content, pool.choices, pool.file_identity)


@dataclass(frozen=True)
class Manifest:
    """The defaults stand for the entries that earlier releases did not write."""

    inputs: list[str] = field(default_factory=list)  # the model's inputs; empty for saved outputs
    pool: PoolReference | None = None
    embeddings: list[str] | None = None
    shards: list[str] = field(default_factory=list)  # every file of the cache that the run uses
    layout: str | None = None  # the cached file that says which shard holds which rows
    signals: str | None = None  # the cached file of the signals of `consensus`
    id_hashes: str | None = None  # the cached file of the hashes of the pool's ids
    timestamp: float | None = None  # finer than the summary's `created`
    known_classes: list[str] = field(default_factory=list)  # that earlier runs in its folder had
    cheap_copy: str | None = None  # a hash of the copy of the model that screened the pool
    # The numbers of the run and of its model, as the record of its folder's pool counts them, if it has one.
    run_number: int | None = None
    model_number: int = 0

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        values = {entry.name: content[entry.name] for entry in fields(cls) if entry.name in content}
        values["id_hashes"] = content.get(_ID_HASHES_KEY)
        if pool := values.get("pool"):
            choices = ColumnChoices(**pool["choices"] | {"data": tuple(pool["choices"]["data"])})
            values["pool"] = PoolReference(**pool | {"choices": choices})
        return cls(**values)

    def to_json(self) -> dict[str, Any]:
        entries = asdict(self)
        entries[_ID_HASHES_KEY] = entries.pop("id_hashes")
        return {"format_version": FORMAT_VERSION} | entries
