"""Finding a weak slice among 50, from 300 labels.

With --tuning it reports on the models with which the constants were chosen, and else on SVHN.
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
from drift import IS_TUNING, MODELS, model_outputs
from ranking import as_probabilities
from subjects import conclude, show

from distgini.data.metadata.columns import normalized
from distgini.data.metadata.table import Metadata
from distgini.findings.slices import Slicer
from distgini.tasks.classes import Classes
from distgini.tasks.single_label import SingleLabel

RUNS, LABELS = 400, 300
random = np.random.default_rng(0)


def slices_after(p, truth, is_planted, labelled):
    """Five columns have ten values each, and the planted rows are `a` = 0.

    The predicted classes compete too.
    """
    codes = {name: random.integers(0, 10, len(p)) for name in "bcde"}
    codes["a"] = np.where(is_planted, 0, random.integers(1, 10, len(p)))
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


def with_more_errors(p, truth):
    """Plant a tenth of the rows, whatever their confidence, and make them wrong three times as often."""
    is_planted, predicted = random.random(len(p)) < 0.1, p.argmax(axis=1)
    error_rate = np.mean(predicted != truth)
    turns_wrong = (
        is_planted & (predicted == truth) & (random.random(len(p)) < 2 * error_rate / (1 - error_rate))
    )
    return p, np.where(turns_wrong, (truth + 1) % p.shape[1], truth), is_planted


def measure(name):
    arrays = model_outputs(name)
    clean, blurred = (as_probabilities(arrays[f"{kind} outputs"]) for kind in ("clean", "blur"))
    truth = arrays["truth"].astype(int)

    def with_blur():
        is_planted = random.random(len(clean)) < 0.1
        return np.where(is_planted[:, None], blurred, clean), truth, is_planted

    def healthy():
        return clean, truth, random.random(len(clean)) < 0.1

    figures = {}
    for title, make_pool, by_queue in (
        ("three times the errors, random labels", lambda: with_more_errors(clean, truth), False),
        ("blurred, DeepGini's queue", with_blur, True),
        ("none, random labels", healthy, False),
        ("none, DeepGini's queue", healthy, True),
    ):
        outcomes = []
        for _ in range(RUNS):
            p, classes, is_planted = make_pool()
            # The queue of a whole pool is the same every time, so each run has a random 70% of the rows.
            kept = random.random(len(p)) < (0.7 if by_queue else 1)
            p, classes, is_planted = p[kept], classes[kept], is_planted[kept]
            order = np.argsort(np.square(p).sum(axis=1)) if by_queue else random.permutation(len(p))
            slices = slices_after(p, classes, is_planted, order[:LABELS])
            is_first = (slices[0]["column"], slices[0]["value"]) == ("a", "0")
            outcomes.append(
                (is_first, is_first and slices[0]["weak"], any(entry["weak"] for entry in slices))
            )
        figures[title] = np.mean(outcomes, axis=0)
    show(
        (name, "first", "and called weak", "any called weak"),
        [(k, *(f"{x:.3f}" for x in v)) for k, v in figures.items()],
    )
    return list(figures.values())


planted, blurred, *healthy = np.mean([measure(name) for name in MODELS], axis=0)
called_weak = max(figures[2] for figures in healthy)
conclude(
    ("the planted slice is first, at least .85", planted[0], planted[0] >= 0.85),
    ("the blurred slice is first, at least .95", blurred[0], blurred[0] >= 0.95),
    ("without a planted slice any is called weak, at most .05", called_weak, called_weak <= 0.05),
)
