"""A tagger's saved probabilities through the commands, with seqeval and scikit-learn as the oracles."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from entity_pool import TAGS, write_conll, write_json_lines, write_pool
from region_oracles import spans_by_seqeval
from sklearn.metrics import roc_auc_score
from support import PageClient, latest, summary

pytestmark = pytest.mark.slow


def type_labels(queue_path, label_of):
    queue = pd.read_csv(queue_path, keep_default_na=False)
    queue["label"] = [json.dumps(label_of(row_id)) for row_id in queue.id]
    queue.to_csv(queue_path, index=False)
    return queue.id.tolist()


@pytest.mark.parametrize(("seed", "prefixes"), [(0, "BI"), (1, "I"), (2, "BIES")])
def test_errors_in_random_files_are_those_of_seqeval(cli, seed, prefixes):
    random = np.random.default_rng(seed)
    tags = np.array(["O", *(f"{prefix}-{kind}" for prefix in prefixes for kind in ("PER", "LOC"))])
    lengths = random.integers(1, 9, 400)
    true = random.integers(len(tags), size=lengths.sum())
    p = random.dirichlet(np.ones(len(tags)), len(true)) + 0.6 * np.eye(len(tags))[true]
    p /= p.sum(axis=1, keepdims=True)

    def by_text(values):
        return np.split(values, np.cumsum(lengths)[:-1])

    words = random.choice(["a", "#", "é", "北京", "U.S.", "😀", "O", "-"], len(true))
    write_conll(Path("truth.conll"), by_text(words), by_text(tags[true]))
    np.savez("p.npz", probabilities=p, lengths=lengths, classes=tags)
    cli("prioritize", "--predictions", "p.npz", "--truth", "truth.conll", "--out", "run")

    said, meant = (
        [spans_by_seqeval(row) for row in by_text(tags[some])] for some in (p.argmax(axis=1), true)
    )
    n_false = np.array([len(one - other) for one, other in zip(said, meant, strict=True)])
    n_missed = np.array([len(other - one) for one, other in zip(said, meant, strict=True)])
    is_mistake, run = n_false + n_missed > 0, summary()
    assert run["misclassified"] == is_mistake.sum()
    assert errors_in(run) == (n_false.sum(), n_missed.sum())
    area = roc_auc_score(is_mistake, [row.sum() for row in by_text(1 - p.max(axis=1))])
    assert run["methods"]["expected-errors"]["apfd_normalized"] == pytest.approx(area, abs=1e-4)


def errors_in(run):
    classes = run["class_errors"]
    return sum(one["false"] for one in classes), sum(one["missed"] for one in classes)


def test_wnut_has_the_reference_values(real_data, cli):
    folder = real_data / "tasks/wnut17-bert"
    given = ("--predictions", folder / "probabilities.npz", "--truth", folder / "truth.conll")
    cli("prioritize", *given, "--out", "run")
    run = summary()
    assert (run["rows"], run["misclassified"], sum(errors_in(run))) == (1287, 609, 1220)
    assert run["methods"]["expected-errors"]["apfd_normalized"] == pytest.approx(0.8198, abs=1e-4)


def test_labels_for_stand_ins_lapse_when_the_texts_arrive(cli, tmp_path):
    pool = write_pool(tmp_path / "pool", 20)
    np.savez("p.npz", id=[f"s{row}" for row in range(20)], **np.load(pool.good))
    rank = ("prioritize", "--predictions", "p.npz", "--out", "run")
    assert "has no words" in cli(*rank)
    type_labels("run/queue.csv", lambda _: [{"class": "PER", "span": [0, 1]}])
    cli(*rank, "--labels", "run/queue.csv")
    assert summary()["rows_labelled"] == 20
    assert "has changed since" in cli(*rank, "--labels", "run/queue.csv", "--inputs", pool.inputs)
    assert not summary()["rows_labelled"]


def test_a_typed_span_outside_its_text_is_refused(cli, tmp_path):
    rank = ("prioritize", *write_pool(tmp_path / "pool", 5).options(truth=False), "--out", "run")
    cli(*rank)
    type_labels("run/queue.csv", lambda row_id: [{"class": "PER", "span": [0, 500]}] * (row_id == "s3"))
    printed = cli(*rank, "--labels", "run/queue.csv", status=2)
    assert "queue.csv" in printed and "ends at 500" in printed


def test_labels_outlast_growing_files_and_a_new_model(cli, tmp_path):
    labelled = set()
    for n_texts, model in [(60, "worse"), (120, "worse"), (180, "good")]:
        pool = write_pool(tmp_path / "pool", n_texts)
        with np.load(getattr(pool, model)) as saved:
            rows = np.split(saved["probabilities"], np.cumsum(saved["lengths"])[:-1])
        records = [
            {"tokens": words, "probabilities": row.tolist()}
            for words, row in zip(pool.sentences, rows, strict=True)
        ]
        Path("saved").mkdir(exist_ok=True)
        write_json_lines(Path("saved/a.jsonl"), records[:120])
        if records[120:]:
            write_json_lines(Path("saved/b.jsonl"), records[120:])
        Path("labels").mkdir(exist_ok=True)
        given = ("--predictions", "saved", "--classes", ",".join(TAGS), "--labels", "labels", "--budget", 20)
        cli("nightly", *given, "--out", "nights")

        run, said = summary(latest()), pool.predicted_tags(getattr(pool, model))
        n_wrong = sum(spans_by_seqeval(said[row]) != spans_by_seqeval(pool.tags[row]) for row in labelled)
        assert (run["rows"], run["rows_labelled"] or 0) == (n_texts, len(labelled))
        assert (run["mistakes_labelled"] or 0) == n_wrong
        queue = pd.read_parquet(latest() / "queue.parquet").row.tolist()
        assert not labelled & set(queue)
        labelled |= set(queue)
        sentences, tags = ([column[row] for row in queue] for column in (pool.sentences, pool.tags))
        write_conll(Path(f"labels/{n_texts}.conll"), sentences, tags)


def test_the_page_shows_the_texts_of_the_truth_and_its_labels_reach_the_next_run(cli, tmp_path):
    pool = write_pool(tmp_path / "pool", 12)
    cli("prioritize", *pool.options(pool.worse, inputs=False), "--out", "run")
    n_wrong = summary()["misclassified"]
    with PageClient() as page:
        shown = page.call("next", count=12)
        assert "Lovelace" in json.dumps(shown)
        page.call(
            "labels", labels=[{"row": row, "label": json.dumps(pool.spans(row))} for row in shown["rows"]]
        )
    given = ("--predictions", pool.worse, "--inputs", pool.truth, "--label-column", "none")
    cli("prioritize", *given, "--out", "run")
    assert (summary()["rows_labelled"], summary()["mistakes_labelled"]) == (12, n_wrong) and n_wrong
