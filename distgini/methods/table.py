"""The method table: every method's name, what it needs, and the function that scores with it.

A new method is one function from `Evidence` to `Scores`, and one row here.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from distgini import limits
from distgini.errors import InputError, suggestion
from distgini.methods.evidence import Evidence, Scores

ACTIVATIONS, FEATURES, VIEWS, HEAD = "activations", "features", "views", "head"
TRAIN, FAISS, LABELS = "training rows", "FAISS", "labels"


@dataclass(frozen=True)
class Family:
    """A row of the table. Capitals in the pattern are numbers; those in `whole` count something."""

    pattern: str
    about: str
    # `module.function`, and functions to pass it first. Named rather than imported, so that a DeepGini
    # run never loads Numba or scikit-learn.
    function: str
    needs: tuple[str, ...] = ()
    uses: tuple[str, ...] = ()  # taken where available
    whole: str = ""


_BOUNDED = (ACTIVATIONS, TRAIN)
_SEARCH = (FEATURES, TRAIN, FAISS)
_ANYTHING = (VIEWS, FEATURES, TRAIN, FAISS)

FAMILIES = (
    Family("deepgini", "Gini impurity of the output", "uncertainty.by uncertainty.gini"),
    Family("entropy", "entropy of the output", "uncertainty.by uncertainty.entropy"),
    Family("margin", "closeness of the two likeliest classes", "uncertainty.by uncertainty.margin"),
    Family("least-confidence", "1 − the top probability", "uncertainty.by uncertainty.least_confidence"),
    Family("random", "a seeded random order", "uncertainty.random"),
    Family("nac-K-ctm", "most neurons above K", "coverage.total coverage.nac", (ACTIVATIONS,)),
    Family("nac-K-cam", "most new neurons above K", "coverage.additional coverage.nac", (ACTIVATIONS,)),
    Family("nbc-K-ctm", "most training bounds passed by Kσ", "coverage.total coverage.nbc", _BOUNDED),
    Family("nbc-K-cam", "most new bounds passed by Kσ", "coverage.additional coverage.nbc", _BOUNDED),
    Family("snac-K-ctm", "most upper bounds passed by Kσ", "coverage.total coverage.snac", _BOUNDED),
    Family("snac-K-cam", "most new upper bounds passed by Kσ", "coverage.additional coverage.snac", _BOUNDED),
    Family(
        "tknc-K-cam", "most new top-K neurons", "coverage.additional coverage.tknc", (ACTIVATIONS,), whole="K"
    ),
    Family(
        "kmnc-K-cam",
        "most new sections, K a neuron",
        "coverage.additional coverage.kmnc",
        _BOUNDED,
        whole="K",
    ),
    Family(
        "lsc-B-U-cam",
        "a new one of B buckets of LSA up to U",
        "surprise.bucketed surprise.likelihoods",
        _SEARCH,
        whole="B",
    ),
    Family(
        "dsc-B-U-cam",
        "a new one of B buckets of DSA up to U",
        "surprise.bucketed surprise.distances",
        _SEARCH,
        whole="B",
    ),
    Family("lsa", "likelihood-based surprise", "surprise.ranked surprise.likelihoods", _SEARCH),
    Family("dsa", "distance-based surprise", "surprise.ranked surprise.distances", _SEARCH),
    Family("nns", "Gini, smoothed by pool neighbours", "support.nns", (FEATURES, FAISS)),
    Family("datis", "training neighbours' support for another class", "support.datis", _SEARCH),
    Family("fast", "Gini without the noisiest features", "support.fast", (FEATURES, HEAD, TRAIN)),
    Family("consensus", "the best ranking without labels", "consensus.consensus", uses=_ANYTHING),
    Family("adaptive", "consensus that learns from --labels", "adaptive.adaptive", uses=(*_ANYTHING, LABELS)),
)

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
    name: str
    family: Family
    parameters: tuple[float, ...]

    def score(self, evidence: Evidence) -> Scores:
        function, *helpers = map(_find, self.family.function.split())
        scores: Scores = function(*helpers, evidence, *self.parameters)
        return scores


def _find(path: str) -> Any:
    module, name = path.split(".")
    return getattr(import_module(f"distgini.methods.{module}"), name)


def _parameter(name: str, family: Family, letter: str, text: str) -> float:
    value = float(text)
    if not math.isfinite(value) or (letter == "U" and value <= 0):
        raise InputError(
            f"{name}: {letter} in {family.pattern} must be a finite{' positive' * (letter == 'U')} number."
        )
    if letter != family.whole:
        return value
    if value < 1 or not value.is_integer():
        raise InputError(f"{name}: {letter} in {family.pattern} must be a whole number from 1, not {text}.")
    limits.check(name, int(value), limits.SECTIONS, "sections")
    return int(value)


def parse(name: str) -> Method:
    name = name.strip().lower()
    for family in FAMILIES:
        if match := re.fullmatch(re.sub("[A-Z]", lambda _: _NUMBER, family.pattern), name, re.ASCII):
            numbers = zip(re.findall("[A-Z]", family.pattern), match.groups(), strict=True)
            return Method(name, family, tuple(_parameter(name, family, *number) for number in numbers))
    plain = [family.pattern for family in FAMILIES if family.pattern.islower()]
    near = suggestion(name, [*plain, *PAPER, "paper"])
    raise InputError(f"There is no method {name!r}.{near} `distgini methods` lists them all.")


def parse_all(names: Iterable[str]) -> list[Method]:
    """Methods in the order given, once each, with `paper` spelled out."""
    spelled = (each for name in names for each in (PAPER if name.strip().lower() == "paper" else [name]))
    return list({method.name: method for method in map(parse, spelled)}.values())
