"""The drift alarm: false alarms on healthy nights, and its power on corrupted ones and on a real stream.

With --tuning it reports on the models with which the constants were chosen, and else on data that had no
part in that.
"""

import shutil
import subprocess
import sys

import numpy as np
import published
import pyarrow as pa
from columns import SUBJECTS
from ranking import as_probabilities
from scipy.ndimage import gaussian_filter
from subjects import DATA, WORK, conclude, distgini, rows_of, show

from distgini import open_run
from distgini.algorithms.projection import narrowed
from distgini.data.metadata.columns import normalized
from distgini.data.metadata.table import Metadata
from distgini.findings.drift_sample import DriftSample
from distgini.findings.drift_signals import compare

IS_TUNING = "--tuning" in sys.argv
MODELS = ("fashion-lenet5", "mnist-lenet1", "fashion-cnn") if IS_TUNING else ("svhn-lenet5",)
NIGHTS = 100
random = np.random.default_rng(0)


def sample_of(p, features=None):
    """Give the rows three columns of random metadata, so that slices get their chance of a false alarm."""
    columns = {name: normalized(pa.array(random.integers(0, 8, len(p)).astype(str))) for name in "abc"}
    classes = p.argmax(axis=1).astype(str).astype(object)
    return DriftSample(np.arange(len(p)), p.max(axis=1), classes, features, Metadata(columns))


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


def corrupted(predict, images, truth, corrupt):
    """Find by bisection the strength at which the accuracy falls ten points, and return those outputs."""
    target = np.mean(predict(images)["outputs"].argmax(axis=1) == truth) - 0.10
    low, high = 0.0, 1.0
    for _ in range(9):
        outputs = predict(corrupt(images, strength := (low + high) / 2))
        is_too_mild = np.mean(outputs["outputs"].argmax(axis=1) == truth) > target
        low, high = (strength, high) if is_too_mild else (low, strength)
    return outputs


def blur(images, strength):
    return gaussian_filter(images, (0, 4 * strength, 4 * strength, 0))


def noise(images, strength):
    return (
        (images + np.random.default_rng(0).normal(0, strength / 2, images.shape))
        .clip(0, 1)
        .astype(np.float32)
    )


def model_outputs(name):
    """Return the outputs and features of a model's clean, blurred, noisy and attacked test images."""
    if not (path := WORK / f"columns/{name}-drift.npz").exists():
        from pools import _attacked

        subject, predictor = SUBJECTS[name], SUBJECTS[name].predictor()
        images, truth = rows_of(subject.test)
        images = (images / np.float32(255)).reshape(len(images), *predictor.model.input_shape)

        def predict(rows):
            return predictor.predict(rows, frozenset(["features"]))

        attacked = images.copy()
        attacked[::4] = _attacked(subject, images[::4], truth[::4], 0.03 if images.shape[-1] == 3 else 0.1)
        kinds = {"clean": predict(images), "a quarter attacked": predict(attacked)}
        kinds |= {corrupt.__name__: corrupted(predict, images, truth, corrupt) for corrupt in (blur, noise)}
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


def main():
    false_alarms, power = {}, {}
    for name in () if IS_TUNING else published.NAMES:
        with np.load(DATA / "outputs" / f"{name}.npz") as file:
            false_alarms[name] = healthy_rates(sample_of(as_probabilities(file["p"].astype(float))))
    for name in MODELS:
        arrays = model_outputs(name)
        for with_features in (False, True):
            samples = {
                kind: sample_of(
                    as_probabilities(arrays[f"{kind} outputs"]),
                    narrowed(arrays[f"{kind} features"]) if with_features else None,
                )
                for kind in ("clean", "blur", "noise", "a quarter attacked")
            }
            title, clean = name + ", with features" * with_features, samples.pop("clean")
            false_alarms[title] = healthy_rates(clean)
            for kind, night in samples.items():
                power[title, kind] = [alarm_rate(clean, night, 1000, size) for size in (1000, 4000)]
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
    targets = [
        ("false alarms in the worst pool, at most .01", worst, worst <= 0.01),
        ("alarms on blur or noise that costs ten points, at least .95", least, least >= 0.95),
    ]
    if not IS_TUNING:
        alarms = census_alarms()
        targets.append((f"only the sixth eighth of the census alarms ({alarms})", len(alarms), alarms == [6]))
    conclude(*targets)


if __name__ == "__main__":
    main()
