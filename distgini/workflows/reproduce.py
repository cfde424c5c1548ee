"""The paper's experiment for one subject, as the other commands in a row. Each resumes by itself."""

from typing import Any

from distgini import console
from distgini.engine.runner import one_ray
from distgini.methods import neighbours, table
from distgini.review import paper_report
from distgini.settings import Attack, OfSweep, OnRay, Prioritize, Reproduce, Retrain
from distgini.store.folder import SUMMARY, Folder, provenance
from distgini.store.location import Location
from distgini.study import datasets
from distgini.workflows import attack, prioritize, retrain, train


def run(settings: Reproduce) -> dict[str, Any]:
    swept = [method.name for method in table.parse_all([*settings.retrain_method, "random"])]
    neighbours.require("The paper's surprise coverage")
    out = Location.parse(settings.out)
    folder, splits = (
        Folder(out, "reproduce"),
        datasets.locate(settings.dataset, settings.data, settings.mirror),
    )
    with folder.claimed([SUMMARY, *paper_report.NAMES]), folder.staging() as stage:
        model = settings.model or train.trained(settings, splits, out / "model").uri
        adversarial = ((out / "adversarial").uri,)

        def options(name: str, inputs: tuple[str, ...], **others: Any) -> dict[str, Any]:
            shared = settings.shared_with(OnRay) | {"model": model, "seed": settings.seed}
            return shared | {"inputs": inputs, "out": (out / name).uri} | others

        with one_ray(settings):
            attacks = attack.run(Attack.of(options("adversarial", splits.test, attack=settings.attack)))
            pools = {"original": splits.test, "with-adversarial": splits.test + adversarial}
            ranked = {
                name: prioritize.run(
                    Prioritize.of(options(name, inputs, train=splits.train, method=["paper", "random"]))
                )
                for name, inputs in pools.items()
            }
            trials: dict[str, Any] = {"train": splits.train, "clean": splits.test, "method": swept}
            trials |= settings.shared_with(OfSweep) | {"epochs": settings.retrain_epochs}
            sweep = retrain.run(Retrain.of(options("retraining", adversarial, **trials)))

        runs = {name: one.summary for name, one in ranked.items()}
        tables = paper_report.write(stage, runs, {name: one.tallies for name, one in ranked.items()}, sweep)
        summary = provenance(settings.model_dump(mode="json"), []) | {
            "attacks": attacks["attacks"],
            "runs": {
                name: {key: own[key] for key in ("rows", "misclassified", "methods")}
                for name, own in runs.items()
            },
            "retraining": {key: sweep[key] for key in ("before", "trials", "best")},
        }
        summary = folder.publish(stage, summary)
    console.say(f"\n{tables}\n\nThe tables and curves are in {out}: {', '.join(paper_report.NAMES)}.")
    return summary
