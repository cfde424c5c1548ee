"""`distgini.prioritize`: the whole job, on paths or on objects in memory."""

import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Never

from distgini.api import defaults, objects
from distgini.api.run import Run
from distgini.core import console
from distgini.core.errors import InputError
from distgini.options.ranking import QueueOptions
from distgini.workflows import prioritize as workflow

Path = str | os.PathLike[str]
Names = str | Sequence[str]
Numbers = float | Sequence[float] | str
# These may be paths, or objects of any of the supported libraries. `prioritize` says which.
Model = Any
Rows = Any
Labels = Any


def prioritize(
    model: Model = None,
    inputs: Rows = None,
    *,
    out: Path | None = None,
    method: Names | None = None,
    budget: int | str = 100,
    margin: float | str | None = None,
    random_share: float = defaults.RANDOM_SHARE,
    window: int | None = None,
    trained_on: Any = None,
    seed: int = 0,
    probabilities: Rows = None,
    predictions: Rows = None,
    output_columns: Names | None = None,
    prediction_column: str | None = None,
    embeddings: Rows = None,
    train_embeddings: Rows = None,
    labels: Labels = None,
    truth: Labels = None,
    task: Literal["single-label", "multi-label", "detection", "entities"] | None = None,
    iou: float = 0.5,
    box_format: Literal["auto", "xywh", "xyxy", "cxcywh", "yolo"] = "auto",
    first_class: int | None = None,
    types: Mapping[str, str] | Names | None = None,
    offsets: Literal["auto", "characters", "utf-16", "utf-8", "inclusive"] = "auto",
    classes: Sequence[Any] | Mapping[int, str] | None = None,
    threshold: Any = None,
    hypothesis_template: str | None = None,
    prompt: Path | None = None,
    base_url: str | None = None,
    concurrency: int = 8,
    check_answers: bool = False,
    metadata: Any = None,
    second_opinion: Any = None,
    embedder: Model = None,
    train: Rows = None,
    train_labels: Labels = None,
    id_column: str | None = None,
    label_column: str | None = None,
    text_column: Names | None = None,
    outputs: Literal["auto", "probabilities", "logits"] = "auto",
    trust: bool = False,
    scale: Numbers | None = None,
    mean: Numbers = 0.0,
    std: Numbers = 1.0,
    resize: int | None = None,
    input_shape: Sequence[int] | str | None = None,
    model_code: Path | None = None,
    model_output: str | None = None,
    batch_size: int | None = None,
    thin: bool = False,
    thin_distance: float = 0.1,
    approximate: bool | None = None,
    layer: Names | None = None,
    features: str | None = None,
    cam_memory: float = 128,
    engine: Literal["auto", "native", "onnxruntime"] = "auto",
    precision: Literal["full", "half"] = "full",
    screen: bool = False,
    workers: int | None = None,
    gpus_per_worker: float | None = None,
    cpus_per_worker: int | None = None,
    address: str | None = None,
    wait: float = 600,
    shard_rows: int | None = None,
    quiet: bool = False,
    **misspelt: Never,
) -> Run:
    """Rank a pool by how likely the model is to be wrong on each row, as `distgini prioritize` does.

    Each keyword is the command's option of that name, and None stands for an option that is not given. One
    that may repeat takes a list. A model object is left as it was, and no settings file is read.

    Args:
        model: a path, a PyTorch module, a Keras model, a Transformers pipeline or (model, tokenizer) pair,
            an object with `predict_proba`, or a function from a batch to probabilities or boxes.
        inputs: paths, an array or a tensor, a data frame, a list of texts, images or lists of words, or
            a PyTorch or Hugging Face `Dataset`. The ids are a data frame's index, or else the rows' numbers.
        out: the folder for the results and labels. Pass the same one again for the next round. Default: a
            temporary folder, which is kept only if it gets labels.
        method: names from `distgini methods`, of which the first makes the queue. Default: "deepgini",
            or "expected-errors" for the tasks other than single-label.
        budget: the queue's length, as a number of rows or as a share such as "5%".
        margin: queue the random rows that tell the accuracy to ± this many percentage points soonest.
        random_share: the share of the queue that is drawn at random, for the estimate. Unless it is given,
            only "adaptive" and the labelling page draw.
        window: also estimate the accuracy of this many of the last batches, as `recent`. A batch is the
            rows that one run in the folder saw first.
        trained_on: the labelled rows that the model has learnt: a path, their ids, a data frame such as
            `Run.training_set()`, or "none". Default: any that had a label before the model was first seen.
        seed: decides ties and random choices.
        probabilities, output_columns: saved (n, classes) outputs in place of `model` and `inputs`, and which
            of their columns are the classes.
        predictions: another name for `probabilities`. Those of a detector or a tagger may have `inputs`
            beside them. A detector's are a dict of `boxes`, `scores` and `labels` for each image, as in
            torchvision, or a list of COCO results, or a COCO dict. A tagger's are a (words, tags) array of
            probabilities for each text.
        prediction_column: the column of saved outputs that holds the class that was predicted, or "none".
        embeddings, train_embeddings: saved features of the same rows, and of the training rows.
        labels: the labels so far, as paths or as a dict or series from ids to classes.
        truth: every row's true class, which is used only to evaluate. Default: the pool's own labels.
            For boxes or spans, a row's truth or label has a form that `Run.add_labels` takes. A COCO dict
            serves for all rows.
        task: "multi-label" if a row may have any number of classes, "detection" for boxes, or "entities" for
            spans of text. Default: what the model or file declares.
        iou: the intersection over union from which a box matches a true object.
        box_format: what the four numbers of a predicted box are. Default: checked against the data.
        first_class: the number by which predicted boxes name the first class. Default: likewise.
        types: for entities, the model's type for each of the labels' own, as in {"person": "PER"}.
        offsets: what the offsets of the labels' spans count. Default: checked against the texts.
        classes: the class names, in the order of the model's outputs. For entities they are the tags.
            A detector's may be a dict by their numbers.
        threshold: the probability from which the model predicts the second of two classes, or one for each
            class as a list, a dict or a file. Default: the model's own, else the likeliest class.
        hypothesis_template: a sentence with {} for the class, to classify zero-shot by entailment.
        prompt: a file with {text} in it, by which a language model chooses among `classes`.
        base_url, concurrency: the server of a model "openai:NAME", and the most requests to it at a time.
        check_answers: ask that server again about a few rows, to check their stored answers.
        metadata: paths or a data frame of further columns, by which the rows are sliced.
        second_opinion: another classifier or its outputs, or a list of those.
        embedder: a pretrained encoder, such as "hf:facebook/dinov2-small".
        train, train_labels: the training rows, for the methods that need them, and their classes.
        id_column, label_column, text_column: the names of those columns, where a file leaves them in doubt.
        outputs: what the model gives, where "auto" goes by the values.
        trust: let a file run code, as pickles do.
        scale, mean, std: bytes first become 0..1, and the model gets (x·scale − mean) / std. Each is one
            value, or one for each channel.
        resize: scale an image's shorter side to this, and crop the centre. Default: squash it.
        input_shape: the shape of a row, for a model that does not declare it.
        model_code, model_output: a Python file that the model's file needs, and which output to take.
        batch_size: the rows in a forward pass. Default: up to 256, by their size.
        thin, thin_distance: leave near-duplicates out of the queue, and how near those are.
        approximate: search neighbours approximately. Default: in a pool of over 50,000 rows.
        layer, features: the layers whose neurons count, and the one whose output is the features.
        cam_memory: the megabytes of coverage profiles beyond which they are sharded over actors.
        engine, precision: what runs the model, and how exactly.
        screen: run a cheap copy of the model over the pool, and the model itself only over the rows that
            could reach the queue, the draws and the labelled rows.
        workers, gpus_per_worker, cpus_per_worker, address: Ray's actors, what each reserves, and a cluster
            to join. Without them, short work stays in this process.
        wait: the seconds to wait for a GPU or a core.
        shard_rows: the most rows in a shard.
        quiet: print no progress and no findings, but only warnings. The command has no such option.

    Raises:
        InputError: for a wrong object, file or option, and for a keyword that is none of these.
        RunError: if the run failed. The same call resumes it.
    """
    options = dict(locals())  # every argument by its name, so this must stay the first line
    options |= options.pop("misspelt")  # `QueueOptions` refuses them, and suggests the nearest name
    del options["quiet"]
    if predictions is not None:
        if probabilities is not None:
            raise InputError("predictions is another name for probabilities. Give one of them.")
        options["probabilities"] = options.pop("predictions")
    options["random_share"] = defaults.named_share(random_share)
    if isinstance(types, Mapping):
        options["types"] = [f"{in_labels}={of_model}" for in_labels, of_model in types.items()]
    is_temporary = out is None
    if is_temporary:
        options["out"] = tempfile.mkdtemp(prefix="distgini-run-")
    if text_column is None and _are_pairs(inputs):
        options["text_column"] = ["text", "text_pair"]
    try:
        with console.quiet(bool(quiet)), objects.as_paths(options) as paths:
            ranked = workflow.prioritize(QueueOptions.from_values(paths))
    except BaseException:
        if is_temporary:
            shutil.rmtree(options["out"], ignore_errors=True)
        raise
    return Run(ranked.run, is_temporary)


def _are_pairs(inputs: Any) -> bool:
    """Return whether the rows are a list of pairs of texts."""
    if not isinstance(inputs, list) or not inputs:
        return False
    first = inputs[0]
    return isinstance(first, tuple) and len(first) == 2 and all(isinstance(text, str) for text in first)
