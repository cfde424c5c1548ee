"""The retraining sweep: split the pool into T and V, rank T, train on each prefix, and measure on V."""

from contextlib import closing
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini import console
from distgini.engine.runner import RayRunner
from distgini.errors import InputError
from distgini.inputs import labels
from distgini.inputs.pool import Pool
from distgini.methods import table
from distgini.methods.evidence import UNKNOWN
from distgini.methods.ties import scramble, tie_keys
from distgini.review import sweep_report
from distgini.settings import Retrain
from distgini.store.folder import SUMMARY, Folder, provenance
from distgini.store.location import Location
from distgini.study.examples import Examples
from distgini.study.retraining import UNTRAINED, Point, Sweep, merit
from distgini.workflows.gathering import Gathered, gather
from distgini.workflows.given import GivenToRank
from distgini.workflows.ranking import Ranker

_MOST_TRAINING_ROWS_TESTED = 10_000


def _groups(pool: Pool, by_source: bool, seed: int) -> np.ndarray:
    """A hash for each row, equal for rows that must stay on one side."""
    keys = []
    for start, ids in pool.id_blocks():
        if by_source:
            sources = pool.text("source", np.arange(start, start + len(ids)))
            ids = pc.if_else(pc.equal(sources, ""), ids, sources)
        keys.append(tie_keys(ids, seed))
    return scramble(scramble(np.concatenate(keys)))  # unrelated to the tie order and to adaptive's sample


