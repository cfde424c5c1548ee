"""The drift alarm: false alarms on healthy nights, and its power on corrupted ones and on a real stream.

With --tuning it reports on the models with which the constants were chosen, and else on data that had no
part in that.
"""

import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import published
import pyarrow as pa
from columns import SUBJECTS
from ranking import as_probabilities
from scipy.ndimage import gaussian_filter
from subjects import DATA, WORK, conclude, distgini, rows_of, show

from distgini import open_run
from distgini.algorithms.instability import instability
from distgini.algorithms.projection import narrowed
from distgini.data.metadata.columns import normalized
from distgini.data.metadata.table import Metadata
from distgini.findings.drift_sample import DriftSample
from distgini.findings.drift_signals import compare

IS_TUNING = "--tuning" in sys.argv
MODELS = ("fashion-lenet5", "mnist-lenet1", "fashion-cnn", "mnist-lenet5") if IS_TUNING else ("svhn-lenet5",)
NIGHTS = 100
ATTACKED = "a quarter attacked"
random = np.random.default_rng(0)


def sample_of(p, features=None, instabilities=None):
    """Give the rows three columns of random metadata, so that slices get their chance of a false alarm."""
    columns = {name: normalized(pa.array(random.integers(0, 8, len(p)).astype(str))) for name in "abc"}
    classes = p.argmax(axis=1).astype(str).astype(object)
    return DriftSample(np.arange(len(p)), p.max(axis=1), classes, features, Metadata(columns), instabilities)


def alarm_rate(healthy, night, n_new, n_reference):
    """A night and its reference never share a row, not even as a corrupted copy."""
    alarms = 0
    for _ in range(NIGHTS):
        order = random.permutation(len(healthy))
        alarms += compare(healthy.take(order[n_new:][:n_reference]), night.take(order[:n_new])).alarm
    return alarms / NIGHTS


def healthy_rates(rows):
    sizes = [size for size in (200, 1000, 4000, 25_000) if 2 * size <= len(rows)]
    return [alarm_rate(rows, rows, size, reference) for size in sizes for reference in (size, 30_000)]


def with_column(rows, name, values):
    return replace(rows, metadata=Metadata({name: normalized(pa.array(values))}))


def new_value_rates(rows):
    """Return how often 1,000 rows alarm against up to 4,000 others, for each way of getting a new value."""
    cameras = np.array(list("abc"))
    alarms = {}
    for _ in range(NIGHTS):
        order = random.permutation(len(rows))
        earlier, night = rows.take(order[1000:5000]), rows.take(order[:1000])
        low = np.quantile(earlier.confidence, 0.1)
        # The 50 rows of the new camera are as usual, or all among the tenth that the model is least sure of.
        unsure = random.choice(np.flatnonzero(rows.confidence <= low), 50)
        broken = rows.take(np.r_[unsure, order[50:1000]])
        with_new_camera = np.where(np.arange(1000) < 50, "d", np.resize(cameras, 1000))
        by_camera = with_column(earlier, "camera", np.resize(cameras, len(earlier)))
        # Every night has new files, and its unsure rows always come in one of their own.
        old_files = np.char.add(np.where(earlier.confidence <= low, "dark", "light"), "-mon")
        new_files = np.char.add(np.where(night.confidence <= low, "dark", "light"), "-tue")
        by_file = with_column(earlier, "file", old_files)
        by_day = with_column(earlier, "file", np.full(len(earlier), "mon"))
        pairs = {
            "healthy camera": (by_camera, with_column(night, "camera", with_new_camera)),
            "usual odd file": (by_file, with_column(night, "file", new_files)),
            "rows regrouped": (by_day, with_column(night, "file", new_files)),
            "broken camera": (by_camera, with_column(broken, "camera", with_new_camera)),
        }
        for name, pair in pairs.items():
            alarms[name] = alarms.get(name, 0) + compare(*pair).alarm
    return {name: count / NIGHTS for name, count in alarms.items()}


def rare_class_rates(rows):
    """Thin a class to 2%, and return how often 2,000 rows alarm against 4,000 if it has each other share."""
    rare = rows.group_names == rows.group_names[0]
    rare_rows, other_rows = np.flatnonzero(rare), np.flatnonzero(~rare)

    def night(n_rows, share):
        n_rare = random.binomial(n_rows, share)
        chosen = np.r_[random.choice(rare_rows, n_rare), random.choice(other_rows, n_rows - n_rare)]
        return replace(rows.take(chosen), metadata=Metadata())

    return {
        name: np.mean([compare(night(4000, 0.02), night(2000, share)).alarm for _ in range(NIGHTS)])
        for name, share in (("class stays", 0.02), ("class vanishes", 0), ("class × 3", 0.06))
    }


def corrupted(predict, images, truth, corrupt):
    """Find by bisection the strength at which the accuracy falls ten points, and return those outputs."""
    target = np.mean(predict(images, ())["outputs"].argmax(axis=1) == truth) - 0.10
    low, high = 0.0, 1.0
    for _ in range(9):
        outputs = predict(corrupt(images, strength := (low + high) / 2), ())
        is_too_mild = np.mean(outputs["outputs"].argmax(axis=1) == truth) > target
        low, high = (strength, high) if is_too_mild else (low, strength)
    return predict(corrupt(images, strength))


def blur(images, strength):
    return gaussian_filter(images, (0, 4 * strength, 4 * strength, 0))


