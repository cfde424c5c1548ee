import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from language_server import OFF_LABEL, answer, completion, step
from support import PageClient, assert_scores, ranking, summary

from distgini.core.errors import InputError
from distgini.data.dataset import Dataset
from distgini.data.schema.file_schema import ColumnChoices

YES = np.linspace(0.05, 0.93, 12)
EXPIRED = {"response": None, "error": {"code": "batch_expired", "message": "The batch has expired."}}


def write(records, path="answers.jsonl", encoding="utf-8"):
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records), encoding)


def line(number, **content):
    content = content or {"response": {"status_code": 200, "body": answer(YES[number])}, "error": None}
    return {"id": f"batch_req_{99 - number}", "custom_id": f"request-{number}", **content}


def opened(classes=("no", "yes"), path="answers.jsonl"):
    return Dataset([path], content="outputs", choices=ColumnChoices(classes=classes))


def probabilities_in(rows):
    return np.exp(rows.sources[0].data.read(0, len(rows)))


@pytest.mark.slow
def test_a_shuffled_batch_with_failures_is_ranked_and_labelled(cli):
    order = np.random.default_rng(0).permutation(12).tolist()
    write([line(number, **EXPIRED) if number == 3 else line(number) for number in order if number != 11])
    write([line(11, **EXPIRED)], "errors.jsonl")
    pd.DataFrame({"id": [f"request-{number}" for number in order], "label": "yes"}).to_csv(
        "truth.csv", index=False
    )
    given = ("--predictions", "answers.jsonl", "--predictions", "errors.jsonl", "--classes", "no,yes")
    assert "10.0% of the probability" in cli("inspect", *given, "--truth", "truth.csv")

    printed = cli("prioritize", *given, "--truth", "truth.csv", "--out", "run")
    assert "2 rows got no answer" in printed
    answered = np.delete(YES, [3, 11])
    assert_scores(ranking(), np.c_[1 - answered, answered])
    assert summary()["misclassified"] == np.sum(answered < 0.5)
    assert summary()["off_label"] == pytest.approx(OFF_LABEL)
    failed = pd.read_csv("run/unreadable.csv")
    assert failed.id.tolist() == ["request-3", "request-11"]
    assert failed.reason.str.contains("has expired").all()
    with PageClient() as page:
        rows = page.call("next", count=20)["rows"]
        page.call("labels", labels=[{"row": row, "label": 1} for row in rows])
        assert (page.status["labelled"], page.status["mistakes"]) == (10, np.sum(answered < 0.5))


def test_a_batch_is_in_the_order_of_its_requests_and_a_retry_replaces_its_failure():
    write([line(10), line(2, **EXPIRED), line(1), line(2)])
    rows = opened()
    assert rows.ids(np.arange(3)).to_pylist() == ["request-1", "request-2", "request-10"]
    assert rows.failures == {}
    np.testing.assert_allclose(probabilities_in(rows)[:, 1], (1 - OFF_LABEL) * YES[[1, 2, 10]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_plain_lines_keep_their_ids_and_labels_and_spell_their_own_classes(encoding):
    logprobs = {"cat": math.log(0.1), "Cat": math.log(0.2), " dog": math.log(0.4), "Dog": -9999}
    write(
        [{"id": "a", "error": "timeout"}, {"id": "b", "label": "dog", "logprobs": logprobs}],
        encoding=encoding,
    )
    rows = opened(classes=())
    assert rows.sources[0].class_names == ("cat", "dog")
    assert (rows.id_of(1), rows.sources[0].schema.label) == ("b", "label")
    assert rows.failures == {0: "the request failed: timeout"}
    np.testing.assert_allclose(probabilities_in(rows)[1], [0.3, 0.4])


@pytest.mark.parametrize("logprobs", [[-0.1, -2.4], {"0": -0.1, "1": -2.4}, {"no": 1.5, "yes": -2.4}])
def test_an_ordinary_table_whose_outputs_are_called_logprobs_is_read_as_it_stands(logprobs):
    write([{"logprobs": logprobs}] * 2)
    [source] = opened().sources
    assert source.failures is None
    assert source.data.read(0, 1)[0, 1] == -2.4


@pytest.mark.parametrize(
    ("body", "classes", "words"),
    [
        (answer(0.9), (), r"Name the classes with --classes\. Its answers begin most often with 'Yes'"),
        (answer(0.9), ("cat", "dog"), "no answer names any of the classes"),
        (
            {"choices": [{"message": {"content": "yes"}, "logprobs": None}]},
            ("no", "yes"),
            '"top_logprobs": 20',
        ),
    ],
)
def test_answers_that_cannot_be_ranked_are_refused_with_the_remedy(body, classes, words):
    write([line(0, response={"status_code": 200, "body": body})])
    with pytest.raises(InputError, match=words):
        opened(classes)


@pytest.mark.parametrize("command", ["prioritize", "inspect"])
def test_answers_are_not_taken_for_several_labels_a_row(command, cli):
    write([line(0), line(1)])
    given = ("--predictions", "answers.jsonl", "--classes", "no,yes", "--task", "multi-label", "--out", "run")
    assert "name one class for each row" in cli(command, *given, status=2)


def test_a_line_that_was_cut_short_is_named():
    Path("answers.jsonl").write_text(json.dumps(line(0)) + "\n" + json.dumps(line(1))[:-9])
    with pytest.raises(InputError, match="line 2 is not JSON"):
        opened()


@pytest.mark.slow
def test_answers_that_stray_from_the_classes_are_warned_of(cli):
    write([answer(0.7), completion(step("Sorry", Sorry=0.9, The=0.1))])
    cli("prioritize", "--predictions", "answers.jsonl", "--classes", "no,yes,perhaps", "--out", "run")
    warnings = " ".join(summary()["warnings"])
    assert "55% of the model's probability" in warnings
    assert "no class among their likeliest tokens: 1" in warnings
    assert "No answer has 'perhaps'" in warnings
    assert ranking().row[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n_wrong", "apfd", "off_label"), [("sst2", 51, 0.8630, 0.0004), ("agnews", 202, 0.6865, 0.553)]
)
def test_real_answers_give_the_figures_of_a_plain_program(name, n_wrong, apfd, off_label, real_data, cli):
    cli(
        "prioritize", "--predictions", real_data / f"tasks/{name}-flan-t5-small/answers.jsonl", "--out", "run"
    )
    assert summary()["misclassified"] == n_wrong
    assert summary()["methods"]["deepgini"]["apfd_normalized"] == pytest.approx(apfd, abs=1e-4)
    assert summary()["off_label"] == pytest.approx(off_label, abs=5e-4)
