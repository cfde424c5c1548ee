"""`PoolRecord`: what a folder remembers of its pool from run to run, in `labels/.samples/pool.arrow`.

For each row it holds its *batch* (the rows that one run saw first), its turn in that batch's random order,
whether it was handed out as a draw, since when it has had a label, and what the recent models said of it.
The runs of a folder are numbered. A row is known by a hash of its id and by its *digest*, a hash of its
content.
"""

import time
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from distgini.core import console
from distgini.sampling.comparison_log import SAMPLES_FOLDER
from distgini.sampling.models import KnownModel
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile
from distgini.tasks.base import Predictions

NEVER = np.iinfo(np.int32).max  # in place of the run since which a row has had a label
NO_BATCH = -1
_NAME = "pool.arrow"


@dataclass(frozen=True)
class BatchRecord:
    first_run: int
    arrived: str  # the time of that run
    draws_began: int  # a row that had its label by this run is counted, but is no draw
    why_new: str = ""  # why its draws began again, if they did


@dataclass(frozen=True)
class RowRecords:
    """Each array is (n,)."""

    id_hash: np.ndarray
    digest: np.ndarray  # or 0
    batch: np.ndarray  # a key of `PoolRecord.batches`
    turn: np.ndarray  # its position in the batch's order, as the batch arrived
    guess: np.ndarray  # its probability of being a mistake, as judged then, which sets its weight in the draw
    drawn_for: np.ndarray  # the bits of what it was handed out for
    was_queued: np.ndarray
    labelled_since: np.ndarray
    has_stale_label: np.ndarray  # it took over the id of a row that had a label
    last_seen: np.ndarray  # the last run that had it

    @classmethod
    def new(cls, id_hashes: np.ndarray, digests: np.ndarray, run: int) -> Self:
        """Describe rows that are in no batch yet."""
        n_rows = len(id_hashes)
        return cls(
            id_hash=id_hashes,
            digest=digests,
            batch=np.full(n_rows, NO_BATCH, np.int32),
            turn=np.zeros(n_rows, np.int32),
            guess=np.zeros(n_rows, np.float32),
            drawn_for=np.zeros(n_rows, np.uint8),
            was_queued=np.zeros(n_rows, bool),
            labelled_since=np.full(n_rows, NEVER, np.int32),
            has_stale_label=np.zeros(n_rows, bool),
            last_seen=np.full(n_rows, run, np.int32),
        )

    def __len__(self) -> int:
        return len(self.id_hash)


@dataclass(frozen=True)
class PoolRecord:
    """Its rows are first the `n_present` of its last run, in that run's order, and then some that left."""

    run: int  # the number of its last run
    time: float
    rows: RowRecords
    n_present: int
    batches: dict[int, BatchRecord]  # the oldest first
    models: list[KnownModel]  # that of the last run first
    accepted: int | None  # the number of the model that new ones are compared with

    @property
    def model(self) -> KnownModel:
        """The model of the last run."""
        return self.models[0]

    @property
    def accepted_model(self) -> KnownModel | None:
        return next((model for model in self.models if model.number == self.accepted), None)

    @cached_property
    def present(self) -> RowRecords:
        """The rows of the last run. The arrays are views."""
        return RowRecords(**{name: values[: self.n_present] for name, values in vars(self.rows).items()})

    def with_model(self, model: KnownModel) -> Self:
        """Replace what is known of the last run's model."""
        return replace(self, models=[model, *self.models[1:]])

    def accepting_its_model(self) -> Self:
        """Make the last run's model the accepted one. The verdicts against the one before lapse."""
        if self.accepted == self.model.number:
            return self
        models = [replace(model, verdict=None) for model in self.models]
        return replace(self, models=models, accepted=self.model.number)

    def may_have_learnt(self, model: KnownModel) -> np.ndarray:
        """Return the mask of the present rows that a model may have been trained on.

        Unless something says which those are, they are all that had a label when it was first seen.
        """
        if model.trained_on is None:
            return self.present.labelled_since <= model.first_run
        return np.isin(self.present.id_hash, model.trained_on) | np.isin(
            self.present.digest, model.trained_on
        )

    def save(self, label_folder: Location) -> None:
        arrays = dict(vars(self.rows))
        for model in self.models:
            arrays |= {f"{name} {model.number}": values for name, values in vars(model.predictions).items()}
            if model.trained_on is not None:
                arrays[f"trained_on {model.number}"] = model.trained_on
            if model.is_rough is not None:
                arrays[f"is_rough {model.number}"] = model.is_rough
        facts = {
            "run": self.run,
            "time": time.time(),
            "n_present": self.n_present,
            "batches": [[number, asdict(batch)] for number, batch in self.batches.items()],
            "models": [model.facts() for model in self.models],
            "accepted": self.accepted,
        }
        ArrowFile(label_folder / SAMPLES_FOLDER / _NAME).save(arrays, facts)

    @staticmethod
    def exists(label_folder: Location) -> bool:
        return (label_folder / SAMPLES_FOLDER / _NAME).file() is not None

    @classmethod
    def read(cls, label_folder: Location) -> Self | None:
        """Return the record of a labels/ folder, or None if it has none that is whole."""
        if not cls.exists(label_folder):
            return None
        location = label_folder / SAMPLES_FOLDER / _NAME
        facts = ArrowFile(location).metadata()
        if facts is None:
            console.warn(f"{location} is damaged, so the random draws so far do not count. No label is lost.")
            return None
        arrays = ArrowFile(location, verified=True).load()

        models = []
        for entry in facts.pop("models"):
            number = entry["number"]
            predictions = Predictions(*(arrays[f"{field.name} {number}"] for field in fields(Predictions)))
            optional = {name: arrays.get(f"{name} {number}") for name in ("trained_on", "is_rough")}
            models.append(KnownModel(**entry | optional, predictions=predictions))
        rows = RowRecords(*(arrays[field.name] for field in fields(RowRecords)))
        batches = {number: BatchRecord(**entry) for number, entry in facts.pop("batches")}
        return cls(**facts, rows=rows, batches=batches, models=models)
