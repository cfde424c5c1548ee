"""What every method of the catalogue must do, and which tasks it serves."""

import numpy as np
import pytest
from method_inputs import (
    blobs,
)

import distgini
from distgini import InputError
from distgini.core.types import ACTIVATIONS, InMemory, SharedArrays, concatenate
from distgini.execution.local import LocalRunner
from distgini.methods import catalogue
from distgini.methods.base import MethodInput, ShardedRows
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel

EVERY_FAMILY = [
    family.pattern.replace("K", "2").replace("B", "9").replace("U", "20") for family in catalogue.ENTRIES
]
COVERAGE = ("nac", "nbc", "snac", "tknc", "kmnc")
WITHOUT_OUTPUTS = [name for name in EVERY_FAMILY if name.startswith(COVERAGE) or name == "random"]
FOR_EVERY_TASK = [*WITHOUT_OUTPUTS, "expected-errors", "errors-per-effort", "adaptive"]


@pytest.mark.parametrize("method", [name for name in EVERY_FAMILY if name != "mc-dropout"])
def test_every_method_ranks_each_row_once_whatever_the_rows_order(method):
    data = blobs(9)
    data |= {"activations": [data["features"]], "train_activations": [data["train_features"]]}
    data |= {"ids": np.arange(120), "labels": np.where(np.arange(120) < 40, np.arange(120) % 3, -1)}
    other = data["probabilities"] ** np.array([1, 0.2, 2])
    other /= other.sum(axis=1, keepdims=True)
    ranked = distgini.rank(method, **data, second_opinions=[other])
    assert sorted(ranked.row) == list(range(40, 120))
    assert ranked.score.is_monotonic_decreasing
    backwards = {name: data[name][::-1] for name in ("probabilities", "features", "ids", "labels")}
    again = distgini.rank(
        method, **data | backwards | {"activations": [backwards["features"]]}, second_opinions=[other[::-1]]
    )
    assert again.id.tolist() == ranked.id.tolist()


class Tagging(SingleLabel):
    """A task in which a row may have several classes. Only what the catalogue reads differs."""

    name = "tagging"
    has_one_class_a_row = False


def inputs_for(task):
    """Return the input of a method for 30 rows of activations, with no outputs at all."""
    activations = np.random.default_rng(0).normal(size=(60, 5)).astype(np.float32)

    def one_shard(values):
        shard = InMemory(SharedArrays(activations=values))
        return ShardedRows([shard], [30], ["key"], lambda _: np.arange(30, dtype=np.uint64))

    return MethodInput(
        pool=one_shard(3 * activations[:30]),
        train=one_shard(activations[30:]),
        runner=LocalRunner(),
        sampler=None,
        task=task,
        logits=False,
        columns=frozenset([ACTIVATIONS]),
        layers=[5],
    )


@pytest.mark.parametrize("name", [name for name in EVERY_FAMILY if name not in FOR_EVERY_TASK])
def test_a_method_that_needs_one_class_a_row_is_refused_for_another_task(name):
    with pytest.raises(InputError, match=f"{name} needs one class for each row, but the task is tagging"):
        catalogue.parse(name).score(inputs_for(Tagging(Classes(3))))


@pytest.mark.parametrize("name", WITHOUT_OUTPUTS)
def test_coverage_and_random_score_alike_for_every_task(name):
    def scores(task):
        return concatenate(catalogue.parse(name).score(inputs_for(task)).shards)["score"]

    for_tagging = scores(Tagging(Classes(3)))
    assert for_tagging.any()
    assert for_tagging.tolist() == scores(SingleLabel(Classes(3))).tolist()