def _halves(groups: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct = np.unique(groups[usable])
    if len(distinct) < 2:
        raise InputError("The pool cannot be split into T and V: it has fewer than two labelled source rows.")
    first = groups < distinct[len(distinct) // 2]
    return usable & first, usable & ~first


def _order(gathered: Gathered, method: table.Method) -> np.ndarray:
    batches: list[pa.Array] = []
    with closing(Ranker(gathered)) as ranker:
        ranker.rank(method, lambda batch: batches.append(batch["row"]))
    return pa.concat_arrays(batches).to_numpy()


def _prefixes(
    given: GivenToRank, gathered: Gathered, t: np.ndarray, settings: Retrain
) -> dict[Point, np.ndarray]:
    """The rows that each trial adds."""
    added, of_t = {}, gathered.only(t)
    with console.progress("Ranking T", len(given.methods), "methods") as advance:
        for method in given.methods:
            order = _order(of_t, method)
            for seed in range(settings.seed, settings.seed + settings.seeds):
                if method.name == "random":
                    order = _order(replace(gathered, seed=seed).only(t), method)
                for prefix in sorted(settings.prefix):
                    added[Point(method.name, prefix, seed)] = order[
                        : max(1, round(len(order) * prefix / 100))
                    ]
            advance(1)
    return added


def _own_clean(clean: Pool, gathered: Gathered, taught: np.ndarray, settings: Retrain) -> Examples:
    """The rows of --clean, without the sources of T, whose groups are `taught`."""
    if (own := labels.own(clean, gathered.classes)) is None:
        raise InputError(
            f"--clean {settings.clean[0]} holds no labels, so no accuracy can be measured on it."
        )
    groups = _groups(clean, True, settings.seed)
    unseen = ~np.isin(groups, taught)
    if not (unseen.all() or settings.labels):
        # Only rows that the model had right are sources, so dropping just those would bias the rest.
        unseen = groups > taught.max()
    return Examples.of(clean, own, np.flatnonzero(unseen) if unseen.any() else None)


def _default_clean(given: GivenToRank, gathered: Gathered, v: np.ndarray) -> tuple[str, Examples]:
    """Rows on which forgetting shows, and what they are."""
    pool, rows = given.pool, np.flatnonzero(v)
    original = rows[pc.equal(pool.text("attack", rows), "").to_numpy(zero_copy_only=False)]
    if gathered.truth is not None and 0 < len(original) < len(rows):
        return "the part of V that is not adversarial", Examples.of(pool, gathered.truth, original)
    assert given.train and gathered.train_labels is not None
    rows = np.arange(0, len(given.train), -(-len(given.train) // _MOST_TRAINING_ROWS_TESTED))
    return "the training rows", Examples.of(given.train, gathered.train_labels, rows)


def _plan(
    given: GivenToRank, gathered: Gathered, clean: Pool | None, settings: Retrain, cache: Location
) -> tuple[Sweep, dict[str, Any]]:
    pool, collected = given.pool, gathered.labels
    if given.train is None or gathered.train_labels is None:
        raise InputError(f"--train {settings.train[0]} holds no labels. Pass them as --train-labels.")
    readable = np.zeros(len(pool), bool)
    for part in gathered.inferred.parts:
        readable[part.rows] = True
    truth = np.full(len(pool), UNKNOWN) if gathered.truth is None else gathered.truth
    groups, usable = _groups(pool, settings.split == "source", settings.seed), readable & (truth != UNKNOWN)
    if settings.labels:
        if collected is None or not (t := readable & (collected != UNKNOWN)).any():
            raise InputError(f"--labels {settings.labels[0]} labels no row yet, so there is nothing to add.")
        v, known = usable & ~np.isin(groups, groups[t]), collected
        seeds = range(settings.seed, settings.seed + settings.seeds)
        added = {Point("labels", 100.0, seed): np.flatnonzero(t) for seed in seeds}
    elif usable.any():
        (t, v), known = _halves(groups, usable), truth
        added = _prefixes(given, gathered, t, settings)
    else:
        raise InputError("The pool has no labels to train on. Pass all as --truth, or some as --labels.")
    added = {Point(UNTRAINED, 0.0, settings.seed): np.empty(0, int)} | added
    clean_name, clean_rows = (
        ("--clean", _own_clean(clean, gathered, groups[t], settings))
        if clean
        else _default_clean(given, gathered, v)
    )
    sweep = Sweep(
        spec=given.spec,
        gives_logits=gathered.evidence.logits,
        recipe={
            "epochs": settings.epochs,
            "batch_size": settings.train_batch_size,
            "learning_rate": settings.learning_rate,
        },
        train=Examples.of(given.train, gathered.train_labels),
        validation=Examples.of(pool, truth, np.flatnonzero(v)),
        clean=clean_rows,
        added={point: Examples.of(pool, known, rows) for point, rows in added.items()},
        cache=cache,
    )
    sizes = {"rows_t": int(t.sum()), "rows_v": int(v.sum()), "rows_clean": len(clean_rows)}
    return sweep, sizes | {"clean": clean_name}


def _complete(sweep: Sweep, runner: RayRunner) -> tuple[dict[Point, dict[str, Any]], Point, int]:
    """Run the trials that have no result. Returns all results, the best trial, and how many ran."""
    if missing := [point for point in sweep.added if not sweep.record(point).is_whole()]:
        runner.sweep(sweep, [asdict(point) for point in missing])
    results = {point: sweep.record(point).facts() for point in sweep.added}
    best = max((point for point in results if point.method != UNTRAINED), key=lambda p: merit(results[p]))
    if not sweep.model(best).is_whole():  # it was not the best of the sweep in which it ran
        runner.sweep(sweep, [asdict(best) | {"keep": True}])
        results[best] = sweep.record(best).facts()
    return results, best, len(missing)


def run(settings: Retrain) -> dict[str, Any]:
    with console.collected_warnings() as warnings:
        given = GivenToRank(settings, [] if settings.labels else table.parse_all(settings.method), True)
        clean = given.also(settings.clean) if settings.clean else None
        folder = Folder(Location.parse(settings.out), "retrain")
        if given.spec.file.location.parent == folder.location:
            raise InputError(
                f"{folder.location} holds the model, which the best one could replace. Choose another --out."
            )
        planned = [SUMMARY, *sweep_report.NAMES, "best.keras", "best.h5"]
        with given.running(folder, planned) as runner, folder.staging() as stage:
            gathered = gather(given, runner, folder.cache)
            sweep, sizes = _plan(given, gathered, clean, settings, folder.cache.location)
            results, best, ran = _complete(sweep, runner)
            name = f"best{sweep.model(best).facts()['suffix']}"
            (stage / name).write_bytes(sweep.model(best).load()["content"].tobytes())
            before, *trials = (asdict(point) | result for point, result in results.items())
            summary = provenance(settings.model_dump(mode="json"), runner.devices) | sizes
            summary |= {
                "before": {key: before[key] for key in ("accuracy", "clean_accuracy")},
                "trials": trials,
                "trials_reused": len(results) - ran,
                "best": asdict(best) | results[best] | {"model": name},
                "warnings": warnings,
            }
            sweep_report.write(stage, summary)
            given.check_unchanged()
            summary = folder.publish(stage, summary)
            kept = [sweep.model(best), *map(sweep.record, results)]
            folder.cache.keep_only(folder.cache.used | {file.name for file in kept})
    console.say(sweep_report.closing(summary, folder.location))
    return summary
