"""One trial of the retraining sweep: add some rows, train on from the original weights, and measure."""

import time
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from distgini.model.spec import ModelSpec
from distgini.store.location import Location
from distgini.store.shards import ArrowFile, fingerprint
from distgini.study.examples import Examples

UNTRAINED = "before retraining"


@dataclass(frozen=True)
class Point:
    """A trial's place in the sweep."""

    method: str
    prefix: float  # per cent of the ranking
    seed: int


def merit(result: dict[str, Any]) -> tuple[float, float]:
    return result["accuracy"] or 0, result["clean_accuracy"] or 0


@dataclass(frozen=True)
class Sweep:
    """Callable as a Tune trial. Each trial stores its result under a fingerprint of all that led to it."""

    spec: ModelSpec
    gives_logits: bool
    recipe: dict[str, Any]
    train: Examples
    validation: Examples
    clean: Examples
    added: dict[Point, Examples]
    cache: Location

    def _name(self, point: Point) -> str:
        sets = (self.train, self.validation, self.clean, self.added[point])
        facts = self.spec.identity(), self.gives_logits, self.recipe, asdict(point)
        return fingerprint("trial", facts, [some.identity for some in sets])

    def record(self, point: Point) -> ArrowFile:
        return ArrowFile(self.cache / f"{self._name(point)}.arrow")

    def model(self, point: Point) -> ArrowFile:
        return ArrowFile(self.cache / f"{fingerprint('model', self._name(point))}.arrow")

    def _leads(self, result: dict[str, Any]) -> bool:
        others = (self.record(point).facts() for point in self.added if point.method != UNTRAINED)
        return all(merit(result) >= merit(other) for other in others if other)

    def __call__(self, config: dict[str, Any]) -> dict[str, Any]:
        """`config` is a point's fields, and with `keep` the model is stored even if another is better."""
        from distgini.model import network
        from distgini.study import training

        began, point = time.perf_counter(), Point(config["method"], config["prefix"], config["seed"])
        training.start_afresh(point.seed)
        model = network.build(self.spec)
        if trains := point.method != UNTRAINED:
            recipe = training.Recipe(seed=point.seed, **self.recipe)
            training.fit(model, [self.train, self.added[point]], recipe, self.gives_logits)
        result = {
            "rows_added": len(self.added[point]),
            "accuracy": training.accuracy(model, self.validation, self.gives_logits),
            "clean_accuracy": training.accuracy(model, self.clean, self.gives_logits),
            "seconds": round(time.perf_counter() - began, 3),
        }
        if trains and (config.get("keep") or self._leads(result)):
            suffix, content = training.saved(model)
            self.model(point).save({"content": np.frombuffer(content, np.uint8)}, {"suffix": suffix})
        self.record(point).save({}, result)
        return result
