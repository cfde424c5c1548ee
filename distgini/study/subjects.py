"""Training one of the paper's models, in this process."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from distgini.core import console
from distgini.core.errors import InputError
from distgini.data.dataset import Dataset
from distgini.labels.truth import labels_in_dataset
from distgini.storage.folder import SUMMARY, Folder, provenance
from distgini.storage.location import Location
from distgini.storage.shards import digest, file_digest, fingerprint
from distgini.study import datasets
from distgini.study.datasets import Splits
from distgini.study.labelled_rows import LabelledRows
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel

_MODEL = "model.keras"


@dataclass(frozen=True)
class Subject:
    """A model of the study: an architecture, the data set that it is trained on, and how."""

    architecture: str
    splits: Splits
    epochs: int
    seed: int


def _examples(paths: Sequence[str]) -> LabelledRows:
    pool = Dataset(paths)
    labels = labels_in_dataset(pool, SingleLabel(Classes(datasets.CLASSES)))
    if labels is None:
        raise InputError(f"{paths[0]}: has no labels. Put the official file of labels beside it.")
    return LabelledRows.from_dataset(pool, labels)


def train(subject: Subject) -> tuple[bytes, float | None]:
    """Train the subject. Return the content of its .keras file, and its accuracy on the test rows."""
    from distgini.models.keras.model import KerasModel
    from distgini.study import architectures, training

    rows = _examples(subject.splits.train)
    test = _examples(subject.splits.test)
    row_shape = rows.parts[0].chunk.data.shape[1:]
    shape = (*row_shape, 1)[:3]  # grey images may lack the axis of channels
    network = KerasModel(architectures.build(subject.architecture, shape, datasets.CLASSES, subject.seed))
    title = f"Training {subject.architecture} on {len(rows):,} rows"
    with console.progress(title, subject.epochs, "epochs") as advance:
        recipe = training.Recipe(subject.epochs, subject.seed)
        for _ in training.epochs(network, [rows.mapped(shape)], recipe):
            advance(1)
    accuracy = training.accuracy(network, test.mapped(shape))
    console.say(f"It is right on {accuracy:.2%} of the {len(test):,} test rows.")
    _, content = training.saved(network)
    return content, accuracy


def trained(subject: Subject, location: Location) -> Location:
    """Return the path of the subject's model in `location`, training it unless it is there already."""
    folder = Folder(location, "train")
    model = location / _MODEL
    rows = _examples(subject.splits.train)
    key = fingerprint(subject.architecture, subject.epochs, subject.seed, rows.identity)
    with folder.claimed([SUMMARY, _MODEL]), folder.staging() as stage:
        last = folder.read(SUMMARY) or {}
        is_up_to_date = last.get("key") == key and model.file() and file_digest(model) == last["digest"]
        if not is_up_to_date:
            content, accuracy = train(subject)
            (stage / _MODEL).write_bytes(content)
            facts: dict[str, Any] = {"accuracy": accuracy, "key": key, "digest": digest(content)}
            folder.publish(stage, provenance(asdict(subject), []) | facts)
    return model
