"""Every method's name, what it needs, and the function that scores with it."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from distgini.core import limits
from distgini.core.errors import InputError, did_you_mean
from distgini.core.types import ACTIVATIONS, DROPOUT, EMBEDDINGS, FEATURES, OPINIONS, VIEWS
from distgini.methods import (
    adaptive,
    committee,
    consensus,
    coverage,
    datis,
    diverse,
    dsa,
    fast,
    lsa,
    mdsa,
    nns,
    random,
    uncertainty,
)
from distgini.methods.base import MethodInput, Scorer, Scores
from distgini.tasks.base import Task

# What a method may need beside per-row arrays. HEAD is the weights of the model's last dense layer.
HEAD, TRAIN, FAISS, LABELS = "head", "training rows", "FAISS", "labels"


@dataclass(frozen=True)
class Entry:
    """A method of the catalogue. Capitals in its pattern stand for numbers, as K does in nac-K-cam."""

    pattern: str
    description: str
    function: Scorer
    needs: tuple[str, ...] = ()
    uses: tuple[str, ...] = ()  # taken where available
    needs_one_class_a_row: bool = True  # it reads the outputs as one distribution over the classes
    reads_outputs: bool = True  # else a decision threshold cannot change its order
    can_be_screened: bool = False  # a row's score follows from its own outputs alone
    integer_parameter: str = ""  # the capital that must be a whole number
    learns_on_page: bool = True  # else the labelling page hands out its ranking as it is

    def serves(self, task: Task | type[Task]) -> bool:
        if task.has_regions and ACTIVATIONS in self.needs:  # no detector or tagger gives its neurons
            return False
        return task.has_one_class_a_row or not self.needs_one_class_a_row


def _by_neurons(
    pattern: str, description: str, function: Scorer, needs: tuple[str, ...], integer_parameter: str = ""
) -> Entry:
    """Return the entry of a coverage method. It never looks at the outputs, so it serves multi-label too."""
    return Entry(
        pattern,
        description,
        function,
        needs,
        needs_one_class_a_row=False,
        reads_outputs=False,
        integer_parameter=integer_parameter,
    )


# What several methods need or use. VIEWS are the outputs for slightly altered copies of an image, and
# OPINIONS those of other classifiers.
_BOUNDED = (ACTIVATIONS, TRAIN)
_SEARCH = (FEATURES, TRAIN, FAISS)
_ANYTHING = (VIEWS, FEATURES, TRAIN, FAISS, OPINIONS, EMBEDDINGS)

ENTRIES = (
    Entry("deepgini", "Gini impurity of the output", uncertainty.deepgini, can_be_screened=True),
    Entry("entropy", "entropy of the output", uncertainty.entropy, can_be_screened=True),
    Entry("margin", "closeness of the two likeliest classes", uncertainty.margin, can_be_screened=True),
    Entry(
        "least-confidence",
        "1 − the prediction's probability",
        uncertainty.least_confidence,
        can_be_screened=True,
    ),
    Entry(
        "expected-errors",
        "the errors that the model itself expects",
        uncertainty.expected_errors,
        can_be_screened=True,
        needs_one_class_a_row=False,
    ),
    Entry(
        "errors-per-effort",
        "those errors for each box or word to check",
        uncertainty.errors_per_effort,
        can_be_screened=True,
        needs_one_class_a_row=False,
    ),
    Entry(
        "random",
        "a seeded random order",
        random.random,
        can_be_screened=True,
        needs_one_class_a_row=False,
        reads_outputs=False,
        learns_on_page=False,
    ),
    _by_neurons("nac-K-ctm", "most neurons above K", coverage.ctm(coverage.nac), (ACTIVATIONS,)),
    _by_neurons("nac-K-cam", "most new neurons above K", coverage.cam(coverage.nac), (ACTIVATIONS,)),
    _by_neurons("nbc-K-ctm", "most training bounds passed by Kσ", coverage.ctm(coverage.nbc), _BOUNDED),
    _by_neurons("nbc-K-cam", "most new bounds passed by Kσ", coverage.cam(coverage.nbc), _BOUNDED),
    _by_neurons("snac-K-ctm", "most upper bounds passed by Kσ", coverage.ctm(coverage.snac), _BOUNDED),
    _by_neurons("snac-K-cam", "most new upper bounds passed by Kσ", coverage.cam(coverage.snac), _BOUNDED),
    _by_neurons(
        "tknc-K-cam",
        "most new top-K neurons",
        coverage.cam(coverage.tknc),
        (ACTIVATIONS,),
        integer_parameter="K",
    ),
    _by_neurons(
        "kmnc-K-cam",
        "most new sections, K a neuron",
        coverage.cam(coverage.kmnc),
        _BOUNDED,
        integer_parameter="K",
    ),
    Entry("lsc-B-U-cam", "a new one of B buckets of LSA up to U", lsa.lsc, _SEARCH, integer_parameter="B"),
    Entry("dsc-B-U-cam", "a new one of B buckets of DSA up to U", dsa.dsc, _SEARCH, integer_parameter="B"),
    Entry("lsa", "likelihood-based surprise", lsa.lsa, _SEARCH),
    Entry("dsa", "distance-based surprise", dsa.dsa, _SEARCH),
    Entry("mdsa", "Mahalanobis distance from the predicted class", mdsa.mdsa, (FEATURES, TRAIN)),
    Entry("mlsa", "surprise under a mixture of two Gaussians", mdsa.mlsa, (FEATURES, TRAIN)),
    Entry("mc-dropout", "most varied votes under dropout", committee.mc_dropout, (DROPOUT,)),
    Entry("ensemble", "least confidence of the models' mean", committee.ensemble, (OPINIONS,)),
    Entry(
        "disagreement",
        "rows on which the models differ",
        committee.disagreement,
        (OPINIONS,),
        learns_on_page=False,
    ),
    Entry("nns", "Gini, smoothed by pool neighbours", nns.nns, (FEATURES, FAISS)),
    Entry("datis", "training neighbours' support for another class", datis.datis, _SEARCH),
    Entry("fast", "Gini without the noisiest features", fast.fast, (FEATURES, HEAD, TRAIN)),
    Entry(
        "diverse", "unsure and varied rows, to train on", diverse.diverse, (FEATURES,), learns_on_page=False
    ),
    Entry(
        "badge", "large and varied gradients, to train on", diverse.badge, (FEATURES,), learns_on_page=False
    ),
    Entry("consensus", "the best ranking without labels", consensus.consensus, uses=_ANYTHING),
    Entry(
        "adaptive",
        "consensus that learns from --labels",
        adaptive.adaptive,
        uses=(*_ANYTHING, LABELS),
        needs_one_class_a_row=False,
    ),
)

# The methods that the DeepGini paper compares, for which the name `paper` stands.
PAPER = (
    "deepgini",
    *(f"nac-{k}-{order}" for k in (0, 0.75) for order in ("ctm", "cam")),
    *(f"{name}-{k}-{order}" for name in ("nbc", "snac") for k in (0, 0.5, 1) for order in ("ctm", "cam")),
    *(f"tknc-{k}-cam" for k in (1, 2, 3)),
    "lsc-1000-100-cam",
    "dsc-1000-2-cam",
    "kmnc-1000-cam",
    "kmnc-10000-cam",
)

_NUMBER = r"(-?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"


@dataclass(frozen=True)
class Method:
    """An entry of the catalogue, with the numbers that its name gives for the pattern's capitals."""

    name: str
    entry: Entry
    parameters: tuple[float, ...]

    def score(self, inputs: MethodInput) -> Scores:
        self.check_serves(inputs.task)
        scores = self.entry.function(inputs, *self.parameters)
        if inputs.task.has_unequal_thresholds and not self.entry.reads_outputs:
            scores.notes.append("Its order does not depend on the threshold, though the mistakes do.")
        return scores

    def uses(self, task: type[Task]) -> tuple[str, ...]:
        """Return what it takes where that is available. All such signals are opinions on one class."""
        return self.entry.uses if task.has_one_class_a_row else ()

    def check_serves(self, task: Task | type[Task]) -> None:
        """Refuse a task for which the method has no meaning."""
        if not self.entry.serves(task):
            need = "one class for each row" if self.entry.needs_one_class_a_row else "a classifier's neurons"
            others = ", ".join(entry.pattern for entry in ENTRIES if entry.serves(task))
            raise InputError(
                f"{self.name} needs {need}, but the task is {task.name}. These methods work for it: {others}."
            )


