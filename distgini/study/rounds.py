"""Retraining in rounds: rank T with the current model, add rows, and train on.

T is the part of the pool from which rows may be added. A *prefix* is the percentage of T that is trained on,
and each prefix is one round: with 1, 2 and 5, the third round trains on 5% of T. A `Trial` names one round
by its method, prefix and seed. Each round leaves a checkpoint, from which the next one starts.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from distgini.algorithms import ties
from distgini.algorithms.outputs import class_count
from distgini.core.types import UNKNOWN, VIEWS, InMemory, SharedArrays, concatenate
from distgini.execution.local import LocalRunner
from distgini.methods import catalogue
from distgini.methods.base import MethodInput, MethodOptions, ShardedRows
from distgini.methods.catalogue import TRAIN
from distgini.models.predictor import Predictor
from distgini.ranking.draws import score_without_record
from distgini.ranking.method_input import ComparisonSampler
from distgini.sampling.comparison_log import ComparisonLog
from distgini.storage.shards import ArrowFile, fingerprint
from distgini.study.labelled_rows import MappedRows
from distgini.study.retraining import UNTRAINED, Sweep, Trial
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel

if TYPE_CHECKING:
    from distgini.models.keras.model import KerasModel


def _sharded(
    predictor: Predictor, rows: MappedRows, columns: frozenset[str], keys: np.ndarray, labels: np.ndarray
) -> ShardedRows:
    """Run the model on the rows, and return its `columns` as shards in memory.

    `keys` has a number for each row, by which rows of equal score are ordered.
    """
    blocks = rows.blocks()
    shards = [InMemory(SharedArrays(predictor.predict(block.rows(), columns))) for block in blocks]
    sizes = [len(block) for block in blocks]
    ties_by_shard = np.split(keys, np.cumsum(sizes))
    no_cache_keys = [""] * len(blocks)  # nothing that is derived from these shards outlives the round
    return ShardedRows(shards, sizes, no_cache_keys, lambda shard: ties_by_shard[shard], labels)


@dataclass(frozen=True)
class _Selection:
    """An order of T's rows, of which the first `n_taken` are trained on."""

    order: np.ndarray
    n_taken: int

    @property
    def taken(self) -> np.ndarray:
        return self.order[: self.n_taken]


_BEFORE_FIRST_ROUND = _Selection(np.empty(0, np.int64), n_taken=0)


