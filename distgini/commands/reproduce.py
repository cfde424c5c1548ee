"""`distgini reproduce`: the paper's experiment for one subject, as the other commands in a row."""

from typing import Annotated, Any, Literal

from pydantic import Field

from distgini.algorithms import neighbours
from distgini.commands import attack, prioritize, retrain
from distgini.core import console
from distgini.execution import cluster
from distgini.methods import catalogue
from distgini.options.base import option
from distgini.options.ranking import QueueOptions, RayOptions
from distgini.options.study import AttackOptions, RetrainOptions, SubjectOptions, SweepOptions
from distgini.options.values import Attacks, Count, FilePath, Names, Word
from distgini.ranking.results import Results
from distgini.report import paper_report
from distgini.runs.run import Run
from distgini.storage.folder import SUMMARY, Folder, provenance
from distgini.storage.location import Location
from distgini.study import subjects
from distgini.study.datasets import Splits

_SWEPT = ("deepgini", "nac-0.75-ctm", "nac-0.75-cam", "nbc-0-ctm", "nbc-0-cam", "snac-0-ctm", "snac-0-cam")
_SWEPT_BY_CAM_ALONE = ("lsc-1000-100-cam", "dsc-1000-2-cam", "tknc-1-cam")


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


class ReproduceOptions(RayOptions, SweepOptions, SubjectOptions):
    out: FilePath = option(..., "PATH", "The folder for the results.")
    model: FilePath | None = option(None, "PATH", "Use this trained model instead of training one.")
    attack: Attacks = option(("fgsm", "bim", "jsma", "cw"), "NAME", "fgsm, bim, jsma or cw.")
    retrain_method: Annotated[Names, Field(min_length=1)] = option(
        _SWEPT + _SWEPT_BY_CAM_ALONE, "NAME", "A method of the sweep; random is always among them."
    )
    retrain_epochs: Count = option(10, "N", "Epochs for each trial or round of the sweep.")
    protocol: Annotated[Literal["paper", "rounds", "authors"], Word] = option(
        "paper",
        "NAME",
        "Retrain as the paper's text says, in rounds on held-out rows, or as the authors' script does.",
    )


def _experiments(
    options: ReproduceOptions, model: str, splits: Splits, swept: list[str]
) -> tuple[dict[str, Any], dict[str, tuple[Run, Results]], dict[str, Any]]:
    """Attack the tests, rank them without and with their variants, and retrain on the variants."""
    out = Location.parse(options.out)
    adversarial = ((out / "adversarial").uri,)

    def settings_for(name: str, inputs: tuple[str, ...], **others: Any) -> dict[str, Any]:
        shared = options.shared_with(RayOptions) | {"model": model, "seed": options.seed}
        return shared | {"inputs": inputs, "out": (out / name).uri} | others

    attacks = attack.run(
        AttackOptions.from_values(settings_for("adversarial", splits.test, attack=options.attack))
    )
    ranked = {
        name: prioritize.run(
            QueueOptions.from_values(
                settings_for(name, inputs, train=splits.train, method=["paper", "random"])
            )
        )
        for name, inputs in (("original", splits.test), ("with-adversarial", splits.test + adversarial))
    }
    trials = settings_for("retraining", adversarial, train=splits.train, clean=splits.test, method=swept)
    trials |= (
        options.shared_with(SweepOptions) | {"epochs": options.retrain_epochs} | PROTOCOLS[options.protocol]
    )
    return attacks, ranked, retrain.run(RetrainOptions.from_values(trials))


def run(options: ReproduceOptions) -> dict[str, Any]:
    swept = [method.name for method in catalogue.parse_all([*options.retrain_method, "random"])]
    neighbours.require("The paper's surprise coverage")
    out, subject = Location.parse(options.out), options.subject()
    folder = Folder(out, "reproduce")
    with folder.claimed([SUMMARY, *paper_report.NAMES]), folder.staging() as stage:
        model = options.model or subjects.trained(subject, out / "model").uri
        with cluster.shared(options.address, options.workers):
            attacks, ranked, sweep = _experiments(options, model, subject.splits, swept)
        runs = {
            name: {key: finished[key] for key in ("rows", "misclassified", "methods")}
            for name, (finished, _) in ranked.items()
        }
        tables = paper_report.write(
            stage, runs, {name: results.curves for name, (_, results) in ranked.items()}, sweep
        )
        summary = provenance(options.model_dump(mode="json"), []) | {
            "attacks": attacks["attacks"],
            "runs": runs,
        }
        summary["retraining"] = {key: sweep[key] for key in ("before", "trials", "best")}
        summary = folder.publish(stage, summary)
    console.say(f"\n{tables}\n\nThe tables and curves are in {out}: {', '.join(paper_report.NAMES)}.")
    return summary
