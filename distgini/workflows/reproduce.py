"""The paper's experiment for one subject, as the other workflows in a row.

The paper is DeepGini (Feng et al., ISSTA 2020). A *subject* is a data set with the architecture that is
trained on it. The *sweep* retrains the model on growing shares of each method's ranking.
"""

from typing import Any

from distgini.algorithms import neighbours
from distgini.core import console
from distgini.execution import cluster
from distgini.methods import catalogue
from distgini.options.ranking import QueueOptions, RayOptions
from distgini.options.study import AttackOptions, ReproduceOptions, RetrainOptions, SweepOptions
from distgini.report import paper_report
from distgini.storage.folder import SUMMARY, Folder, provenance
from distgini.storage.location import Location
from distgini.study import subjects
from distgini.study.datasets import Splits
from distgini.workflows.attack import attack
from distgini.workflows.prioritize import prioritize
from distgini.workflows.retrain import retrain
from distgini.workflows.steps.rank import Ranked

# The options of `retrain` for each --protocol.
PROTOCOLS: dict[str, dict[str, Any]] = {
    "paper": {},
    "rounds": {"rounds": True},
    "authors": {
        "rounds": True,
        "selection": "replace",
        "split": "none",
        "best_epoch": True,
        "optimizer": "sgd",
        "learning_rate": 0.01,
    },
}


def _settings(options: ReproduceOptions, model: str, step: str, inputs: tuple[str, ...]) -> dict[str, Any]:
    """Return the options that every step takes. Each writes to a folder of its own name."""
    out = Location.parse(options.out) / step
    step_options = {"model": model, "seed": options.seed, "inputs": inputs, "out": out.uri}
    return options.shared_with(RayOptions) | step_options


def _attack(options: ReproduceOptions, model: str, splits: Splits) -> dict[str, Any]:
    settings = _settings(options, model, "adversarial", splits.test)
    return attack(AttackOptions.from_values(settings | {"attack": options.attack}))


def _rank(
    options: ReproduceOptions, model: str, splits: Splits, step: str, inputs: tuple[str, ...]
) -> Ranked:
    settings = _settings(options, model, step, inputs) | {
        "train": splits.train,
        "method": ["paper", "random"],
    }
    return prioritize(QueueOptions.from_values(settings))


def _retrain(
    options: ReproduceOptions, model: str, splits: Splits, adversarial: tuple[str, ...], methods: list[str]
) -> dict[str, Any]:
    settings = _settings(options, model, "retraining", adversarial) | options.shared_with(SweepOptions)
    settings |= {
        "train": splits.train,
        "clean": splits.test,
        "method": methods,
        "epochs": options.retrain_epochs,
    }
    return retrain(RetrainOptions.from_values(settings | PROTOCOLS[options.protocol]))


def reproduce(options: ReproduceOptions) -> dict[str, Any]:
    """Attack the tests, rank them without and with their variants, and retrain on the variants."""
    swept_methods = [method.name for method in catalogue.parse_all([*options.retrain_method, "random"])]
    neighbours.require("The paper's surprise coverage")
    out, subject = Location.parse(options.out), options.subject()
    folder = Folder(out, "reproduce")
    with folder.claimed([SUMMARY, *paper_report.NAMES]), folder.staging() as stage:
        model = options.model or subjects.trained(subject, out / "model").uri
        splits = subject.splits
        adversarial = ((out / "adversarial").uri,)
        pools = {"original": splits.test, "with-adversarial": splits.test + adversarial}
        with cluster.shared(options.address, options.workers):
            attacks = _attack(options, model, splits)
            rankings = {name: _rank(options, model, splits, name, pool) for name, pool in pools.items()}
            sweep = _retrain(options, model, splits, adversarial, swept_methods)

        runs, curves = {}, {}
        for name, ranked in rankings.items():
            runs[name] = {key: ranked.run[key] for key in ("rows", "misclassified", "methods")}
            curves[name] = ranked.results.curves
        tables = paper_report.write(stage, runs, curves, sweep)
        summary = provenance(options.model_dump(mode="json"), [])
        summary["attacks"] = attacks["attacks"]
        summary["runs"] = runs
        summary["retraining"] = {key: sweep[key] for key in ("before", "trials", "best")}
        summary = folder.publish(stage, summary)
    console.say(f"\n{tables}\n\nThe tables and curves are in {out}: {', '.join(paper_report.NAMES)}.")
    return summary
