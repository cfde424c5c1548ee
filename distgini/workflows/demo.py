"""The demo: train a small model, and find its mistakes."""

import shlex

from distgini.algorithms import neighbours
from distgini.core import console
from distgini.options.ranking import QueueOptions, RayOptions
from distgini.options.study import SubjectOptions
from distgini.storage.location import Location
from distgini.study import subjects
from distgini.workflows.prioritize import prioritize


def demo(options: RayOptions, out_path: str) -> None:
    """Train LeNet-5 on a few MNIST digits unless that is done, rank the others, and say what was found."""
    out = Location.parse(out_path)
    subject = SubjectOptions(dataset="mnist-5k", architecture="lenet5").subject()
    model = subjects.trained(subject, out / "model")
    methods = ["deepgini", "consensus", "dsa", "nac-0.75-cam", "random"]
    if not neighbours.available():
        methods.remove("dsa")
    settings = {
        "model": model.uri,
        "inputs": subject.splits.test,
        "train": subject.splits.train,
        "method": methods,
        "budget": "10%",
        "out": (out / "run").uri,
    }
    summary = prioritize(QueueOptions.from_values(options.shared_with(RayOptions) | settings)).run.summary

    by_deepgini = summary["methods"]["deepgini"]["found_in_first_tenth"]
    by_chance = summary["methods"]["random"]["found_in_first_tenth"]
    console.say(
        f"\nThe first 10% of DeepGini's order holds {by_deepgini} of the model's {summary['misclassified']} "
        f"mistakes; that of a random order holds {by_chance}.\n"
        f"Open {out / 'run/report.html'} to see them, or label them yourself:\n"
        f"  distgini label --run {shlex.quote(str(out / 'run'))}"
    )
