"""The record of the random samples, in `labels/.samples/`: one file for each, with every row's draw."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from distgini.labels.sample import Population, RandomSample
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile

Purpose = Literal["accuracy", "comparison"]
_FOLDER = ".samples"
_SAMPLES_KEPT = (
    4  # for each purpose, so that a server on an older night, or a model rolled back, finds its own
)


@dataclass(frozen=True)
class _SampleFile:
    file: ArrowFile
    salt: int
    seed: int
    time: float
    why_new: str

    def load(self) -> RandomSample:
        arrays = self.file.load()
        population = Population(arrays["id_hash"], arrays["digest"], arrays["prediction"], arrays["guess"])
        return RandomSample(population, self.salt, arrays["labelled_before"], self.why_new)


def _list_samples(label_folder: Location, purpose: Purpose) -> list[_SampleFile]:
    folder, samples = label_folder / _FOLDER, []
    for name in folder.children():
        file = ArrowFile(folder / name)
        if name.startswith(purpose) and (facts := file.metadata()):
            samples.append(_SampleFile(file, facts["salt"], facts["seed"], facts["time"], facts["why_new"]))
    return samples


class SampleLog:
    """Finds the sample that is valid for a population among those of some labels/ folders, or starts one.

    Without any folder it remembers nothing, and a sample is recognised by its salt alone.
    """

    def __init__(
        self,
        folders: Sequence[Location] = (),
        own_folder: Location | None = None,
        find_old_sample: Callable[[], RandomSample | None] = lambda: None,
    ) -> None:
        """`find_old_sample` gives the accuracy sample that an earlier release began without a record."""
        self._folders = folders
        self._own_folder = own_folder
        self._unsaved: dict[Purpose, tuple[RandomSample, int]] = {}
        self._find_old_sample = find_old_sample

    def _recorded(self, purpose: Purpose, seed: int) -> list[_SampleFile]:
        samples = [sample for folder in self._folders for sample in _list_samples(folder, purpose)]
        return sorted((sample for sample in samples if sample.seed == seed), key=lambda sample: -sample.time)

    def drawn_rows(
        self, population_for: Callable[[int], Population], labelled: np.ndarray, seed: int
    ) -> np.ndarray:
        """Return the mask of a population's labelled rows that are draws of the latest accuracy sample.

        `population_for` gives the population under a seed. Without a record, the sample is recognised by its
        salt under `seed`, which may miss a few of its rows.
        """
        recorded = [sample for folder in self._folders for sample in _list_samples(folder, "accuracy")]
        latest = max(recorded, key=lambda entry: entry.time, default=None)
        population = population_for(latest.seed if latest else seed)
        sample = (
            latest.load() if latest else self._find_old_sample() or RandomSample.start(population, labelled)
        )
        ties = sample.population.ties
        return np.isin(population.ties, ties[sample.drawn_rows(np.isin(ties, population.ties[labelled]))])

    def find(
        self, purpose: Purpose, seed: int, get_population: Callable[[], Population], labelled: np.ndarray
    ) -> RandomSample | None:
        """Like `open`, but start no sample and record nothing."""
        samples = [entry.load for entry in self._recorded(purpose, seed)]
        if purpose in self._unsaved:
            samples.insert(0, lambda: self._unsaved[purpose][0])
        population = get_population() if samples else None
        for load in samples:
            if population and not isinstance(sample := load().continued_in(population, labelled), str):
                return sample
        return None

    def open(self, purpose: Purpose, seed: int, population: Population, labelled: np.ndarray) -> RandomSample:
        """Return the newest sample that is still valid for the population, or else a new one."""
        if not len(population.ties):
            return RandomSample(population, 0, labelled)
        reasons = []
        recorded = self._recorded(purpose, seed)
        for entry in recorded:
            old = entry.load()
            if isinstance(sample := old.continued_in(population, labelled), str):
                reasons.append(sample)
                continue
            is_own = self._own_folder is not None and entry.file.location.parent.parent == self._own_folder
            if not is_own or len(population.ties) > len(old.population.ties):
                self._unsaved[purpose] = sample, seed
            return sample
        old_sample = self._find_old_sample() if purpose == "accuracy" and not recorded else None
        sample = old_sample.continued_in(population, labelled) if old_sample else ""
        if isinstance(sample, str):
            sample = replace(RandomSample.start(population, labelled), why_new=next(iter(reasons), sample))
        # A sample that has since grown keeps its record, which proves which rows must not leave.
        if all(entry.salt != sample.salt for entry in recorded):
            self._unsaved[purpose] = sample, seed
        return sample

    def save(self, model_digest: str | None) -> None:
        """Record the samples that `open` has started or extended, and forget the oldest."""
        assert self._own_folder is not None
        for purpose, (sample, seed) in self._unsaved.items():
            population = sample.population
            arrays = {
                "id_hash": population.ties,
                "digest": population.digests,
                "prediction": population.predictions,
                "guess": population.guesses,
                "labelled_before": sample.labelled_before,
                "probability": sample.draw_probabilities().astype(np.float32),
            }
            facts = {
                "salt": sample.salt,
                "seed": seed,
                "time": time.time(),
                "why_new": sample.why_new,
                "model": model_digest,
                "pool": f"{population.content_hash():016x}",
            }
            name = f"{purpose}-{seed}-{sample.salt:016x}.arrow"
            ArrowFile(self._own_folder / _FOLDER / name).save(arrays, facts, by_row=True)
            by_age = sorted(_list_samples(self._own_folder, purpose), key=lambda entry: -entry.time)
            for entry in by_age[_SAMPLES_KEPT:]:
                entry.file.location.delete()
        self._unsaved = {}
