"""From what was given to what the methods may know, and to the facts that only the evaluation may."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distgini import console
from distgini.engine.runner import RayRunner
from distgini.errors import InputError, listing
from distgini.inputs import fitting, labels
from distgini.inputs.labels import Classes
from distgini.inputs.pool import Piece, Pool
from distgini.methods import neighbours, outputs, table
from distgini.methods.evidence import Bundle, Evidence, LocalRunner, Options, Rows, Runner, Stored
from distgini.methods.ties import tie_keys
from distgini.model.spec import Card, Preprocessing
from distgini.store.shards import Cache, Shard, digest, fingerprint
from distgini.workflows.extraction import Extraction
from distgini.workflows.given import GivenToRank
from distgini.workflows.inference import SHARD_ROWS, Inference, Inferred, Part, model_card

_SAVED_SHARD_VALUES = 1 << 19


@dataclass(frozen=True)
class _SavedOutputs:
    piece: Piece

    def load(self) -> Bundle:
        return Bundle(outputs=self.piece.read().reshape(len(self.piece), -1))


@dataclass
class Gathered:
    inferred: Inferred
    evidence: Evidence
    classes: Classes
    card: Card | None
    truth: np.ndarray | None  # these three by row number, with UNKNOWN for gaps
    labels: np.ndarray | None
    train_labels: np.ndarray | None
    seed: int

    def only(self, kept: np.ndarray) -> "Gathered":
        """The same with just those rows of the pool that a mask keeps."""
        parts = [part.only(kept[part.rows]) for part in self.inferred.parts if kept[part.rows].any()]
        inferred = replace(self.inferred, parts=parts)
        evidence = replace(self.evidence, pool=_rows(inferred, self.seed, self.labels), _shared={})
        return replace(self, inferred=inferred, evidence=evidence)


def _rows(inferred: Inferred, seed: int, known: np.ndarray | None) -> Rows:
    parts = inferred.parts

    def ties(number: int) -> np.ndarray:
        return tie_keys(inferred.pool.text("id", parts[number].rows), seed)

    def identify(rows: Rows) -> str:
        shards = [
            (s.file.name, s.take is None or digest(s.take)) for s in rows.shards if isinstance(s, Shard)
        ]
        return fingerprint(shards, digest(rows.ties))

    in_order = None if known is None else np.concatenate([known[part.rows] for part in parts])
    return Rows(
        [part.shard for part in parts], [len(part.numbers) for part in parts], identify, ties, in_order
    )


def _columns(given: GivenToRank, card: Card, thin: bool) -> frozenset[str]:
    """What to extract. A method that the model cannot serve is refused before any row is inferred."""
    model, reachable = given.spec.file, listing(layer["name"] for layer in card.layers)
    lacks = {
        table.ACTIVATIONS: len(card.layers) < 2
        and not given.settings.layer
        and card.layers[0]["kind"] == "Output",
        table.FEATURES: card.features is None,
        table.HEAD: not card.has_head,
    }
    users = [(method.name, need) for method in given.methods for need in method.family.needs]
    for name, need in users + [("--thin", table.FEATURES)] * thin:
        if need == table.HEAD and lacks[need]:
            raise InputError(
                f"{model}: {name} needs a model whose output follows from the features by one dense layer."
            )
        if lacks.get(need):
            raise InputError(
                f"{model}: {name} needs {need}, but of its layers only these can be reached: {reachable}. "
                "Name one with --layer or --features, or use a method that needs only the outputs."
            )
    columns = {need for _, need in users if need in (table.ACTIVATIONS, table.FEATURES)}
    if thin or (table.FEATURES in given.wanted and card.features and neighbours.available()):
        columns.add(table.FEATURES)
    if table.VIEWS in given.wanted and card.takes_images:
        columns.add(table.VIEWS)
    return frozenset(columns)


def _warn_of_scale(given: GivenToRank, card: Card, inferred: Inferred) -> None:
    if given.spec.preprocessing != Preprocessing() or not card.takes_images:
        return
    if card.rescales and inferred.highest is None:
        console.warn(
            "The model seems to rescale by itself, but uint8 pixels reach it as 0..1. "
            "If it takes 0..255, pass --scale 255."
        )
    elif not card.rescales and 32 < (inferred.highest or 0) <= 255:
        console.warn(
            f"The pixels reach {inferred.highest:g} and are not uint8, so they are not scaled. If the model "
            "takes 0..1, pass --scale 0.00392156863."
        )


def _are_logits(inferred: Inferred, runner: Runner, kind: str, width: int, of_model: bool) -> bool:
    def name_row(shard: int, row: int) -> str:
        return "The output for " * of_model + inferred.pool.where(int(inferred.parts[shard].numbers[row]))

    surveys = runner.map(outputs.survey, [part.shard for part in inferred.parts], cost="light")
    return outputs.are_logits(surveys, kind, name_row, width)


def _saved(pool: Pool, width: int, shard_rows: int | None) -> Inferred:
    pieces = pool.pieces(shard_rows or max(_SAVED_SHARD_VALUES // width, 1))
    return Inferred(
        pool, [Part(_SavedOutputs(piece), range(first, first + len(piece))) for first, piece in pieces]
    )


def _infer(
    given: GivenToRank, pool: Pool, role: str, columns: frozenset[str], runner: RayRunner, cache: Cache
) -> Inferred:
    inference = Inference(pool, role, Extraction(given.spec, columns, cache.location), runner, cache)
    inference.plan(given.settings.shard_rows or SHARD_ROWS)
    inferred = inference.infer()
    if inferred.unreadable:
        row, reason = min(inferred.unreadable.items())
        console.warn(
            f"Unreadable images left out of the {role}: {len(inferred.unreadable):,}, such as "
            f"{pool.where(row)} ({reason})."
        )
    return inferred


def gather(
    given: GivenToRank, runner: RayRunner, cache: Cache, thin: bool = False, strict: bool = True
) -> Gathered:
    """Run the model where it has to. With `strict`, labels that match no row are an error."""
    settings, pool = given.settings, given.pool
    card: Card | None = None
    head: Stored | None = None
    if settings.model:
        card, head = model_card(given.spec, runner, cache, sum(map(len, given.pools)))
        for rows in given.pools:
            fitting.check_fits(rows, card.input_shape)
    elif thin:
        raise InputError(
            "--thin compares the rows' features. Give --model and --inputs, not --probabilities."
        )
    width = card.width if card else math.prod(pool.sources[0].data.shape[1:])
    columns = _columns(given, card, thin) if card else frozenset()
    classes = labels.classes_of(pool, outputs.class_count(width), settings.classes)
    truth = labels.of(pool, given.truth, classes)
    collected = labels.collected(pool, given.collected, classes, strict)
    train_labels = labels.of(given.train, given.train_labels, classes) if given.train else None

    train = None
    reducers: Runner = runner if card else LocalRunner()
    inferred = (
        _infer(given, pool, "pool", columns, runner, cache)
        if card
        else _saved(pool, width, settings.shard_rows)
    )
    if given.train and table.TRAIN in given.wanted and (compared := columns - {table.VIEWS}):
        train = _infer(given, given.train, "training rows", compared, runner, cache)
    if card:
        _warn_of_scale(given, card, inferred)
    logits = _are_logits(inferred, reducers, settings.outputs, width, bool(card))
    if train:
        _are_logits(train, reducers, "logits", width, True)  # only to refuse what is not finite
    if logits and settings.outputs == "auto":
        console.say("The outputs are taken as logits, since they do not lie between 0 and 1.")

    evidence = Evidence(
        pool=_rows(inferred, settings.seed, collected),
        train=_rows(train, 0, train_labels) if train else None,
        runner=reducers,
        classes=classes.count,
        logits=logits,
        columns=columns,
        layers=card.neurons if card else (),
        head=head,
        options=Options(settings.approximate, int(settings.cam_memory * 2**20)),
    )
    return Gathered(inferred, evidence, classes, card, truth, collected, train_labels, settings.seed)
