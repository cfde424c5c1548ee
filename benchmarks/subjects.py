"""The data and models that the benchmarks share, and how they run and time a command."""

import compileall
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil
from PIL import Image

from distgini.core import console
from distgini.data.dataset import Dataset
from distgini.labels.truth import labels_in_dataset
from distgini.models import backends
from distgini.models.predictor import Predictor
from distgini.options.ranking import ModelOptions
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel
from distgini.workflows.steps.model_rows import model_spec

DATA = Path(os.environ.get("DISTGINI_DATA", "data"))
FASHION = Path(os.environ.get("DISTGINI_FASHION", "/usr/share/datasets/fashion-mnist"))
WORK = Path(os.environ.get("DISTGINI_WORK", Path(__file__).parent / "work"))
WORK.mkdir(parents=True, exist_ok=True)


os.environ.setdefault("HF_HOME", str(Path.home() / ".cache/huggingface"))  # before the cache moves
os.environ["XDG_CACHE_HOME"] = str(WORK / "cache")
compileall.compile_dir(Path(__file__).parent.parent / "distgini", quiet=1)  # as pip has done for the peers


def empty_cache():
    """Forget the converted models."""
    shutil.rmtree(WORK / "cache/distgini/converted", ignore_errors=True)


@dataclass(frozen=True)
class Subject:
    model: Path
    train: Path
    test: Path
    preprocessing: dict = field(default_factory=dict)

    def predictor(self):
        options = ModelOptions.from_values({"model": self.model} | self.preprocessing)
        return Predictor(backends.load(model_spec(options, options.model_file(), [])))


def _idx(model, folder):
    return Subject(model, folder / "train-images-idx3-ubyte.gz", folder / "t10k-images-idx3-ubyte.gz")


SVHN = Subject(DATA / "models/svhn_lenet5.hdf5", DATA / "svhn/train_32x32.mat", DATA / "svhn/test_32x32.mat")
MNIST = _idx(DATA / "models/mnist_lenet1.hdf5", DATA / "mnist")
CIFAR = Subject(
    DATA / "models/cifar10_resnet20.h5",
    DATA / "cifar10/train.npz",
    DATA / "cifar10/test.npz",
    {"scale": 255, "mean": (125.307, 122.95, 113.865), "std": (62.9932, 62.0887, 66.7048)},
)
OTHERS = {
    "fashion-mlp": _idx(DATA / "models/fashion_mlp_logits.h5", FASHION),
    "fashion-cnn": _idx(DATA / "models/fashion_cnn_savedmodel", FASHION),
    "mnist-lenet5": _idx(DATA / "models/mnist_lenet5_sequential.h5", DATA / "mnist"),
}


def fashion():
    """A LeNet-5, trained on first use."""
    if not (model := WORK / "fashion-lenet5.keras").exists():
        options = [
            "--dataset",
            "fashion-mnist",
            "--architecture",
            "lenet5",
            "--data",
            FASHION,
            "--out",
            model,
        ]
        subprocess.run(distgini("train", *options), check=True)
    return _idx(model, FASHION)


def rows_of(path):
    pool = Dataset([str(path)])
    return pool.sources[0].data.read(0, len(pool)), labels_in_dataset(pool, SingleLabel(Classes(10)))


def shifted_svhn(number):
    """One of 169 distinct shifts of the 10,000 test images, as a file."""
    if not (path := WORK / f"svhn/{number:03d}.npy").exists():
        path.parent.mkdir(exist_ok=True)
        shifts = sorted(((a, b) for a in range(-6, 7) for b in range(-6, 7)), key=lambda s: np.hypot(*s))
        np.save(
            partial := path.with_name(".partial.npy"), np.roll(rows_of(SVHN.test)[0], shifts[number], (1, 2))
        )
        partial.rename(path)
    return path


def svhn_folder(files):
    (folder := WORK / f"svhn-{files}").mkdir(exist_ok=True)
    for path in map(shifted_svhn, range(files)):
        if not (folder / path.name).exists():
            (folder / path.name).symlink_to(path)
    return folder


def jpeg_folder(count, side):
    """SVHN's images, enlarged."""
    if not (folder := WORK / f"jpeg-{count}-{side}").exists():
        (partial := folder.with_suffix(".partial")).mkdir(exist_ok=True)
        for number, pixels in enumerate(np.concatenate([np.load(shifted_svhn(n)) for n in (0, 1)])[:count]):
            Image.fromarray(pixels).resize((side, side)).save(partial / f"{number:05d}.jpg", quality=90)
        partial.rename(folder)
    return folder


def saved_rows(count):
    if not (path := WORK / f"probabilities-{count}.npy").exists():
        np.save(path, np.random.default_rng(0).dirichlet([0.1] * 10, count).astype(np.float32))
    return path


def distgini(*arguments):
    return [sys.executable, "-m", "distgini", *map(str, arguments)]


def summary(run):
    return json.loads((run / "summary.json").read_text())


@dataclass
class Cost:
    seconds: float = 0
    largest: int = 0  # the peak resident bytes of any one process
    private: int = 0  # the peak of all processes' anonymous memory together
    driver: int = 0  # the same for the first process alone


def _memory(process):
    """A process's anonymous memory now, and its resident memory at its peak."""
    try:
        lines = dict(
            line.split(":", 1) for line in Path(f"/proc/{process.pid}/status").read_text().splitlines()
        )
        return tuple(int(lines[name].split()[0]) * 1024 for name in ("RssAnon", "VmHWM"))
    except (OSError, KeyError):
        return 0, 0


def measure(command):
    """Run a command to its end, watching it and all that it starts."""
    cost, start_time = Cost(), time.perf_counter()
    with (WORK / "last.log").open("w") as log:
        process = psutil.Popen(command, stdout=log, stderr=log)
        while process.poll() is None:
            private, peaks = zip(*map(_memory, [process, *process.children(recursive=True)]), strict=True)
            cost.largest, cost.private = max(cost.largest, *peaks), max(cost.private, sum(private))
            cost.driver = max(cost.driver, private[0])
            time.sleep(0.1)
    cost.seconds = time.perf_counter() - start_time
    if process.returncode:
        sys.exit(f"{command} failed:\n{(WORK / 'last.log').read_text()}")
    return cost


def show(header, rows, text_columns=1):
    print(
        f"\n{console.table(header, [[str(cell) for cell in row] for row in rows], text_columns)}", flush=True
    )


def conclude(*targets):
    """Each target is its wording, the figure measured, and whether it was met."""
    print()
    for wording, figure, met in targets:
        print(f"{'met   ' if met else 'MISSED'} {wording}: {figure:.4g}")
    sys.exit(0 if all(met for *_, met in targets) else 1)
