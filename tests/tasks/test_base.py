"""A second task, unlike single-label in every type, goes through the ranking and the findings unchanged."""

from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from simulation import draw, evidence_after, see_pool
from sklearn.metrics import roc_auc_score

from distgini.core.types import UNKNOWN
from distgini.data.dataset import Dataset
from distgini.data.metadata.table import Metadata
from distgini.execution.local import LocalRunner
from distgini.findings import drift_signals
from distgini.findings.drift_sample import DriftSample, RowArrays
from distgini.findings.model_changes import Baseline, ModelComparison
from distgini.findings.rows import FreshRows
from distgini.findings.slices import Slicer
from distgini.inference.columns import from_files
from distgini.labels.known import KnownLabels
from distgini.methods import uncertainty
from distgini.methods.base import MethodOptions
from distgini.methods.catalogue import Entry, Method
from distgini.ranking.method_input import build_method_input
from distgini.ranking.ranker import Ranker
from distgini.ranking.results import write_rankings
from distgini.tasks.base import Predictions, Task
from distgini.tasks.classes import Classes

BITS = 1 << np.arange(3)
BY_UNCERTAINTY = Method("unsure", Entry("unsure", "", uncertainty.deepgini, needs_one_class_a_row=False), ())


class Tags(Task):
    """A row has any of three tags, as the bits of its label. Its group is the number of tags predicted."""

    name = "tags"
    has_one_class_a_row = False
    ranking_columns = ("tags", "all_right")
    queue_columns = ()
    label_type = np.dtype(np.int8)
    group_names = ("none", "one", "two", "three")

    def reduce(self, outputs, are_logits):
        return {"tags": (outputs >= 0.5) @ BITS, "all_right": np.maximum(outputs, 1 - outputs).prod(axis=1)}

    def predictions(self, columns):
        return Predictions(columns["all_right"], np.bitwise_count(columns["tags"]), columns["tags"])

    def uncertainty(self, outputs, are_logits):
        return np.minimum(outputs, 1 - outputs).sum(axis=1)

    def as_vectors(self, outputs, are_logits):
        return outputs

    def count_errors(self, predictions, labels):
        return np.bitwise_count(predictions.key ^ labels)

    def translate_predictions(self, predictions, origin):
        return predictions

    def describe_labels(self, labels):
        return ["+".join(np.array(self.classes.names)[(label & BITS) > 0]) for label in labels]

    def describe_predictions(self, predictions):
        return self.describe_labels(predictions.key)

    def warn_about_truth(self, confusion):
        pass

    # Files of labels and the pages have no part in these tests.
    is_label = parse_label = parse_labels = translate_labels = None
    describe_column = choices = choices_from_outputs = None


def rank_tags(name, p, truth):
    np.save("p.npy", p)
    pool = Dataset(["p.npy"], False, "outputs")
    columns, labels = from_files(pool, 300), KnownLabels(Tags(Classes(3, ("a", "b", "c"))), truth=truth)
    method_input = build_method_input(
        columns, None, labels, are_logits=False, runner=LocalRunner(), seed=0, options=MethodOptions()
    )
    Path(name).mkdir()
    with closing(Ranker(columns, labels, method_input, 0)) as ranker:
        results = write_rankings(Path(name), ranker, {BY_UNCERTAINTY.name: BY_UNCERTAINTY.score}, None)
        return results, FreshRows(ranker, pool, Metadata(), 0, None)


@pytest.fixture
def tagged():
    random = np.random.default_rng(0)
    p = random.beta(0.2, 0.2, (2000, 3))
    has_tag = random.random(p.shape) < p
    errors = ((p >= 0.5) != has_tag).sum(axis=1)
    results, rows = rank_tags("run", p, has_tag @ BITS)
    return SimpleNamespace(
        p=p, has_tag=has_tag, truth=has_tag @ BITS, errors=errors, results=results, rows=rows
    )


def test_its_ranking_has_its_own_columns_and_counts_its_mistakes(tagged):
    figures, is_mistake = tagged.results.figures, tagged.errors > 0
    assert list(pd.read_parquet("run/rankings/unsure.parquet")) == [
        "rank",
        "id",
        "row",
        "score",
        "tags",
        "all_right",
    ]
    assert figures["misclassified"] == is_mistake.sum()
    assert figures["predicted"] == np.bincount((tagged.p >= 0.5).sum(axis=1)).tolist()
    area = roc_auc_score(is_mistake, np.minimum(tagged.p, 1 - tagged.p).sum(axis=1))
    assert figures["methods"]["unsure"]["apfd_normalized"] == pytest.approx(area)
    queue = tagged.results.queue.to_pandas()
    assert queue.is_mistake.tolist() == is_mistake[queue.row].tolist()
    assert tagged.rows.outcomes(tagged.truth).loss.tolist() == tagged.errors.tolist()


def evidence_of(rows):
    return evidence_after(None, see_pool(rows.predictions, 0, task=rows.task))


def test_its_slices_and_its_estimate_count_a_row_with_any_error(tagged):
    rows, is_mistake = tagged.rows, tagged.errors > 0
    rates = {entry["value"]: entry["error_rate"] for entry in Slicer(rows).worst_first(tagged.truth)}
    by_group = pd.Series(is_mistake).groupby((tagged.p >= 0.5).sum(axis=1)).mean()
    assert rates == pytest.approx(dict(zip(Tags.group_names, by_group, strict=True)), abs=1e-6)

    evidence, labels = evidence_of(rows), np.full(len(rows), UNKNOWN)
    drawn = draw(evidence, labels, 500)
    labels[drawn] = tagged.truth[drawn]
    low, high = evidence.accuracy(rows.outcomes(labels)).figures()["estimate"]["accuracy_interval"]
    assert low < 1 - is_mistake.mean() < high < low + 0.15


def test_a_new_model_that_gives_one_tag_to_every_row_breaks_rows_and_drifts(tagged):
    new_p = np.c_[np.ones(len(tagged.p)), tagged.p[:, 1:]]
    _, new_rows = rank_tags("new", new_p, tagged.truth)
    baseline, _ = Baseline.from_run(tagged.rows, new_rows)
    comparison = ModelComparison(new_rows, evidence_of(new_rows), baseline, tagged.truth)
    was_right, is_right = tagged.errors == 0, ((new_p >= 0.5) == tagged.has_tag).all(axis=1)
    counts, verdict = comparison.counts(tagged.truth), comparison.verdict(tagged.truth)
    assert counts["predictions_changed"] == np.sum(tagged.p[:, 0] < 0.5)
    assert (counts["broken"], counts["fixed"]) == (
        np.sum(was_right & ~is_right),
        np.sum(is_right & ~was_right),
    )
    assert verdict["difference"] == pytest.approx(is_right.mean() - was_right.mean())
    assert ",broken,b+c,b+c,a+b+c" in comparison.as_csv(tagged.truth)

    every_row = np.ones(len(new_rows), bool)
    before, now = (DriftSample.draw(rows, every_row, RowArrays()) for rows in (tagged.rows, new_rows))
    groups = drift_signals.compare(before, now).figures["classes"]
    assert groups["alarm"]
    assert groups["grew_most"] in ("two", "three")
