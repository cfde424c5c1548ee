"""What `adaptive` gains from metadata, and what 20 columns cost on a million rows.

The trees' constants were chosen on the three tuning pools. The others are reported.
"""

import shutil
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
from ranking import Pool
from subjects import DATA, SVHN, WORK, conclude, distgini, empty_cache, measure, show, svhn_folder

from distgini.data.metadata.columns import normalized
from distgini.data.metadata.table import Metadata

TUNING = ("california_housing_reference", "census_employment_reference", "census_employment")
REPORTED = ("california_housing", "mmlu_llama", "cifar10_vgg19_bn", "20news_cleanlab", "pathmnist_resnet50")
SEEDS = 5
random = np.random.default_rng(0)


def random_columns(n_rows, n_columns):
    kinds = (
        lambda: np.array([f"camera-{number}" for number in range(12)])[random.integers(0, 12, n_rows)],
        lambda: random.normal(size=n_rows).round(4),
        lambda: random.integers(0, 1000, n_rows),
    )
    return {f"column_{index}": kinds[index % 3]() for index in range(n_columns)}


def qualities(name):
    """Return DeepGini's APFD, and adaptive's after 100 and 500 labels without and with the metadata.

    A pool that has no metadata gets random columns, which can only do harm.
    """
    with np.load(DATA / "outputs" / f"{name}.npz") as file:
        rows = np.sort(np.random.default_rng(0).permutation(len(file["y"]))[:10_000])
        outputs = {"outputs": file["p"][rows].astype(float), "truth": file["y"][rows]}
        columns = {key: file[key][rows] for key in file if key.startswith("meta_")} or random_columns(
            len(rows), 9
        )
    features = Metadata({key: normalized(pa.array(values)) for key, values in columns.items()}).features()
    pools = [Pool(outputs, seed=seed) for seed in range(SEEDS)]
    figures = [pools[0].quality("deepgini")]
    for metadata in (None, features):
        for pool in pools:
            pool.inputs.read_metadata = lambda metadata=metadata: metadata
        by_round = np.mean([pool.qualities("adaptive", 5) for pool in pools], axis=0)
        figures += [by_round[1], by_round[5]]
    return figures


def learning():
    figures = {name: qualities(name) for name in (*TUNING, *REPORTED)}
    header = ("pool", "deepgini", "100 labels", "500", "with metadata, 100", "500")
    show(header, [(name, *(f"{value:.4f}" for value in row)) for name, row in figures.items()])
    california = figures["california_housing"][4]
    worst = min(min(row[3:]) - row[0] for row in figures.values())
    return [
        ("California after 500 labels, at least .86", california, california >= 0.86),
        ("the worst pool beside DeepGini, at least −.01", worst, worst >= -0.01),
    ]


def cost():
    ids = [f"{file:03d}.npy#{row}" for file in range(100) for row in range(10_000)]
    table = pd.DataFrame({"id": ids} | random_columns(len(ids), 20)).sample(frac=1, random_state=0)
    table.to_parquet(WORK / "metadata.parquet", index=False)
    table.to_csv(WORK / "metadata.csv", index=False)
    seconds = {}
    for name in ("", "metadata.parquet", "metadata.csv"):
        shutil.rmtree(out := WORK / "with-metadata", ignore_errors=True)
        empty_cache()
        command = distgini("prioritize", "--model", SVHN.model, "--inputs", svhn_folder(100), "--out", out)
        seconds[name] = measure(command + (["--metadata", str(WORK / name)] if name else [])).seconds
    show(("a million rows", "seconds"), [(name or "none", f"{value:.1f}") for name, value in seconds.items()])
    ratios = {name: value / seconds[""] for name, value in seconds.items() if name}
    return [(f"the time with {name}, at most 1.2", ratio, ratio <= 1.2) for name, ratio in ratios.items()]


conclude(
    *(
        target
        for part in (learning, cost)
        if part.__name__ in (sys.argv[1:] or [part.__name__])
        for target in part()
    )
)
