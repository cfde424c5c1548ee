"""The estimate uses only a sample that is valid for this model and this pool."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import PageClient, classifier, label, softmax, summary

from distgini.labels.sample import Population, RandomSample

N_ROWS = 3000
P, TRUTH = classifier(N_ROWS)
WRONG = P.argmax(axis=1) != TRUTH
ALL_ROWS = np.ones(N_ROWS, bool)


class Loop:
    """Rounds of ranking, and of labelling the whole queue into a table."""

    def __init__(self, cli, *options):
        self.cli = cli
        self.options = options or ("--method", "adaptive", "--random-share", 0.5, "--budget", 300)
        self.labelled = np.zeros(N_ROWS, bool)

    def rank(self, p=P, rows=ALL_ROWS, out="run", columns="abcd"):
        ids = np.array([f"r{row}" for row in range(N_ROWS)])
        pd.DataFrame(p, columns=list("abcd"))[list(columns)].assign(id=ids)[rows].to_parquet("p.parquet")
        labels = pd.DataFrame({"id": ids, "label": np.array(list("abcd"))[TRUTH]})[self.labelled]
        labels.to_csv("labels.csv", index=False)
        given = ("--labels", "labels.csv") if self.labelled.any() else ()
        self.printed = self.cli(
            "prioritize", "--probabilities", "p.parquet", *self.options, *given, "--out", out
        )
        return summary(out)["methods"].get("adaptive") or summary(out)["comparison"][0]

    def label_queue(self):
        self.labelled[pd.read_parquet("run/queue.parquet").id.str[1:].astype(int)] = True


@pytest.fixture
def loop(cli):
    loop = Loop(cli)
    loop.rank(rows=np.arange(N_ROWS) < 2700)
    loop.label_queue()
    return loop


def assert_holds(results, wrong, max_width):
    low, high = results["estimate"]["accuracy_interval"]
    assert results["estimate_withheld"] is None
    assert low <= 1 - wrong.mean() <= high < low + max_width
    assert results["estimate"]["accuracy"] == pytest.approx(1 - wrong.mean(), abs=0.04)


@pytest.mark.parametrize(
    "change", ["retrained", "mistakes leave", "right rows leave", "unlabelled rows leave"]
)
def test_a_change_withholds_the_estimate_until_the_next_queue(loop, change):
    p, rows = P, np.arange(N_ROWS) < 2700
    if change == "retrained":
        p = np.where(loop.labelled[:, None], softmax(9 * np.eye(4)[TRUTH]), P)
    else:
        leaving = {
            "m": loop.labelled & WRONG,
            "r": loop.labelled & ~WRONG,
            "u": ~loop.labelled & (TRUTH == 0),
        }
        rows &= ~leaving[change[0]]
    results = loop.rank(p, rows)
    reason = "predictions changed" if change == "retrained" else "left the pool or changed"
    assert results["estimate"] is None
    assert reason in results["estimate_withheld"]
    assert "Label the queue's random rows" in loop.printed
    with PageClient() as page:
        assert (page.status["estimate"], page.status["estimate_withheld"]) == (
            None,
            results["estimate_withheld"],
        )
    assert loop.rank(p, rows, out="new folder")["estimate"] is None

    loop.label_queue()
    results = loop.rank(p, rows)
    assert_holds(results, (p.argmax(axis=1) != TRUTH)[rows], 0.17)
    assert 150 <= results["estimate"]["sample"] < 190  # the rows that had a label before are not draws


def test_the_sample_survives_a_new_folder_another_class_order_and_growth(loop):
    rows = np.arange(N_ROWS) < 2700
    results = loop.rank(rows=rows)
    assert_holds(results, WRONG[rows], 0.17)
    assert loop.rank(rows=rows, out="new folder")["estimate"] == results["estimate"]
    reordered = loop.rank(rows=rows, columns="dcab")["estimate"]
    assert reordered["accuracy_interval"] == results["estimate"]["accuracy_interval"]

    assert_holds(loop.rank(), WRONG, 0.35)  # the new rows in the sample have no label yet
    loop.label_queue()
    grown = loop.rank()
    assert_holds(grown, WRONG, 0.11)
    assert grown["estimate"]["sample"] >= 300
    assert loop.rank(rows=rows | ~(loop.labelled & WRONG))["estimate"] is None  # only new rows leave


def test_the_record_has_each_draws_probability_and_its_guess_stays_fixed(loop):
    def recorded():
        [file] = Path("run/labels/.samples").iterdir()
        return pa.ipc.open_file(file).read_pandas()

    before = recorded()
    loop.rank(P**3 / (P**3).sum(axis=1, keepdims=True))  # surer, with the same predictions and more rows
    after = recorded().set_index("id_hash").loc[before.id_hash]
    assert after.guess.tolist() == before.guess.tolist()
    assert np.sort(before.guess) == pytest.approx(np.sort(1 - P[:2700].max(axis=1)), abs=1e-6)
    weights = np.sqrt(before.guess + 0.06)
    first = (weights / before.probability).idxmax()
    assert before.probability[first] == pytest.approx(weights[first] / weights.sum(), rel=1e-5)
    assert before.probability.max() == 1  # of the last row left


def test_a_row_that_is_replaced_under_its_id_ends_the_sample():
    ties, digests = np.random.default_rng(0).integers(1, 2**63, (2, 100)).astype(np.uint64)
    predicted, guesses, labelled = np.arange(100) % 3, np.full(100, 0.2), np.zeros(100, bool)
    sample = RandomSample.start(Population(ties, digests, predicted, guesses), labelled)
    replaced = Population(ties, np.r_[np.uint64(7), digests[1:]], predicted, guesses)
    assert sample.continued_in(replaced, labelled) == "1 row left the pool or changed"
    assert RandomSample.start(replaced, labelled).salt != sample.salt


def test_rows_that_join_with_a_label_are_counted_but_are_no_draws():
    """Somebody may have chosen them for being mistakes."""
    ties = np.random.default_rng(0).integers(1, 2**63, 400).astype(np.uint64)

    def first(n_rows):
        return Population(ties[:n_rows], ties[:n_rows], np.zeros(n_rows, int), np.full(n_rows, 0.2))

    sample = RandomSample.start(first(200), np.zeros(200, bool))
    draws = sample.order[:50]
    labelled = np.isin(np.arange(400), draws) | (np.arange(400) >= 200)
    grown = sample.continued_in(first(400), labelled)
    assert list(grown.drawn_rows(labelled)) == list(draws)


def test_a_comparison_follows_the_same_rules(cli):
    other = softmax(1.5 * np.eye(4)[TRUTH] + np.random.default_rng(1).normal(size=P.shape))
    pd.DataFrame(other, columns=list("abcd")).assign(id=[f"r{row}" for row in range(N_ROWS)]).to_parquet(
        "o.parquet"
    )
    loop = Loop(cli, "--method", "disagreement", "--second-opinion", "o.parquet", "--budget", 200)
    loop.rank()
    loop.label_queue()
    retrained = np.where(loop.labelled[:, None], softmax(9 * np.eye(4)[TRUTH]), P)
    for p in (P, retrained):
        if p is retrained:
            assert loop.rank(p)["difference"] is None
            assert "A new random sample began" in loop.printed
            loop.label_queue()
        results = loop.rank(p)
        true = np.mean(p.argmax(axis=1) == TRUTH) - np.mean(other.argmax(axis=1) == TRUTH)
        low, high = results["difference_interval"]
        assert low <= true <= high < low + 0.12
        assert results["difference"] == pytest.approx(true, abs=0.03)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_retrain_keeps_the_sample_out_of_training(digits, cli):
    np.save("x.npy", digits.x)
    given = ("--model", digits.model, "--inputs", "x.npy")
    cli("prioritize", *given, "--method", "adaptive", "--random-share", 0.5, "--out", "run")
    queue = pd.read_parquet("run/queue.parquet")
    queue.assign(label=digits.y[queue.row])[["id", "label"]].to_csv("table.csv", index=False)
    with PageClient() as page:
        label(page, digits.y, 100)
    retrain = ("retrain", *given, "--train", digits.train, "--epochs", 1, "--workers", 1, "--out", "better")
    for labels, least in (("run/labels", 50), ("table.csv", 30)):  # a table carries no record
        assert "kept out of training" in cli(*retrain, "--labels", labels)
        results = summary("better")
        assert least <= results["rows_held_out"] == results["rows_v"] == 100 - results["rows_t"] < 80
    cli(*retrain, "--labels", "run/labels", "--train-on-sample")
    assert summary("better")["rows_t"] == 100
