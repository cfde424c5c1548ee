"""A language model on a server. Every request goes to this machine."""

import os
import shutil
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import requests
from labeller import Labeller
from language_server import OFF_LABEL, chance_of_yes, error, probabilities, stand_in
from support import (
    Command,
    PageClient,
    assert_scores,
    distgini,
    eventually,
    free_port,
    latest,
    ranking,
    serving,
    summary,
)

from distgini import prioritize

pytestmark = pytest.mark.slow
KEY = "sk-not-a-real-key-0123456789"
TEXTS = [f"row {number} here" for number in range(40)]


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    monkeypatch.setattr("distgini.models.language.client.FIRST_WAIT_SECONDS", 0.001)
    Path("prompt.txt").write_text("Is {text} good?\n")
    save(TEXTS)
    with stand_in() as running:
        yield running


def save(texts, **columns):
    pd.DataFrame({"text": texts, **columns}).to_csv("pool.csv", index=False)


def prompts(texts):
    return [f"Is {text} good?" for text in texts]


def given(url, out="run"):
    model = ("--model", "openai:judge", "--base-url", url, "--prompt", "prompt.txt", "--classes", "no,yes")
    return (*model, "--inputs", "pool.csv", "--out", out)


def assert_key_is_not_in(printed, folder="run"):
    assert KEY[:12] not in printed
    files = [file for file in Path(folder).rglob("*") if file.is_file()]
    assert [file for file in files if KEY[:12].encode() in file.read_bytes()] == []


def test_each_text_is_asked_about_once_whatever_becomes_of_the_pool(server, cli):
    odd = ["{text} {0} {{ 7*7 }} %s \\1 $x", "{text_pair}"]
    texts = [*TEXTS, *odd, *TEXTS[:5]]
    save(texts)
    assert "needs 42 requests" in cli("inspect", *given(server.url))
    assert server.requests == []

    printed = cli("prioritize", *given(server.url))
    assert printed.index("needs 42 requests") < printed.index("Asking about")
    assert server.take_prompts() == sorted(prompts(TEXTS + odd))
    assert_scores(ranking(), probabilities(prompts(texts)))
    assert summary()["off_label"] == pytest.approx(OFF_LABEL)
    assert server.keys == {f"Bearer {KEY}"}
    assert_key_is_not_in(printed)

    save(TEXTS[:3])
    cli("prioritize", *given(server.url))
    shutil.rmtree("run/shards")
    texts = ["a new one", *reversed(TEXTS)]
    save(texts)
    cli("prioritize", *given(server.url + "/"), "--classes", "yes,no", "--screen")
    assert server.take_prompts() == prompts(["a new one"])
    assert_scores(ranking(), probabilities(prompts(texts))[:, ::-1])
    assert (summary()["rows_inferred"], summary()["rows_reused"], summary()["checked"]) == (1, 40, [])


def test_a_killed_run_loses_only_the_requests_that_were_under_way(server, cli):
    released = threading.Event()

    def hang_after_25(prompt, _):
        if prompt not in prompts(TEXTS[:25]):
            released.wait(200)

    server.fault = hang_after_25
    with distgini("prioritize", *given(server.url), "--concurrency", 3) as killed:
        eventually(lambda: len(server.requests) == 28 or killed.process.poll(), "three requests to hang")
    released.set()
    assert len(server.take_prompts()) == 28, killed.log.read_text()
    [answers] = Path("run/answers").rglob("*.jsonl")
    answers.write_text(answers.read_text() + '{"row":"00')  # as if the kill had come during a write

    cli("prioritize", *given(server.url))
    assert server.take_prompts() == sorted(prompts(TEXTS[25:]))
    assert_scores(ranking(), probabilities(prompts(TEXTS)))


def test_no_more_requests_are_open_than_the_concurrency(server, cli):
    server.fault = lambda *_: time.sleep(0.03)
    cli("prioritize", *given(server.url), "--concurrency", 3)
    assert 1 < server.most_open <= 3


def test_a_limit_on_the_rate_is_waited_out(server, cli):
    limited = iter([None, error(429, "Slow down", {"Retry-After": "0.5"}), *[error(429, "Slow down")] * 5])
    server.fault = lambda *_: next(limited, None)
    cli("prioritize", *given(server.url), "--concurrency", 1)
    assert server.requests[2]["time"] - server.requests[1]["time"] >= 0.5
    assert len(server.requests) == len(TEXTS) + 6
    assert_scores(ranking(), probabilities(prompts(TEXTS)))


