"""One trial of the retraining sweep: add some rows, train on from the original weights, and measure.

The rows are added from one part of the pool, T, and the accuracy is measured on the other, V.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from distgini.models.base import ModelSpec
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile, fingerprint
from distgini.study.labelled_rows import LabelledRows, MappedRows

if TYPE_CHECKING:
    from distgini.models.keras.model import KerasModel

UNTRAINED = "before retraining"
MODEL_NAMES = ("best.keras", "best.h5")


@dataclass(frozen=True)
class Trial:
    """One run of the sweep. It adds the first `prefix` per cent of T, as `method` ranks it."""

    method: str
    prefix: float
    seed: int


def quality(result: dict[str, Any]) -> tuple[float, float]:
    """Return the key by which trials are compared: the accuracy on V, and then on clean rows."""
    return result["accuracy"] or 0, result["clean_accuracy"] or 0


@dataclass(frozen=True)
class Sweep:
    """Callable as a Tune trial. Each trial stores its result under a fingerprint of all that led to it."""

    spec: ModelSpec
    gives_logits: bool
    recipe: dict[str, Any]
    best_epoch: bool  # keep the epoch that is best on V, not the last
    train: LabelledRows
    validation: LabelledRows  # V
    clean: LabelledRows  # ordinary rows, which show what retraining makes the model forget
    added: dict[Trial, LabelledRows]
    cache: Location
    scratch: Location

    def identity(self, trial: Trial) -> str:
        sets = (self.train, self.validation, self.clean, self.added[trial])
        recipe = dict(self.recipe)
        if self.best_epoch:
            recipe["best_epoch"] = True
        metadata = self.spec.identity(), self.gives_logits, recipe, asdict(trial)
        return fingerprint("trial", metadata, [rows.identity for rows in sets])

    def record(self, trial: Trial) -> ArrowFile:
        return ArrowFile(self.cache / f"{self.identity(trial)}.arrow")

    def model(self, trial: Trial) -> ArrowFile:
        return ArrowFile(self.cache / f"{fingerprint('model', self.identity(trial))}.arrow")

    def files(self) -> list[ArrowFile]:
        """Return the cached files that a later sweep can reuse."""
        return [self.record(trial) for trial in self.added]

    def configs(self, missing: Sequence[Trial]) -> list[dict[str, Any]]:
        """Return the configurations of the Tune trials that give the missing results."""
        return [asdict(trial) for trial in missing]

    def _is_best_so_far(self, result: dict[str, Any]) -> bool:
        others = (self.record(trial).metadata() for trial in self.added if trial.method != UNTRAINED)
        return all(quality(result) >= quality(other) for other in others if other)

    def load(self, seed: int) -> "KerasModel":
        from distgini.models.keras.model import load
        from distgini.study import training

        training.start_afresh(seed)
        return load(self.spec)

    def mapped(self, model: "KerasModel", rows: LabelledRows) -> MappedRows:
        return rows.mapped(model.input_shape, self.spec.resize, self.scratch)

    def accuracy(self, model: "KerasModel", rows: LabelledRows) -> float | None:
        from distgini.study import training

        return training.accuracy(model, self.mapped(model, rows), self.gives_logits, self.spec.batch_size)

    def fit(self, model: "KerasModel", added: MappedRows, seed: int) -> None:
        """Train the model in place, on the training rows and the `added` ones."""
        from distgini.study import training

        examples = [self.mapped(model, self.train), added]
        recipe = training.Recipe(seed=seed, **self.recipe)
        best_accuracy, best_weights = -1.0, None
        for _ in training.epochs(model, examples, recipe, self.gives_logits):
            if not self.best_epoch:
                continue
            accuracy = self.accuracy(model, self.validation) or 0
            if accuracy > best_accuracy:
                best_accuracy, best_weights = accuracy, model.model.get_weights()
        if best_weights:
            model.model.set_weights(best_weights)

    def finish(
        self, trial: Trial, model: "KerasModel", start_time: float, keep: bool, **figures: Any
    ) -> dict[str, Any]:
        """Measure, and store the result. With `keep` the model is stored even if another is better."""
        from distgini.study import training

        result = figures | {
            "accuracy": self.accuracy(model, self.validation),
            "clean_accuracy": self.accuracy(model, self.clean),
            "seconds": round(time.perf_counter() - start_time, 3),
        }
        if trial.method != UNTRAINED and (keep or self._is_best_so_far(result)):
            suffix, content = training.saved(model)
            self.model(trial).save({"content": np.frombuffer(content, np.uint8)}, {"suffix": suffix})
        self.record(trial).save({}, result)
        return result

    def __call__(self, config: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Run one trial. `config` holds its fields, and `keep` if its model must be stored."""
        start_time = time.perf_counter()
        trial = Trial(config["method"], config["prefix"], config["seed"])
        model = self.load(trial.seed)
        if trial.method != UNTRAINED:
            added = self.added[trial].mapped(model.input_shape, self.spec.resize)
            self.fit(model, added, trial.seed)
        yield self.finish(trial, model, start_time, "keep" in config, rows_added=len(self.added[trial]))
