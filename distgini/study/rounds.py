"""Retraining in rounds: rank T with the current model, add rows, and train on."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from distgini.algorithms import ties
from distgini.core.types import UNKNOWN, VIEWS, InMemory, SharedArrays, concatenate
from distgini.data.schema.classes import Classes
from distgini.execution.local import LocalRunner
from distgini.labels.sample_log import SampleLog
from distgini.methods import catalogue
from distgini.methods.base import MethodInput, MethodOptions, ShardedRows
from distgini.methods.catalogue import TRAIN
from distgini.models.predictor import Predictor
from distgini.ranking.method_input import PoolSampler
from distgini.storage.shards import ArrowFile, fingerprint
from distgini.study.labelled_rows import MappedRows
from distgini.study.retraining import UNTRAINED, Sweep, Trial
from distgini.tasks.single_label import SingleLabel

if TYPE_CHECKING:
    from distgini.models.keras.model import KerasModel


def _sharded(
    predictor: Predictor, rows: MappedRows, columns: frozenset[str], keys: np.ndarray, labels: np.ndarray
) -> ShardedRows:
    blocks = rows.blocks()
    shards = [InMemory(SharedArrays(predictor.predict(block.rows(), columns))) for block in blocks]
    sizes = [len(block) for block in blocks]
    return ShardedRows(
        shards, sizes, [""] * len(blocks), np.split(keys, np.cumsum(sizes)).__getitem__, labels
    )


@dataclass(frozen=True)
class Rounds(Sweep):
    """One Tune trial takes a method and a seed through all prefixes. `added` holds all of T for each."""

    selection: str  # add: the next rows of a new ranking; replace: its first rows; fixed: the first ranking's
    tie_keys: dict[int, np.ndarray]  # of T, by seed
    columns: frozenset[str]  # that the methods use
    options: MethodOptions

    def _up_to(self, last: Trial) -> list[Trial]:
        """Return the rounds of this method and seed up to `last`, in order."""
        same_series = [
            other for other in self.added if (other.method, other.seed) == (last.method, last.seed)
        ]
        return sorted(
            (other for other in same_series if other.prefix <= last.prefix), key=lambda other: other.prefix
        )

    def identity(self, trial: Trial) -> str:
        prefixes = [other.prefix for other in self._up_to(trial)]
        columns = self.spec.identity(self._columns_of(trial))
        return fingerprint(super().identity(trial), self.selection, prefixes, columns, asdict(self.options))

    def _columns_of(self, trial: Trial) -> frozenset[str]:
        if trial.method == UNTRAINED:
            return frozenset()
        entry = catalogue.parse(trial.method).entry
        return self.columns & {*entry.needs, *entry.uses}

    def _checkpoint(self, trial: Trial) -> ArrowFile:
        return ArrowFile(self.cache / f"{fingerprint('checkpoint', self.identity(trial))}.arrow")

    def files(self) -> list[ArrowFile]:
        return super().files() + [self._checkpoint(trial) for trial in self.added]

    def configs(self, missing: Sequence[Trial]) -> list[dict[str, Any]]:
        rising = sorted(missing, key=lambda trial: trial.prefix)
        return [asdict(last) for last in {(other.method, other.seed): other for other in rising}.values()]

    def _ranking(self, model: "KerasModel", trial: Trial, taken: np.ndarray, budget: int) -> np.ndarray:
        """Return the indexes of T's rows, best first. The rows taken so far count as labelled."""
        method, columns = catalogue.parse(trial.method), self._columns_of(trial)
        predictor = Predictor(model, self.spec.batch_size)
        t = self.mapped(model, self.added[trial])
        labels = np.full(len(t), UNKNOWN)
        keys = self.tie_keys[trial.seed][t.indexes]
        labels[taken] = t.labels[taken]
        train = None
        if TRAIN in method.entry.needs + method.entry.uses and columns - {VIEWS}:
            rows = self.mapped(model, self.train)
            train_keys = ties.scramble(rows.indexes.astype(np.uint64))
            train = _sharded(predictor, rows, columns - {VIEWS}, train_keys, rows.labels)
        info, head = model.describe()
        pool = _sharded(predictor, t, columns, keys, labels)
        inputs = MethodInput(
            pool=pool,
            sampler=PoolSampler(pool, SampleLog(), trial.seed),
            train=train,
            runner=LocalRunner(),
            task=SingleLabel(Classes(max(info.width, 2))),
            logits=self.gives_logits,
            columns=columns,
            layers=info.neurons,
            head=InMemory(SharedArrays(head)),
            options=replace(self.options, budget=budget),
        )
        scores = concatenate(method.score(inputs).shards)
        return ties.order({name: values.astype(float) for name, values in scores.items()}, keys)

    def _choose(
        self, model: "KerasModel", trial: Trial, order: np.ndarray, taken: int, wanted: int
    ) -> np.ndarray:
        """Return a new order of T, whose first `wanted` rows are this round's."""
        if self.selection == "fixed" and len(order):
            return order
        kept = order[: taken if self.selection == "add" else 0]
        ranked = self._ranking(model, trial, kept, wanted - len(kept))
        return np.r_[kept, ranked[~np.isin(ranked, kept)]]

    def _count_finished_rounds(self, rounds: Sequence[Trial], keep: bool) -> int:
        """Return how many rounds need not run again. To `keep` the last one's model, that round must."""
        stored = [self.record(trial).is_intact() for trial in rounds[: len(rounds) - keep]]
        n_stored = [*stored, False].index(False)
        return next((n for n in range(n_stored, 0, -1) if self._checkpoint(rounds[n - 1]).is_intact()), 0)

    def __call__(self, config: dict[str, Any]) -> Iterator[dict[str, Any]]:
        last = Trial(config["method"], config["prefix"], config["seed"])
        if last.method == UNTRAINED:
            yield from super().__call__(config)
            return
        rounds = self._up_to(last)
        for number in range(self._count_finished_rounds(rounds, "keep" in config), len(rounds)):
            # Every round starts from the stored state, so a resumed trial equals an undisturbed one.
            start_time = time.perf_counter()
            trial = rounds[number]
            seed = last.seed + 1000 * number
            model, order, taken = self.load(seed), np.empty(0, np.int64), 0
            if number:
                before = self._checkpoint(rounds[number - 1])
                stored, taken = before.load(), before.metadata()["taken"]
                order = stored.pop("order")
                current = model.model.get_weights()
                model.model.set_weights(
                    [new.reshape(old.shape) for new, old in zip(stored.values(), current, strict=True)]
                )
            t = self.mapped(model, self.added[trial])
            wanted = max(1, round(len(t) * trial.prefix / 100))
            order = self._choose(model, trial, order, taken, wanted)
            self.fit(model, t.only(order[:wanted]), seed)
            weights = {str(index): weight for index, weight in enumerate(model.model.get_weights())}
            self._checkpoint(trial).save(weights | {"order": order}, {"taken": wanted})
            on_t = self.accuracy(model, self.added[trial])
            keep = "keep" in config and trial == last
            result = self.finish(trial, model, start_time, keep, rows_added=wanted, accuracy_on_t=on_t)
            if number:
                before.location.delete()
            yield result