def test_a_failed_request_is_a_listed_row_and_is_sent_again_by_the_next_run(server, cli):
    faults = [error(400, f"Too long for {KEY}"), error(500, "Oops"), (200, b"<html>", {}), error(503, "Busy")]
    failing = dict(zip(prompts(TEXTS[::10]), faults, strict=True))
    server.fault = lambda prompt, _: failing.get(prompt)
    for _ in range(2):
        server.take_prompts()
        printed = cli("prioritize", *given(server.url))
        failed = pd.read_csv("run/unreadable.csv")
        assert failed.row.tolist() == [0, 10, 20, 30]
        assert "400: Too long" in failed.reason[0]
        assert_scores(ranking(), np.delete(probabilities(prompts(TEXTS)), failed.row, axis=0))
        assert_key_is_not_in(printed)
    assert set(server.take_prompts()) == set(failing)

    server.fault = lambda *_: None
    cli("prioritize", *given(server.url))
    assert server.take_prompts() == sorted(failing)
    assert (summary()["rows"], summary()["rows_unreadable"]) == (40, 0)


@pytest.mark.parametrize(
    ("fault", "status", "words", "most_requests"),
    [
        ((200, {"choices": [{"message": {"content": "yes"}}]}, {}), 2, "gives no log-probabilities", 2),
        (error(400, "logprobs is not supported with this model"), 2, "gives no log-probabilities", 3),
        (error(401, f"Incorrect API key: {KEY[:12]}***"), 2, "has refused the key in $OPENAI_API_KEY", 1),
        (error(404, "No such model"), 2, "has no chat model 'judge'", 1),
        (error(429, "Pay up", code="insufficient_quota"), 1, "no credit left", 1),
        (error(400, "No chat template"), 1, "has answered no request", 16),
    ],
)
def test_a_server_that_cannot_serve_is_refused_after_few_requests(
    fault, status, words, most_requests, server, cli
):
    server.fault = lambda *_: fault
    printed = cli("prioritize", *given(server.url), status=status)
    assert words in printed
    assert len(server.requests) == most_requests
    assert_key_is_not_in(printed)


def test_a_server_that_is_not_there_is_named(server, cli):
    assert "cannot be reached" in cli("prioritize", *given(f"http://127.0.0.1:{free_port()}/v1"), status=1)


def test_an_outage_ends_the_run_and_keeps_its_answers(server, cli):
    server.fault = lambda prompt, _: None if prompt in prompts(TEXTS[:5]) else error(503, "Down")
    assert "has stopped answering" in cli("prioritize", *given(server.url), "--concurrency", 1, status=1)
    server.take_prompts()
    server.fault = lambda *_: None
    cli("prioritize", *given(server.url))
    assert server.take_prompts() == sorted(prompts(TEXTS[5:]))


def test_the_settings_that_a_server_refuses_are_changed_once(server, cli):
    def fault(_, request):
        if "max_tokens" in request:
            return error(400, "Use 'max_completion_tokens' instead.")
        return error(400, "top_logprobs must be at most 5") if request["top_logprobs"] > 5 else None

    server.fault = fault
    cli("prioritize", *given(server.url))
    assert len(server.requests) == len(TEXTS) + 2


def test_stored_answers_are_checked_only_on_request(server, cli):
    cli("prioritize", *given(server.url))
    server.take_prompts()
    cli("prioritize", *given(server.url), "--check-answers")
    assert (len(server.take_prompts()), summary()["checked"][0]["result"]) == (8, "agrees")

    server.belief = lambda prompt: 1 - chance_of_yes(prompt)
    cli("prioritize", *given(server.url))
    assert server.take_prompts() == []
    cli("prioritize", *given(server.url), "--check-answers")
    assert (len(server.take_prompts()), summary()["checked"][0]["result"]) == (8 + len(TEXTS), "differs")
    cli("prioritize", *given(server.url))
    assert server.take_prompts() == []
    assert_scores(ranking(), probabilities(prompts(TEXTS))[:, ::-1])


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (("--base-url", "localhost:8000"), "must be a URL"),
        (("--base-url", f"http://me:{KEY}@127.0.0.1:9/v1"), "may have no password"),
        (("--prompt", "Is {text} good?"), "takes the name of a file"),
        (("--prompt", "pool.csv"), "needs {text}"),
        (("--classes", "yes"), "two or more answers"),
        (("--engine", "onnxruntime"), "a language model is not converted"),
        (("--precision", "half"), "its server decides"),
        (("--method", "nac-0.5-ctm"), "needs activations"),
        (("--model", "model.onnx"), "--base-url is for a model on a server"),
    ],
)
def test_wrong_options_are_refused_before_any_request(more, words, server, cli):
    printed = cli("prioritize", *given(server.url), *more, status=2)
    assert words in printed
    assert KEY not in printed
    assert server.requests == []


