"""One trial of the retraining sweep: add some rows, train on from the original weights, and measure."""

import time
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from distgini.models.base import ModelSpec
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile, fingerprint
from distgini.study.labelled_rows import LabelledRows

UNTRAINED = "before retraining"
MODEL_NAMES = ("best.keras", "best.h5")


@dataclass(frozen=True)
class Trial:
    """A trial's place in the sweep."""

    method: str
    prefix: float  # per cent of the ranking
    seed: int


def quality(result: dict[str, Any]) -> tuple[float, float]:
    return result["accuracy"] or 0, result["clean_accuracy"] or 0


@dataclass(frozen=True)
class Sweep:
    """Callable as a Tune trial. Each trial stores its result under a fingerprint of all that led to it."""

    spec: ModelSpec
    gives_logits: bool
    recipe: dict[str, Any]
    train: LabelledRows
    validation: LabelledRows
    clean: LabelledRows
    added: dict[Trial, LabelledRows]
    cache: Location

    def _name(self, trial: Trial) -> str:
        sets = (self.train, self.validation, self.clean, self.added[trial])
        metadata = self.spec.identity(), self.gives_logits, self.recipe, asdict(trial)
        return fingerprint("trial", metadata, [some.identity for some in sets])

    def record(self, trial: Trial) -> ArrowFile:
        return ArrowFile(self.cache / f"{self._name(trial)}.arrow")

    def model(self, trial: Trial) -> ArrowFile:
        return ArrowFile(self.cache / f"{fingerprint('model', self._name(trial))}.arrow")

    def _leads(self, result: dict[str, Any]) -> bool:
        others = (self.record(trial).metadata() for trial in self.added if trial.method != UNTRAINED)
        return all(quality(result) >= quality(other) for other in others if other)

    def __call__(self, config: dict[str, Any]) -> dict[str, Any]:
        """`config` is a trial's fields, and with `keep` the model is stored even if another is better."""
        from distgini.models.keras.model import KerasModel
        from distgini.study import training

        began, trial = time.perf_counter(), Trial(config["method"], config["prefix"], config["seed"])
        training.start_afresh(trial.seed)
        model = KerasModel.load(self.spec)
        if trains := trial.method != UNTRAINED:
            recipe = training.Recipe(seed=trial.seed, **self.recipe)
            training.fit(model, [self.train, self.added[trial]], recipe, self.gives_logits)
        result = {
            "rows_added": len(self.added[trial]),
            "accuracy": training.accuracy(model, self.validation, self.gives_logits, self.spec.batch_size),
            "clean_accuracy": training.accuracy(model, self.clean, self.gives_logits, self.spec.batch_size),
            "seconds": round(time.perf_counter() - began, 3),
        }
        if trains and (config.get("keep") or self._leads(result)):
            suffix, content = training.saved(model)
            self.model(trial).save({"content": np.frombuffer(content, np.uint8)}, {"suffix": suffix})
        self.record(trial).save({}, result)
        return result
