"""Training one of the paper's models, in this process."""

from collections.abc import Sequence
from typing import Any

from distgini import console
from distgini.errors import InputError
from distgini.inputs import labels
from distgini.inputs.labels import Classes
from distgini.inputs.pool import Pool
from distgini.settings import OfSubject, Train
from distgini.store.folder import SUMMARY, Folder, provenance
from distgini.store.location import Location
from distgini.store.shards import digest, file_digest, fingerprint
from distgini.study import datasets
from distgini.study.datasets import Splits
from distgini.study.examples import Examples

_MODEL = "model.keras"


def _examples(paths: Sequence[str]) -> Examples:
    pool = Pool(paths)
    if (own := labels.own(pool, Classes(datasets.CLASSES))) is None:
        raise InputError(f"{paths[0]}: has no labels. Put the official file of labels beside it.")
    return Examples.of(pool, own)


def _train(subject: OfSubject, train: Examples, test: Examples) -> tuple[bytes, float | None]:
    """A .keras file's content, and the model's accuracy on the test rows."""
    from distgini.model.network import Network
    from distgini.study import architectures, training

    shape = (*train.parts[0][0].data.shape[1:], 1)[:3]
    network = Network(architectures.build(subject.architecture, shape, datasets.CLASSES, subject.seed))
    title = f"Training {subject.architecture} on {len(train):,} rows"
    with console.progress(title, subject.epochs, "epochs") as advance:
        training.fit(network, [train], training.Recipe(subject.epochs, subject.seed), advance=advance)
    accuracy = training.accuracy(network, test)
    console.say(f"It is right on {accuracy:.2%} of the {len(test):,} test rows.")
    return training.saved(network)[1], accuracy


def trained(subject: OfSubject, splits: Splits, location: Location) -> Location:
    """A model in a folder of its own, trained unless the same one is there already."""
    folder, train = Folder(location, "train"), _examples(splits.train)
    key = fingerprint(subject.architecture, subject.epochs, subject.seed, train.identity)
    with folder.claimed([SUMMARY, _MODEL]), folder.staging() as stage:
        last, model = folder.read(SUMMARY) or {}, location / _MODEL
        if not (last.get("key") == key and model.file() and file_digest(model) == last["digest"]):
            content, accuracy = _train(subject, train, _examples(splits.test))
            (stage / _MODEL).write_bytes(content)
            facts: dict[str, Any] = {"accuracy": accuracy, "key": key, "digest": digest(content)}
            folder.publish(stage, provenance(subject.model_dump(mode="json"), []) | facts)
    return model


def run(settings: Train) -> None:
    out = Location.parse(settings.out)
    if out.suffix != ".keras":
        raise InputError(f"--out is {out}, but it names the file to write, which ends in .keras.")
    if out.exists():
        raise InputError(f"{out} exists and will not be replaced. Move it, or choose another --out.")
    splits = datasets.locate(settings.dataset, settings.data, settings.mirror)
    out.write(_train(settings, _examples(splits.train), _examples(splits.test))[0])
    console.say(f"Model: {out}")