def test_no_server_is_assumed(server, cli, monkeypatch):
    monkeypatch.setenv("OPENAI_BASE_URL", server.url)  # which the client would fall back to
    options = [word for word in given(server.url) if word not in ("--base-url", server.url)]
    assert "needs --base-url" in cli("prioritize", *options, status=2)
    assert server.requests == []


def test_nights_compare_two_prompts(server, cli):
    texts = [f"row {number} here" for number in range(200)]
    is_good = probabilities(prompts(texts)).argmax(axis=1) ^ (np.arange(200) % 3 == 0)
    save(texts)
    night = ("nightly", *given(server.url, "nights"), "--budget", 60)
    cli(*night)
    server.belief = lambda prompt: 0.2 + 0.6 * is_good[int(prompt.split()[2])]
    Path("prompt.txt").write_text("Honestly: {text} good?")
    cli(*night)
    assert summary(latest())["changes"]["model"]["is_new"]

    with PageClient("nights") as page:
        rows = page.call("next", count=60)["rows"]
        page.call("labels", labels=[{"row": row, "label": int(is_good[row])} for row in rows])
    cli(*night)
    assert summary(latest())["changes"]["model"]["verdict"] == "better"
    cli("check", "--run", "nights", "--not-worse", 1)
    cli("export", "--run", "nights", "--format", "csv", "--out", "labelled.csv")
    assert set(pd.read_csv("labelled.csv").text) == {texts[row] for row in rows}

    Path("prompt.txt").write_text("Is {text} good?")
    cli(*night)
    assert len(server.requests) == 400


def test_both_pages_and_a_notebook_label_the_answered_rows(server, page):
    server.fault = lambda prompt, _: error(400, "Too long") if prompt in prompts(TEXTS[:7]) else None
    options = {"base_url": server.url, "prompt": "prompt.txt", "classes": ["no", "yes"], "out": "run"}
    run = prioritize("openai:judge", TEXTS, **options)
    first = run.next(1).iloc[0]
    assert first.text == TEXTS[int(first.id)]

    offline = Labeller.first(page, "run/report.html")
    offline.go_to_the_queue()
    assert first.text in page.inner_text(".card.current")
    offline.press("Enter")
    assert offline.save_csv() == {first.id: first.predicted_name}
    with serving() as labelling:
        live = offline.new_tab(labelling.url)
        assert TEXTS[int(live.current_id)] in live.page.inner_text(".card.current")
        live.press("Enter")
    run.add_labels({run.next(1).id.iloc[0]: "yes"})
    prioritize("openai:judge", TEXTS, method="adaptive", **options)
    assert summary()["rows_labelled"] == 2


def test_another_prompt_is_a_second_opinion_in_python(server):
    Path("other.txt").write_text("Honestly: {text}?")
    Path("other.toml").write_text(f'model = "openai:judge"\nbase_url = "{server.url}"\nprompt = "other.txt"')
    options = {"base_url": server.url, "prompt": Path("prompt.txt"), "classes": ["no", "yes"], "out": "run"}
    prioritize("openai:judge", TEXTS, second_opinion="other.toml", method="disagreement", **options)
    other = probabilities([f"Honestly: {text}?" for text in TEXTS])
    n_disagreements = np.sum(other.argmax(axis=1) != probabilities(prompts(TEXTS)).argmax(axis=1))
    assert summary()["comparison"][0]["disagreements"] == n_disagreements


@pytest.mark.skipif(
    not (shutil.which("llama-server") and os.environ.get("DISTGINI_GGUF")),
    reason="needs llama.cpp's llama-server, and a chat model's file in $DISTGINI_GGUF",
)
def test_llama_cpp_serves_and_a_text_beyond_its_context_is_a_listed_row(cli):
    address = ("--host", "127.0.0.1", "--port", port := free_port())
    Path("prompt.txt").write_text("Review: {text}\nAnswer with one word, positive or negative.")
    save(["a lovely film", "a dreadful film", "so long " * 1000])

    def is_ready():
        try:
            return requests.get(f"http://127.0.0.1:{port}/health").ok
        except requests.ConnectionError:
            return False

    with Command("llama-server", "-m", os.environ["DISTGINI_GGUF"], "-c", 512, "--offline", *address):
        eventually(is_ready, "llama.cpp to start")
        cli("prioritize", *given(f"http://127.0.0.1:{port}/v1"), "--classes", "negative,positive")
    assert ranking().sort_values("row").predicted.tolist() == [1, 0]
    assert "context" in pd.read_csv("run/unreadable.csv").reason[0]
