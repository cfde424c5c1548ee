"""How often a weak slice or a weak pair of columns is found, and how often one is reported by chance.

With --tuning it reports on the models with which the constants were chosen, and else on SVHN.
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
import published
import pyarrow as pa
from drift import IS_TUNING, MODELS, model_outputs
from ranking import as_probabilities
from subjects import DATA, conclude, show

from distgini.data.metadata.columns import normalized
from distgini.data.metadata.table import Metadata
from distgini.findings.slices import Slicer
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel

RUNS, LABELS = 400, 300
PUBLISHED_RUNS, PUBLISHED_ROWS = 50, 10_000
# How many rows are labelled, where None is all, and whether they are the head of DeepGini's queue.
LABELLINGS = {
    "300 random": (300, False),
    "1,000 random": (1000, False),
    "300 of the queue": (300, True),
    "all": (None, False),
}
random = np.random.default_rng(0)


def slices_after(p, truth, codes, labelled):
    """Return the slices of the columns in `codes`. The predicted classes compete too."""
    metadata = Metadata({name: normalized(pa.array(values)) for name, values in codes.items()})
    task = SingleLabel(Classes(p.shape[1]))
    predictions = task.predict(p, are_logits=False)
    rows = SimpleNamespace(
        task=task, predictions=predictions, metadata=metadata, outcomes=partial(task.compare, predictions)
    )
    labels = np.full(len(p), -1)
    labels[labelled] = truth[labelled]
    slices = Slicer(rows).worst_first(labels)
    # Fashion-MNIST's shirts really are weak, so in tuning the classes do not count as false findings.
    return [entry for entry in slices if not (IS_TUNING and entry["column"] == "predicted")]


def labelling_order(p, by_queue):
    return np.argsort(np.square(p).sum(axis=1)) if by_queue else random.permutation(len(p))


def with_more_errors(p, truth, is_planted, times):
    """Return a truth by which the planted rows are wrong so many times as often, at any confidence."""
    predicted = p.argmax(axis=1)
    error_rate = np.mean(predicted != truth)
    chance = (times - 1) * error_rate / (1 - error_rate)
    turns_wrong = is_planted & (predicted == truth) & (random.random(len(p)) < chance)
    return np.where(turns_wrong, (truth + 1) % p.shape[1], truth)


def has_pair(slices):
    return any("parts" in entry for entry in slices)


def show_shares(header, figures):
    show(header, [(title, *(f"{share:.3f}" for share in shares)) for title, shares in figures.items()])


def clean_and_blurred(name):
    arrays = model_outputs(name)
    clean, blurred = (as_probabilities(arrays[f"{kind} outputs"]) for kind in ("clean", "blur"))
    return clean, blurred, arrays["truth"].astype(int)


def measure_singles(name):
    """Five columns have ten values each, and the planted tenth of the rows is `a` = 0."""
    clean, blurred, truth = clean_and_blurred(name)
    figures = {}
    for title, harm, by_queue in (
        ("three times the errors, random labels", "errors", False),
        ("blurred, DeepGini's queue", "blur", True),
        ("none, random labels", None, False),
        ("none, DeepGini's queue", None, True),
    ):
        outcomes = []
        for _ in range(RUNS):
            is_planted = random.random(len(clean)) < 0.1
            p = np.where(is_planted[:, None], blurred, clean) if harm == "blur" else clean
            classes = with_more_errors(p, truth, is_planted, 3) if harm == "errors" else truth
            # The queue of a whole pool is the same every time, so each run has a random 70% of the rows.
            kept = random.random(len(p)) < (0.7 if by_queue else 1)
            p, classes, is_planted = p[kept], classes[kept], is_planted[kept]
            labelled = labelling_order(p, by_queue)[:LABELS]
            codes = {column: random.integers(0, 10, len(p)) for column in "bcde"}
            codes["a"] = np.where(is_planted, 0, random.integers(1, 10, len(p)))
            slices = slices_after(p, classes, codes, labelled)
            is_first = (slices[0]["column"], slices[0]["value"]) == ("a", "0")
            any_weak = any(entry["weak"] for entry in slices)
            outcomes.append((is_first, is_first and slices[0]["weak"], any_weak, has_pair(slices)))
        figures[title] = np.mean(outcomes, axis=0)
    show_shares((name, "first", "and called weak", "any called weak", "a pair is listed"), figures)
    return list(figures.values())


def random_columns(n_rows):
    sizes = {"country": 5, "plan": 4, "c": 10, "d": 10, "e": 10}
    return {column: random.integers(0, size, n_rows) for column, size in sizes.items()}


def pair_outcome(clean, blurred, truth, planted, harm, labelling):
    """Harm the rows in which the `planted` columns are 0, in a random 70% of the pool.

    Return whether that slice comes first and is called weak, any is called weak, and another pair is listed.
    """
    kept = random.random(len(clean)) < 0.7
    p, truth = clean[kept], truth[kept]
    codes = random_columns(len(p))
    values = codes | {"predicted": p.argmax(axis=1)}
    is_planted = np.all([values[column] == 0 for column in planted], axis=0)
    if harm == "blurred":
        p = np.where(is_planted[:, None], blurred[kept], p)
    elif harm:
        truth = with_more_errors(p, truth, is_planted, 4)
    n_labels, by_queue = LABELLINGS[labelling]
    slices = slices_after(p, truth, codes, labelling_order(p, by_queue)[:n_labels])

    key = " & ".join(planted), " & ".join("0" * len(planted))
    others = [entry for entry in slices if (entry["column"], entry["value"]) != key]
    is_found = slices[0] is not others[0] and slices[0]["weak"]
    return is_found, any(entry["weak"] for entry in slices), has_pair(others)


def measure_pairs(name):
    """One of five countries on one of four plans is a twentieth of the rows."""
    arrays, figures = clean_and_blurred(name), {}
    for planted, harm, labellings in (
        (("country", "plan"), "four times the errors", LABELLINGS),
        (("country", "plan"), "blurred", ["300 of the queue", "all"]),
        (("predicted", "plan"), "four times the errors", ["1,000 random", "all"]),
        (("country",), "four times the errors", LABELLINGS),
        (("country",), "blurred", ["300 of the queue", "all"]),
        ((), None, LABELLINGS),
    ):
        for labelling in labellings:
            outcomes = [pair_outcome(*arrays, planted, harm, labelling) for _ in range(RUNS)]
            title = f"{' & '.join(planted)}, {harm}" if planted else "none"
            figures[f"{title}; {labelling}"] = np.mean(outcomes, axis=0)
    show_shares((name, "first and called weak", "any called weak", "another pair is listed"), figures)
    return figures


def false_pairs_on_published_pools():
    """Return how often random columns give a pair. These models' classes may really be weak."""
    figures = {}
    for name in published.NAMES:
        with np.load(DATA / "outputs" / f"{name}.npz") as file:
            all_p, all_truth = as_probabilities(file["p"].astype(float)), file["y"]
        outcomes = np.zeros((PUBLISHED_RUNS, len(LABELLINGS)))
        for run in range(PUBLISHED_RUNS):
            kept = random.permutation(len(all_p))[: min(PUBLISHED_ROWS, int(0.7 * len(all_p)))]
            p, truth = all_p[kept], all_truth[kept]
            for index, (n_labels, by_queue) in enumerate(LABELLINGS.values()):
                labelled = labelling_order(p, by_queue)[:n_labels]
                outcomes[run, index] = has_pair(slices_after(p, truth, random_columns(len(p)), labelled))
        figures[name] = outcomes.mean(axis=0)
    figures["mean"] = np.mean(list(figures.values()), axis=0)
    show_shares(("a pair is listed", *LABELLINGS), figures)
    return figures["mean"]


def main():
    planted, blurred, *healthy = np.mean([measure_singles(name) for name in MODELS], axis=0)
    called_weak = max(figures[2] for figures in healthy)
    pairs = [measure_pairs(name) for name in MODELS]
    found = np.mean([figures["country & plan, four times the errors; all"][0] for figures in pairs])
    # Blur really harms some classes more than others, so the other pairs that it gives need not be false.
    false_pairs = max(row[2] for figures in pairs for title, row in figures.items() if "blurred" not in title)
    if not IS_TUNING:
        false_pairs = max(false_pairs, *false_pairs_on_published_pools())
    conclude(
        ("the planted slice is first, at least .85", planted[0], planted[0] >= 0.85),
        ("the blurred slice is first, at least .95", blurred[0], blurred[0] >= 0.95),
        ("without a planted slice any is called weak, at most .05", called_weak, called_weak <= 0.05),
        ("with all labels the planted pair is first, at least .95", found, found >= 0.95),
        ("a false pair is listed, at most .05", false_pairs, false_pairs <= 0.05),
    )


if __name__ == "__main__":
    main()