@dataclass(frozen=True)
class Rounds(Sweep):
    """A sweep in which one trial of Ray Tune takes a method and a seed through all its rounds.

    The inherited `added` maps each round to the rows that it may add, which here are all of T.
    """

    # How a round chooses its rows. "add" keeps the earlier rows, and adds the best others of a new ranking.
    # "replace" takes the first rows of a new ranking. "fixed" goes further down the first round's ranking.
    selection: str
    tie_keys: dict[int, np.ndarray]  # by seed, the numbers that order T's rows of equal score
    columns: frozenset[str]  # what the methods need from the model, such as its features
    options: MethodOptions

    def _up_to(self, last: Trial) -> list[Trial]:
        """Return the rounds of this method and seed up to `last`, in order."""
        series = [trial for trial in self.added if trial.method == last.method and trial.seed == last.seed]
        series.sort(key=lambda trial: trial.prefix)
        return [trial for trial in series if trial.prefix <= last.prefix]

    def identity(self, trial: Trial) -> str:
        """Return the cache key of a round. It covers the earlier rounds too, since it builds on them."""
        prefixes = [other.prefix for other in self._up_to(trial)]
        columns = self.spec.identity(self._columns_of(trial))
        return fingerprint(super().identity(trial), self.selection, prefixes, columns, asdict(self.options))

    def _columns_of(self, trial: Trial) -> frozenset[str]:
        """Return the columns that the model must compute for this trial's method."""
        if trial.method == UNTRAINED:
            return frozenset()
        entry = catalogue.parse(trial.method).entry
        return self.columns & {*entry.needs, *entry.uses}

    def _checkpoint(self, trial: Trial) -> ArrowFile:
        return ArrowFile(self.cache / f"{fingerprint('checkpoint', self.identity(trial))}.arrow")

    def _save_checkpoint(self, trial: Trial, model: "KerasModel", selection: _Selection) -> None:
        weights = {str(index): weight for index, weight in enumerate(model.model.get_weights())}
        self._checkpoint(trial).save(weights | {"order": selection.order}, {"taken": selection.n_taken})

    def _restore_checkpoint(self, trial: Trial, model: "KerasModel") -> _Selection:
        """Give the model the weights with which a round ended, and return that round's selection."""
        checkpoint = self._checkpoint(trial)
        arrays = checkpoint.load()
        order = arrays.pop("order")  # the other arrays are the weights
        pairs = zip(arrays.values(), model.model.get_weights(), strict=True)
        model.model.set_weights([stored.reshape(current.shape) for stored, current in pairs])
        return _Selection(order, checkpoint.metadata()["taken"])

    def files(self) -> list[ArrowFile]:
        return super().files() + [self._checkpoint(trial) for trial in self.added]

    def configs(self, missing: Sequence[Trial]) -> list[dict[str, Any]]:
        """Return the last missing round of each method and seed, since it runs those before it."""
        last_rounds = {}
        for trial in sorted(missing, key=lambda trial: trial.prefix):
            last_rounds[trial.method, trial.seed] = trial
        return [asdict(trial) for trial in last_rounds.values()]

    def _ranking(self, model: "KerasModel", trial: Trial, taken: np.ndarray, budget: int) -> np.ndarray:
        """Return the indexes of T's rows, best first. The rows taken so far count as labelled."""
        method = catalogue.parse(trial.method)
        columns = self._columns_of(trial)
        predictor = Predictor(model, self.spec.batch_size)
        t = self.mapped(model, self.added[trial])
        keys = self.tie_keys[trial.seed][t.indexes]
        labels = np.full(len(t), UNKNOWN)
        labels[taken] = t.labels[taken]

        # Some methods compare T with the training rows. Those need no views (altered copies of an image).
        train = None
        train_columns = columns - {VIEWS}
        if train_columns and TRAIN in (*method.entry.needs, *method.entry.uses):
            rows = self.mapped(model, self.train)
            train_keys = ties.scramble(rows.indexes.astype(np.uint64))
            train = _sharded(predictor, rows, train_columns, train_keys, rows.labels)

        info, head = model.describe()
        pool = _sharded(predictor, t, columns, keys, labels)
        inputs = MethodInput(
            pool=pool,
            sampler=ComparisonSampler(pool, ComparisonLog(trial.seed)),
            train=train,
            runner=LocalRunner(),
            task=SingleLabel(Classes(class_count(info.width))),
            logits=self.gives_logits,
            columns=columns,
            layers=info.neurons,
            head=InMemory(SharedArrays(head)),
            options=replace(self.options, budget=budget),
        )
        scores = concatenate(score_without_record(method, inputs).shards)
        return ties.order({name: values.astype(float) for name, values in scores.items()}, keys)

    def _choose(self, model: "KerasModel", trial: Trial, previous: _Selection, n_wanted: int) -> _Selection:
        """Choose the `n_wanted` rows of T on which this round trains."""
        if self.selection == "fixed" and len(previous.order):
            return _Selection(previous.order, n_wanted)
        kept = previous.taken if self.selection == "add" else np.empty(0, np.int64)
        ranked = self._ranking(model, trial, kept, budget=n_wanted - len(kept))
        # The kept rows come first, and then all others in the order of the new ranking.
        return _Selection(np.r_[kept, ranked[~np.isin(ranked, kept)]], n_wanted)

    def _count_finished_rounds(self, rounds: Sequence[Trial], keep: bool) -> int:
        """Return how many rounds need not run again. To `keep` the last one's model, that round must."""
        n_finished = 0
        for number, trial in enumerate(rounds[:-1] if keep else rounds, start=1):
            if not self.record(trial).is_intact():
                break
            if self._checkpoint(trial).is_intact():  # the next round can start only from a checkpoint
                n_finished = number
        return n_finished

    def _run_round(self, trial: Trial, before: Trial | None, seed: int, keep: bool) -> dict[str, Any]:
        """Choose rows, train on them, and store the result. `before` is the previous round, if any."""
        start_time = time.perf_counter()
        # Every round starts from the stored state, so a resumed trial equals an undisturbed one.
        model = self.load(seed)
        previous = self._restore_checkpoint(before, model) if before else _BEFORE_FIRST_ROUND

        t = self.mapped(model, self.added[trial])
        n_wanted = max(1, round(len(t) * trial.prefix / 100))
        selection = self._choose(model, trial, previous, n_wanted)
        self.fit(model, t.only(selection.taken), seed)
        self._save_checkpoint(trial, model, selection)

        on_t = self.accuracy(model, self.added[trial])
        result = self.finish(trial, model, start_time, keep, rows_added=n_wanted, accuracy_on_t=on_t)
        if before:
            self._checkpoint(before).location.delete()
        return result

    def __call__(self, config: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Run the unfinished rounds up to the one that `config` names, and yield each one's result."""
        last = Trial(config["method"], config["prefix"], config["seed"])
        if last.method == UNTRAINED:
            yield from super().__call__(config)
            return
        rounds = self._up_to(last)
        keep_last = "keep" in config  # asks to store the model with which the last round ends
        for number in range(self._count_finished_rounds(rounds, keep_last), len(rounds)):
            trial = rounds[number]
            before = rounds[number - 1] if number else None
            seed = last.seed + 1000 * number  # each round trains with a seed of its own
            yield self._run_round(trial, before, seed, keep=keep_last and trial == last)
