"""The random samples by which two models are compared, in `labels/.samples/`: one file for each.

Such a sample is a uniform random order of the *disputed* rows, on which the models disagree. It is recorded
so that later runs continue it, which they can while the models say what they said. Its *salt* is the hash
that seeds the order.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distgini.core.console import pluralize
from distgini.sampling.joining import find_rows
from distgini.sampling.population import Population, number_values
from distgini.sampling.sample import RandomSample
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile

SAMPLES_FOLDER = ".samples"
_PREFIX = "comparison"
# So many stay, so that a page on an older run, or a model that was rolled back, finds its own.
_SAMPLES_KEPT = 4
_NO_ROWS = np.empty(0, np.uint64)


def disputed_population(id_hashes: np.ndarray, digests: np.ndarray, votes: np.ndarray) -> Population:
    """Describe m disputed rows, for which the models have the (m, models) predictions `votes`."""
    # A sample is valid while no model's vote changes, so each combination counts as one prediction.
    _, combinations = np.unique(votes, axis=0, return_inverse=True)
    even_odds = np.full(len(votes), 0.5)  # that the first model is the one that is right
    return Population(id_hashes, digests, combinations.reshape(-1), even_odds)


def divide_rows_alike(predictions: np.ndarray, other_predictions: np.ndarray) -> bool:
    """Return whether two (n,) arrays, with n > 0, are the same but for how they number the classes."""
    codes, other_codes = number_values(predictions), number_values(other_predictions)
    n_values, n_other_values = codes.max() + 1, other_codes.max() + 1
    n_pairs = len(np.unique(codes * n_other_values + other_codes))
    return bool(n_pairs == n_values == n_other_values)


@dataclass(frozen=True)
class RecordedSample:
    """One random order of some rows, as a file holds it."""

    population: Population
    salt: int
    labelled_before: np.ndarray  # rows that had a label when they joined, and so are counted but never drawn
    seed: int
    time: float
    why_new: str = ""  # why it replaced an earlier sample


def read_samples(label_folder: Location, prefix: str) -> list[RecordedSample]:
    """Return the samples of a labels/ folder whose files' names begin with `prefix`, the newest first."""
    folder = label_folder / SAMPLES_FOLDER
    samples = []
    for name in folder.children():
        file = ArrowFile(folder / name)
        facts = file.metadata() if name.startswith(prefix) else None
        if facts:
            arrays = file.load()
            population = Population(
                arrays["id_hash"], arrays["digest"], arrays["prediction"], arrays["guess"]
            )
            details = facts["seed"], facts["time"], facts["why_new"]
            samples.append(RecordedSample(population, facts["salt"], arrays["labelled_before"], *details))
    return sorted(samples, key=lambda sample: -sample.time)


def _continued(
    old: RecordedSample, population: Population, is_labelled: np.ndarray, may_have_left: np.ndarray
) -> RecordedSample | str:
    """Return a recorded sample for the rows that are disputed now, or else why it is not valid for them."""
    before = old.population
    old_indexes = find_rows(population.id_hashes, population.digests, before.id_hashes, before.digests)
    is_old = old_indexes >= 0
    is_missing = ~np.isin(before.id_hashes, may_have_left)
    is_missing[old_indexes[is_old]] = False
    if is_missing.any() or not is_old.any():
        return f"the models' predictions changed, or {pluralize(int(is_missing.sum()), 'row')} left the pool"
    if not divide_rows_alike(before.predictions[old_indexes[is_old]], population.predictions[is_old]):
        return "the models' predictions changed"
    labelled_before = np.where(is_old, old.labelled_before[old_indexes], is_labelled)
    return replace(old, population=population, labelled_before=labelled_before)


class ComparisonLog:
    """Finds the sample that is valid for the disputed rows in some labels/ folders, or starts one.

    Without any folder it remembers nothing, and a sample is recognised by its labels alone.
    """

    def __init__(
        self, seed: int, folders: Sequence[Location] = (), may_have_left: np.ndarray = _NO_ROWS
    ) -> None:
        """`may_have_left` are the id hashes of rows that left the pool regardless of their labels."""
        self._seed = seed
        self._folders = folders
        self._may_have_left = may_have_left
        self._opened: list[RecordedSample] = []

    def _find_or_start(self, population: Population, is_labelled: np.ndarray) -> RecordedSample:
        recorded = [sample for folder in self._folders for sample in read_samples(folder, _PREFIX)]
        why_not_valid = []
        for old in [*self._opened, *sorted(recorded, key=lambda sample: -sample.time)]:
            if old.seed != self._seed:
                continue
            continued = _continued(old, population, is_labelled, self._may_have_left)
            if isinstance(continued, RecordedSample):
                return continued
            why_not_valid.append(continued)
        labelled_before = RandomSample.without_record(population, is_labelled).is_set_aside
        why_new = why_not_valid[0] if why_not_valid else ""
        return RecordedSample(population, population.salt(), labelled_before, self._seed, 0, why_new)

    def open(self, population: Population, is_labelled: np.ndarray) -> RandomSample:
        """Return the newest sample that is still valid for the disputed rows, or else a new one."""
        if not len(population):
            return RandomSample.without_record(population, is_labelled)
        found = self._find_or_start(population, is_labelled)
        self._opened.append(found)
        order = population.order(found.salt)
        return RandomSample.of_one_batch(order, population.guesses, found.labelled_before, found.why_new)

    def save(self, label_folder: Location) -> None:
        """Record the samples that were opened, and forget the oldest of that folder."""
        if not self._opened:
            return
        folder = label_folder / SAMPLES_FOLDER
        for sample in self._opened:
            population = sample.population
            arrays = {
                "id_hash": population.id_hashes,
                "digest": population.digests,
                "prediction": population.predictions,
                "guess": population.guesses,
                "labelled_before": sample.labelled_before,
            }
            facts = {"salt": sample.salt, "seed": sample.seed, "time": time.time(), "why_new": sample.why_new}
            ArrowFile(folder / _file_name(sample)).save(arrays, facts, by_row=True)
        for sample in read_samples(label_folder, _PREFIX)[_SAMPLES_KEPT:]:
            (folder / _file_name(sample)).delete()


def _file_name(sample: RecordedSample) -> str:
    return f"{_PREFIX}-{sample.seed}-{sample.salt:016x}.arrow"