def _parameter(name: str, entry: Entry, letter: str, text: str) -> float:
    """Return the number that `text` gives for a capital of the entry's pattern, or refuse it."""
    value = float(text)
    if not math.isfinite(value) or (letter == "U" and value <= 0):
        kind = "finite positive" if letter == "U" else "finite"
        raise InputError(f"{name}: {letter} in {entry.pattern} must be a {kind} number.")
    if letter != entry.integer_parameter:
        return value
    if value < 1 or not value.is_integer():
        raise InputError(f"{name}: {letter} in {entry.pattern} must be a whole number from 1, not {text}.")
    limits.check(name, int(value), limits.SECTIONS, "sections")
    return int(value)


def parse(name: str) -> Method:
    """Return the method that a name such as "kmnc-1000-cam" stands for."""
    name = name.strip().lower()
    for entry in ENTRIES:
        regex = re.sub("[A-Z]", lambda _: _NUMBER, entry.pattern)
        match = re.fullmatch(regex, name, re.ASCII)
        if match:
            letters = re.findall("[A-Z]", entry.pattern)
            pairs = zip(letters, match.groups(), strict=True)
            parameters = tuple(_parameter(name, entry, letter, text) for letter, text in pairs)
            return Method(name, entry, parameters)
    plain = [entry.pattern for entry in ENTRIES if entry.pattern.islower()]
    near = did_you_mean(name, [*plain, *PAPER, "paper"])
    raise InputError(f"There is no method {name!r}.{near} `distgini methods` lists them all.")


def parse_all(names: Iterable[str]) -> list[Method]:
    """Return the methods in the order given, once each, with `paper` expanded."""
    methods: dict[str, Method] = {}
    for name in names:
        expanded = PAPER if name.strip().lower() == "paper" else (name,)
        for method in map(parse, expanded):
            methods[method.name] = method
    return list(methods.values())
