"""The record of the random samples, in `labels/.samples/`: one file for each, with every row's draw.

A sample is a fixed random order in which the rows of a *population* are drawn for labelling. It is recorded
so that later runs continue it, which they can while no row has left or changed and the predictions are the
same. Its *salt* is the hash that seeds the order, and a row's *tie* is a seeded hash of its id.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from distgini.labels.sample import Population, RandomSample
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile

Purpose = Literal["accuracy", "comparison"]
_FOLDER = ".samples"
# So many stay for each purpose, so that a server on an older run, or a model rolled back, finds its own.
_SAMPLES_KEPT = 4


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
    folder = label_folder / _FOLDER
    samples = []
    for name in folder.children():
        file = ArrowFile(folder / name)
        facts = file.metadata() if name.startswith(purpose) else None
        if facts:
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
        if latest:
            sample = latest.load()
        else:
            sample = self._find_old_sample() or RandomSample.start(population, labelled)
        # The sample's own population may differ from this one, so rows are matched by their ties.
        sample_ties = sample.population.ties
        is_labelled_in_sample = np.isin(sample_ties, population.ties[labelled])
        return np.isin(population.ties, sample_ties[sample.drawn_rows(is_labelled_in_sample)])

    def _newest_first(self, purpose: Purpose, seed: int) -> Iterator[RandomSample]:
        if purpose in self._unsaved:
            unsaved, _ = self._unsaved[purpose]
            yield unsaved
        for entry in self._recorded(purpose, seed):
            yield entry.load()

    def find(
        self, purpose: Purpose, seed: int, get_population: Callable[[], Population], labelled: np.ndarray
    ) -> RandomSample | None:
        """Like `open`, but start no sample and record nothing. The population is made only if needed."""
        population = None
        for old in self._newest_first(purpose, seed):
            population = population or get_population()
            continued = old.continued_in(population, labelled)
            if isinstance(continued, RandomSample):
                return continued
        return None

    def _is_own(self, entry: _SampleFile) -> bool:
        return entry.file.location.parent.parent == self._own_folder

    def _without_record(self, purpose: Purpose, population: Population, labelled: np.ndarray) -> RandomSample:
        """Return the sample for folders that have recorded none: an older release's, or else a new one."""
        old = self._find_old_sample() if purpose == "accuracy" else None
        if old is None:
            return RandomSample.start(population, labelled)
        continued = old.continued_in(population, labelled)
        if isinstance(continued, RandomSample):
            return continued
        return replace(RandomSample.start(population, labelled), why_new=continued)

    def open(self, purpose: Purpose, seed: int, population: Population, labelled: np.ndarray) -> RandomSample:
        """Return the newest sample that is still valid for the population, or else a new one."""
        if not len(population.ties):
            return RandomSample(population, 0, labelled)
        recorded = self._recorded(purpose, seed)
        why_not_valid = []
        for entry in recorded:
            old = entry.load()
            continued = old.continued_in(population, labelled)
            if isinstance(continued, str):
                why_not_valid.append(continued)
                continue
            has_grown = len(population.ties) > len(old.population.ties)
            if has_grown or not self._is_own(entry):
                self._unsaved[purpose] = continued, seed
            return continued

        if recorded:
            sample = replace(RandomSample.start(population, labelled), why_new=why_not_valid[0])
        else:
            sample = self._without_record(purpose, population, labelled)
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
