"""What `distgini.prioritize` adds to a model's own `predict_proba` on a million rows of 100 columns.

The peer is the user's own call on the whole table: `predict_proba(frame)`, after `pandas.read_parquet` or
`pandas.read_csv` with its fastest engine for a file. Both run in this process, which has imported everything.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from lightgbm import LGBMClassifier
from pyarrow import csv
from sklearn.linear_model import LogisticRegression
from subjects import conclude

import distgini

READERS = {
    "frame": lambda frame: frame,
    "parquet": pd.read_parquet,
    "csv": lambda path: pd.read_csv(path, engine="pyarrow"),
}
MODELS = {"lightgbm": lambda: LGBMClassifier(verbose=-1), "linear": LogisticRegression}


def table(n_rows):
    """Return 90 columns of numbers with four decimals, and 10 of whole numbers."""
    rng = np.random.default_rng(0)
    numbers = {f"number {index}": rng.normal(size=n_rows).round(4) for index in range(90)}
    return pd.DataFrame(numbers | {f"count {index}": rng.integers(0, 9, n_rows) for index in range(10)})


def saved(frame, form, folder):
    path = str(Path(folder, f"pool-{len(frame)}.{form}"))
    if form == "parquet":
        frame.to_parquet(path)
    elif form == "csv":
        csv.write_csv(pa.Table.from_pandas(frame), path, csv.WriteOptions(quoting_header="none"))
    return frame if form == "frame" else path


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - start


def measure(name, model, form, pool, folder):
    frame, reading = timed(READERS[form], pool)
    expected, predicting = timed(model.predict_proba, frame)
    del frame
    with tempfile.TemporaryDirectory(dir=folder) as out:
        run, ours = timed(distgini.prioritize, model, pool, out=out, quiet=True)
        np.testing.assert_allclose(run.ranking.sort_values("row").confidence, expected.max(axis=1), atol=1e-6)
    allowed = 1.5 * (reading + predicting) + 3
    print(f"{name}, {form}: reading {reading:.2f} s, predict_proba {predicting:.2f} s, distgini {ours:.2f} s")
    if form != "frame":
        print(f"  without allowing for the reading, the ratio would be {ours / (1.5 * predicting + 3):.2f}")
    wording = f"{name}, {form}: time over 1.5 times the own call plus 3 s, at most 1"
    return wording, ours / allowed, ours <= allowed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--forms", nargs="+", choices=READERS, default=list(READERS))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    options = parser.parse_args()

    frame = table(options.rows)
    train = frame[:10_000]
    classes = train.iloc[:, :20].sum(axis=1) > 0
    models = {name: MODELS[name]().fit(train, classes) for name in options.models}
    targets = []
    with tempfile.TemporaryDirectory() as folder:
        for form in options.forms:
            pool = saved(frame, form, folder)
            for name, model in models.items():
                distgini.prioritize(model, saved(train[:100], form, folder), quiet=True)  # for its imports
                targets.append(measure(name, model, form, pool, folder))
    conclude(*targets)


if __name__ == "__main__":
    main()
