"""The columns that do not come from a job's own model on its pool: other models', and the training rows'.

A *column* is an array with an entry for each row, such as outputs or features. The other models are *second
opinions*, which are classifiers of the same rows, and the *embedder*, which gives each row a vector.
"""

from dataclasses import replace

from distgini.core.errors import InputError
from distgini.core.types import ACTIVATIONS, EMBEDDINGS, FEATURES, UNKNOWN
from distgini.data import row_matching
from distgini.data.dataset import Dataset
from distgini.inference import joining, output_kind
from distgini.inference.columns import Columns, from_files
from distgini.inference.description import DescribedModel
from distgini.inference.joining import ColumnSelector
from distgini.labels.known import KnownLabels
from distgini.tasks.classes import Classes
from distgini.workflows.steps.inputs import Inputs
from distgini.workflows.steps.job import Job
from distgini.workflows.steps.models import describe_model, infer
from distgini.workflows.steps.opinions import OtherModel, SavedOpinion


def _with_saved_embeddings(inputs: Inputs, job: Job, columns: Columns, embeddings: Dataset) -> Columns:
    saved = from_files(embeddings, None)
    rows = row_matching.align_rows(embeddings, inputs.pool)
    output_kind.check_finite(saved, job.runner)
    return joining.join_columns(
        columns, saved, [FEATURES, EMBEDDINGS], ColumnSelector(), "--embeddings", rows
    )


def _with_opinion(
    inputs: Inputs, job: Job, columns: Columns, opinion: OtherModel | SavedOpinion, classes: Classes
) -> Columns:
    """Add another classifier's probabilities, in the order of the model's own `classes`."""
    if isinstance(opinion, OtherModel):
        model = describe_model(inputs, job, opinion.spec, [opinion.rows])
        order = joining.class_order(opinion.title, opinion.class_names, model.info.width, classes)
        other = infer(inputs, job, model, opinion.rows, f"pool, for {opinion.title}", frozenset())
        rows = None  # they are the pool's own
    else:
        other = from_files(opinion.outputs, None)
        rows = row_matching.align_rows(opinion.outputs, inputs.pool)
        class_names = opinion.outputs.sources[0].class_names
        order = joining.class_order(opinion.title, class_names, other.width, classes)
    are_logits = output_kind.are_logits(other, job.runner, "auto")
    selector = ColumnSelector("outputs", are_logits, tuple(order.tolist()))
    name = f"second opinion {opinion.title}"
    with_opinion = joining.join_columns(columns, other, [name], selector, opinion.title, rows)
    return replace(with_opinion, opinions=(*columns.opinions, name))


def _with_embedder(inputs: Inputs, job: Job, columns: Columns, rows: Dataset, role: str) -> Columns:
    """Add the embedder's vectors of `rows`, if there is an embedder and a method uses it."""
    if inputs.embedder is None or EMBEDDINGS not in inputs.wanted:
        return columns
    spec = inputs.embedder.spec
    if spec.file.fields and spec.file.fields != rows.choices.data:
        rows = inputs.files.datasets.open_other(rows.uris, "records", spec.file.fields)
    model = describe_model(inputs, job, spec, [rows])
    # An encoder's outputs are its vectors. Those of a classifier are its features.
    has_features = model.info.features and not spec.is_encoder
    names = frozenset([FEATURES] if has_features else [])
    other = infer(inputs, job, model, rows, f"{role}, for the embedder", names)
    selector = ColumnSelector(FEATURES if has_features else "outputs")
    return joining.join_columns(columns, other, [EMBEDDINGS], selector, spec.file)


def with_other_models(inputs: Inputs, job: Job, columns: Columns, classes: Classes) -> Columns:
    """Join the pool's own columns with saved embeddings, second opinions and the embedder's vectors."""
    if inputs.files.embeddings:
        columns = _with_saved_embeddings(inputs, job, columns, inputs.files.embeddings)
    for opinion in inputs.second_opinions:
        columns = _with_opinion(inputs, job, columns, opinion, classes)
    return _with_embedder(inputs, job, columns, inputs.pool, "pool")


def _saved_train_columns(job: Job, train: Dataset, pool_embeddings: Dataset, labels: KnownLabels) -> Columns:
    saved = from_files(train, None)
    width = from_files(pool_embeddings, None).width
    if saved.width != width:
        raise InputError(f"--train-embeddings has {saved.width} columns, but --embeddings has {width}.")
    if labels.train is None or (labels.train == UNKNOWN).any():
        raise InputError("--train-embeddings needs a class for every row. Pass them as --train-labels.")
    output_kind.check_finite(saved, job.runner)
    return joining.as_features(saved, [FEATURES, EMBEDDINGS])


def train_columns(
    inputs: Inputs, job: Job, model: DescribedModel | None, pool: Columns, labels: KnownLabels
) -> Columns | None:
    """Return the training rows' side of the `pool`'s own columns, or None if there is nothing to compare."""
    files = inputs.files
    if files.train is None:
        return None
    if files.embeddings:
        return _saved_train_columns(job, files.train, files.embeddings, labels)
    compared = pool.names & {ACTIVATIONS, FEATURES}
    if model is None or not (compared or inputs.embedder):
        return None
    columns = infer(inputs, job, model, files.train, "training rows", compared)
    output_kind.check_finite(columns, job.runner)
    return _with_embedder(inputs, job, columns, files.train, "training rows")
