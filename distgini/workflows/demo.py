"""`distgini demo`: train a small model, and find its mistakes."""

from distgini import console
from distgini.methods import neighbours
from distgini.settings import Demo, OfSubject, OnRay, Prioritize
from distgini.store.location import Location
from distgini.study import datasets
from distgini.workflows import prioritize, train


def run(settings: Demo) -> None:
    out, subject = Location.parse(settings.out), OfSubject(dataset="mnist-5k", architecture="lenet5")
    splits = datasets.locate(subject.dataset, None, None)
    model = train.trained(subject, splits, out / "model")
    methods = ["deepgini", "consensus", *["dsa"] * neighbours.available(), "nac-0.75-cam", "random"]
    options = {"model": model.uri, "inputs": splits.test, "train": splits.train, "out": (out / "run").uri}
    summary = prioritize.run(
        Prioritize.of(settings.shared_with(OnRay) | options | {"method": methods, "budget": "10%"})
    ).summary
    gini, chance = (summary["methods"][name]["found_in_first_tenth"] for name in ("deepgini", "random"))
    console.say(
        f"\nThe first 10% of DeepGini's order holds {gini} of the model's "
        f"{summary['misclassified']} mistakes; "
        f"that of a random order holds {chance}.\nOpen {out / 'run/report.html'} to see them."
    )