def noise(images, strength):
    return (
        (images + np.random.default_rng(0).normal(0, strength / 2, images.shape))
        .clip(0, 1)
        .astype(np.float32)
    )


def model_outputs(name):
    """Return the outputs, features and views of a model's clean, blurred, noisy and attacked test images."""
    if not (path := WORK / f"columns/{name}-drift-views.npz").exists():
        from pools import _attacked

        subject, predictor = SUBJECTS[name], SUBJECTS[name].predictor()
        images, truth = rows_of(subject.test)
        images = (images / np.float32(255)).reshape(len(images), *predictor.model.input_shape)

        def predict(rows, columns=("features", "views")):
            return predictor.predict(rows, frozenset(columns))

        attacked = images.copy()
        attacked[::4] = _attacked(subject, images[::4], truth[::4], 0.03 if images.shape[-1] == 3 else 0.1)
        kinds = {"clean": predict(images), ATTACKED: predict(attacked)}
        kinds |= {corrupt.__name__: corrupted(predict, images, truth, corrupt) for corrupt in (blur, noise)}
        path.parent.mkdir(exist_ok=True)
        np.savez(
            path, truth=truth, **{f"{kind} {key}": kinds[kind][key] for kind in kinds for key in kinds[kind]}
        )
    return dict(np.load(path))


def census_alarms():
    """Run the real command on each eighth, against the period before. Return the eighths that alarm."""
    shutil.rmtree(folder := WORK / "census", ignore_errors=True)
    (folder / "pool").mkdir(parents=True)
    stream, alarms, rows = dict(np.load(DATA / "outputs/census_employment.npz")), [], []
    columns = [name for name in stream if name == "p" or name.startswith("meta_")]
    for number, eighth in enumerate(np.array_split(np.arange(len(stream["p"])), 8), 1):
        np.savez(folder / f"pool/{number}.npz", **{name: stream[name][eighth] for name in columns})
        reference = f"{DATA}/outputs/census_employment_reference.npz::p"
        night = distgini("nightly", "--probabilities", folder / "pool", "--reference", reference)
        subprocess.run([*night, "--out", folder / "nights"], check=True, capture_output=True)
        drift = open_run(folder / "nights")["changes"]["drift"]
        alarms += [number] * drift["alarm"]
        rows.append(
            (number, *(f"{s['distance']:.3f} of {s['limit']:.3f}" for s in drift["signals"].values()))
        )
    show(("eighth", "confidence", "classes"), rows)
    return alarms


def model_samples(arrays, stored):
    """Return each kind of a model's rows, with as much of their features and views as a method stores."""
    samples = {}
    for kind in ("clean", "blur", "noise", ATTACKED):
        outputs, features, views = (arrays[f"{kind} {name}"] for name in ("outputs", "features", "views"))
        samples[kind] = sample_of(
            as_probabilities(outputs),
            narrowed(features) if "features" in stored else None,
            instability(outputs, views, are_logits=bool(outputs.min() < 0)) if "views" in stored else None,
        )
    return samples


def main():
    false_alarms, power, pools = {}, {}, {}
    for name in () if IS_TUNING else published.NAMES:
        with np.load(DATA / "outputs" / f"{name}.npz") as file:
            pools[name] = sample_of(as_probabilities(file["p"].astype(float)))
        false_alarms[name] = healthy_rates(pools[name])
    for name in MODELS:
        arrays = model_outputs(name)
        for stored in ("", ", with features", ", with features and views"):
            samples = model_samples(arrays, stored)
            title, clean = name + stored, samples.pop("clean")
            pools.setdefault(name, clean)
            false_alarms[title] = healthy_rates(clean)
            for kind, night in samples.items():
                power[title, kind] = [alarm_rate(clean, night, 1000, size) for size in (1000, 4000)]
    changes = {name: new_value_rates(rows) | rare_class_rates(rows) for name, rows in pools.items()}
    show(("alarms", *changes[MODELS[0]]), [(name, *rates.values()) for name, rates in changes.items()])
    show(
        ("healthy nights", "nights", "alarms"),
        [(n, len(r) * NIGHTS, round(sum(r) * NIGHTS)) for n, r in false_alarms.items()],
    )
    show(
        ("1,000 rows", "", "reference of 1,000", "of 4,000"),
        [(*key, *rates) for key, rates in power.items()],
        2,
    )
    worst = max(np.mean(rates) for rates in false_alarms.values())
    least = min(rates[1] for (_, kind), rates in power.items() if kind in ("blur", "noise"))
    attacked = min(power[f"{name}, with features and views", ATTACKED][1] for name in MODELS)
    harmless = ("healthy camera", "usual odd file", "rows regrouped", "class stays")
    worst_harmless = max(np.mean([rates[name] for name in harmless]) for rates in changes.values())
    targets = [
        ("false alarms in the worst pool, at most .01", worst, worst <= 0.01),
        ("alarms on blur or noise that costs ten points, at least .95", least, least >= 0.95),
        ("alarms on a quarter of attacked rows, with views, at least .95", attacked, attacked >= 0.95),
        ("false alarms on new values and rare classes, at most .01", worst_harmless, worst_harmless <= 0.01),
    ]
    if not IS_TUNING:
        alarms = census_alarms()
        targets.append((f"only the sixth eighth of the census alarms ({alarms})", len(alarms), alarms == [6]))
    conclude(*targets)


if __name__ == "__main__":
    main()
