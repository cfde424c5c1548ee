"""`distgini demo`: train a small model, and find its mistakes."""

import shlex

from distgini.algorithms import neighbours
from distgini.commands import prioritize
from distgini.core import console
from distgini.options.base import option
from distgini.options.ranking import QueueOptions, RayOptions
from distgini.options.study import SubjectOptions
from distgini.options.values import FilePath
from distgini.storage.location import Location
from distgini.study import subjects


class DemoOptions(RayOptions):
    out: FilePath = option("demo", "PATH", "The folder for the model and the run.")


def run(options: DemoOptions) -> None:
    out = Location.parse(options.out)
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
    }
    settings |= {"budget": "10%", "out": (out / "run").uri}
    summary = prioritize.run(QueueOptions.from_values(options.shared_with(RayOptions) | settings))[0].summary
    by_deepgini, by_chance = (
        summary["methods"][name]["found_in_first_tenth"] for name in ("deepgini", "random")
    )
    console.say(
        f"\nThe first 10% of DeepGini's order holds {by_deepgini} of the model's {summary['misclassified']} "
        f"mistakes; that of a random order holds {by_chance}.\nOpen {out / 'run/report.html'} to see them, "
        "or label them yourself:\n"
        f"  distgini label --run {shlex.quote(str(out / 'run'))}"
    )
