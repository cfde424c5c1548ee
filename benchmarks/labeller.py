"""A scripted labeller at `distgini label`.

python benchmarks/labeller.py mistakes  # those found, beside rounds of adaptive; the wait for an image
python benchmarks/labeller.py waits  # a million texts: the wait for a row, and the review of 100,000 labels
"""

import contextlib
import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import requests
from subjects import SVHN, WORK, conclude, rows_of, svhn_folder

import distgini
from distgini.execution import cluster

SECONDS_A_ROW = 0.03  # far quicker than a person
N_ROWS, N_LABELS, N_CLASSES = 1_000_000, 100_000, 10
MOST_MILLISECONDS = 20  # for the median row
QUERIES = {
    "all": {},
    "mistakes": {"show": "mistakes"},
    "a class": {"label": 3},
    "a slice": {"column": "shop", "value": "shop 7"},
    "second look": {"show": "second_look"},
    "search": {"search": "word123"},
}


@contextlib.contextmanager
def serving(run, *options):
    command = [sys.executable, "-m", "distgini", "label", "--run", run, "--no-browser", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        root, token = server.stdout.readline().strip().split("/?token=")
        session = requests.Session()

        def call(name, **body):
            answer = session.post(f"{root}/api/{name}", json={"tab": "a"} | body, headers={"X-Token": token})
            answer.raise_for_status()
            return answer.json()

        try:
            yield call
        finally:
            server.terminate()


def timed(function, *arguments, **keywords):
    """Return a call's result and its milliseconds."""
    start_time = time.perf_counter()
    result = function(*arguments, **keywords)
    return result, 1000 * (time.perf_counter() - start_time)


def label_rows(call, truth, count):
    """Hold four rows ahead, as the page does. Return the mistakes found, and each fetch's milliseconds."""
    waits = []
    ahead = call("next", count=3)["rows"]
    for _ in range(count):
        answer, wait = timed(call, "next")
        waits.append(wait)
        row, *ahead = ahead + answer["rows"]
        time.sleep(SECONDS_A_ROW)
        status = call("labels", labels=[{"row": row, "label": int(truth[row % len(truth)])}])["status"]
    return status["mistakes"], np.array(waits)


def label_afresh(run, truth, count, *options):
    shutil.rmtree(run / "labels", ignore_errors=True)
    with serving(run, *options) as call:
        return label_rows(call, truth, count)


def targets_for_waits(name, waits):
    median, slowest = np.median(waits), np.quantile(waits, 0.99)
    print(f"Milliseconds to fetch {name}: median {median:.1f}, 99% {slowest:.1f}, longest {waits.max():.1f}")
    return [
        (f"the median fetch of {name}, in ms, under {MOST_MILLISECONDS}", median, median < MOST_MILLISECONDS),
        (f"99% of the fetches of {name}, in ms, at most 100", slowest, slowest <= 100),
    ]


def in_rounds(given, truth):
    taken = []
    for _ in range(5):
        queue = pd.read_parquet(given["out"] / "queue.parquet")
        taken.append(queue.assign(label=truth[queue.row]))
        pd.concat(taken)[["id", "label"]].to_csv(WORK / "labeller.csv", index=False)
        found = distgini.prioritize(**given, labels=WORK / "labeller.csv")["mistakes_labelled"]
    return found


def measure_mistakes():
    truth, pairs = rows_of(SVHN.test)[1], []
    with cluster.shared(None, None):
        for seed in range(3):
            given = {
                "model": SVHN.model,
                "inputs": SVHN.test,
                "train": SVHN.train,
                "method": "adaptive",
                "seed": seed,
                "out": WORK / "labeller",
            }
            distgini.prioritize(**given)
            pairs.append((label_afresh(given["out"], truth, 500)[0], in_rounds(given, truth)))
        distgini.prioritize(model=SVHN.model, inputs=svhn_folder(100), out=WORK / "labeller-million")
    print("Mistakes in 500 labels, at the server and in rounds:", pairs)
    ours, theirs = np.mean(pairs, axis=0)
    return [
        ("mistakes beyond those of five rounds, at least 0", ours - theirs, ours >= theirs),
        *targets_for_waits("an image of a million", label_afresh(WORK / "labeller-million", truth, 300)[1]),
    ]


def write_million_texts(folder):
    """Write the texts, and the outputs of a classifier. Return the texts' table, and their true classes."""
    random = np.random.default_rng(0)
    truth = random.integers(0, N_CLASSES, N_ROWS)
    logits = 2.5 * (2.5 * np.eye(N_CLASSES)[truth] + random.normal(size=(N_ROWS, N_CLASSES)))
    ids = "row-" + pd.RangeIndex(N_ROWS).astype(str)
    phrases = np.array([" ".join(f"word{word}" for word in random.integers(0, 9999, 8)) for _ in range(9999)])
    first, second = (pd.Series(random.choice(phrases.astype(object), N_ROWS)) for _ in range(2))
    rows = pd.DataFrame({"id": ids, "text": first + " " + second})
    rows.to_parquet(folder / "texts.parquet", row_group_size=100_000)
    rows["shop"] = "shop " + pd.Series(random.integers(0, 20, N_ROWS)).astype(str)
    rows[["id", "shop"]].to_parquet(folder / "metadata.parquet")
    np.savez(folder / "outputs.npz", logits=logits.astype(np.float32), id=ids.to_numpy(str))
    return rows, truth


def search_in_pandas(labelled, word):
    """The peer: the labelled rows are already in memory, as a data frame of Arrow's strings."""
    found = [labelled[column].str.contains(word, case=False, regex=False) for column in labelled]
    return labelled[np.any(found, axis=0)]


def measure_review(call, labelled):
    """Time the first page of each list, as the median of five.

    The first time is given apart, since the server then reads the labelled texts for its search.
    """
    firsts = {name: timed(call, "review", query=query, count=24)[1] for name, query in QUERIES.items()}
    medians = {}
    for name, query in QUERIES.items():
        answers, waits = zip(*(timed(call, "review", query=query, count=24) for _ in range(5)), strict=True)
        medians[name] = np.median(waits)
        print(f"Review, {name}: {firsts[name]:.0f} ms at first, then {medians[name]:.0f} ms")
    found, waits = zip(*(timed(search_in_pandas, labelled, "word123") for _ in range(5)), strict=True)
    assert len(found[0]) == answers[0]["total"], "both must find the same rows"
    ratio, slowest = medians["search"] / np.median(waits), max(medians.values())
    print(f"pandas searches the same columns in {np.median(waits):.0f} ms")
    return [
        ("the slowest list of the review, in ms, at most 500", slowest, slowest <= 500),
        ("a search with its 24 cards, as a multiple of pandas's, at most 3", ratio, ratio <= 3),
    ]


def measure_waits():
    folder = WORK / "labeller-texts"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    rows, truth = write_million_texts(folder)
    out, shown = folder / "run", ("--inputs", folder / "texts.parquet")
    run = distgini.prioritize(
        probabilities=folder / "outputs.npz", metadata=folder / "metadata.parquet", out=out
    )
    targets = targets_for_waits("a text of a million", label_afresh(out, truth, 300, *shown)[1])

    shutil.rmtree(out / "labels")
    labelled = rows.iloc[:: N_ROWS // N_LABELS]
    run.add_labels(labelled.id.tolist(), truth[labelled.index].tolist())
    with serving(out, *shown) as call:
        targets += measure_review(call, labelled.astype("string[pyarrow]"))
        return targets + targets_for_waits("a text after 100,000 labels", label_rows(call, truth, 300)[1])


if __name__ == "__main__":
    parts = {"mistakes": measure_mistakes, "waits": measure_waits}
    conclude(*(target for name in sys.argv[1:] or parts for target in parts[name]()))
