"""What releases have promised: commands, options, Python names, and the folders that they stored."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import requests
from support import click_command, eventually, journal_lines, latest, ranking, serving, summary, unpack

import distgini

# Each command's options, where … marks one that may repeat. These tables only grow.
RAY = "--workers --gpus-per-worker --cpus-per-worker --address --wait"
MODEL = "--model --model-code --trust --no-trust --scale --mean --std --batch-size "
MODEL += "--resize --input-shape --model-output"
POOL = f"{RAY} {MODEL} --inputs… --out --truth --classes --outputs --shard-rows --seed --config "
POOL += "--id-column --label-column --text-column…"
RANKING = f"{POOL} --method… --train… --train-labels --labels… --layer… --features --approximate "
RANKING += "--no-approximate --cam-memory"
PRIORITIZE = f"{RANKING} --probabilities… --budget --random-share --thin --no-thin --thin-distance "
PRIORITIZE += "--output-columns --embeddings… --train-embeddings… --second-opinion… --embedder"
SUBJECT = "--dataset --architecture --data --mirror --epochs --seed --out --config"
COMMANDS = {
    "prioritize": PRIORITIZE,
    "nightly": f"{PRIORITIZE} --keep --prometheus",
    "export": "--run --out --format --document-root --inputs… --trust --no-trust --config",
    "attack": f"{POOL} --attack… --epsilon --steps --bounds",
    "retrain": f"{RANKING} --prefix… --seeds --clean… --epochs --train-batch-size --learning-rate --split "
    "--optimizer --best-epoch --no-best-epoch --rounds --no-rounds --selection",
    "train": SUBJECT,
    "reproduce": f"{RAY} {SUBJECT} --prefix… --seeds --model --attack… --retrain-method… --retrain-epochs "
    "--protocol",
    "label": "--run --port --blind --no-blind --random-share --inputs… --browser --no-browser --trust "
    "--no-trust --config",
    "inspect": PRIORITIZE,
    "doctor": f"{RAY} --model --inputs… --train… --out --config",
    "methods": "",
    "layers": f"{MODEL} --layer… --inputs… --config",
    "demo": f"{RAY} --out --config",
}
RANK_KEYWORDS = "activations train_activations features train_features train_labels head labels ids"
SUMMARY_KEYS = """format_version created settings versions devices rows rows_inferred rows_reused
rows_unreadable rows_labelled rows_with_truth rows_queued inference_seconds rows_per_second outputs neurons
classes predicted misclassified misclassified_unlabelled rows_unlabelled_with_truth
attacks methods warnings model reading label_files rows_truncated mistakes_labelled comparison"""
METHOD_KEYS = """seconds apfd apfd_normalized coverage saturated_at found_in_first_tenth score_mean
score_median by_attack notes"""
ESTIMATE_KEYS = "sample accuracy accuracy_interval mistakes_found mistakes_left mistakes_left_interval"
COMPARISON_KEYS = "second_opinion disagreements labelled better worse difference difference_interval"
CHANGES_KEYS = """since rows_added rows_removed rows_newly_labelled queue_newcomers score_mean_shift
score_median_shift class_shift class_share_shifts"""
QUEUE_COLUMNS = """rank id row score predicted predicted_name confidence runner_up runner_up_name
runner_up_confidence random label"""


@pytest.mark.parametrize("name", COMMANDS)
def test_released_options_remain(name):
    parameters = click_command(name).params
    flags = {
        flag + ("…" if parameter.multiple else "")
        for parameter in parameters
        for flag in parameter.opts + parameter.secondary_opts
    }
    assert set(COMMANDS[name].split()) <= flags


def defaults(function, kind):
    parameters = inspect.signature(function).parameters.values()
    return [(one.name, one.default) for one in parameters if one.kind == kind]


def test_released_python_names_and_arguments_remain():
    positional = inspect.Parameter.POSITIONAL_OR_KEYWORD
    keyword = inspect.Parameter.KEYWORD_ONLY
    assert {"InputError", "RunError", "apfd", "prioritize", "rank"} <= set(dir(distgini))
    assert issubclass(distgini.InputError, ValueError)
    assert issubclass(distgini.RunError, RuntimeError)
    assert distgini.__version__[0].isdigit()
    assert defaults(distgini.rank, positional) == [("method", "deepgini"), ("probabilities", None)]
    released = dict.fromkeys(RANK_KEYWORDS.split()) | {"seed": 0, "outputs": "auto", "approximate": None}
    released |= {"second_opinions": (), "embeddings": None, "train_embeddings": None}
    released |= {"budget": 100, "random_share": 0.1}
    assert released.items() <= dict(defaults(distgini.rank, keyword)).items()
    assert list(dict(defaults(distgini.apfd, positional))) == [
        "order",
        "misclassified",
        "normalize",
    ]


def test_released_results_keep_their_names_and_ties():
    pd.DataFrame({"id": list("abcdef"), "cat": 0.5, "dog": 0.5}).to_csv("p.csv", index=False)
    found = distgini.prioritize(probabilities="p.csv", out="run")
    assert set(SUMMARY_KEYS.split()) <= found.keys() == summary().keys()
    assert list(ranking().columns) == ["rank", "id", "row", "score", "predicted", "confidence"]
    assert "".join(ranking().id) == "bdefac"


@pytest.mark.usefixtures("ray_running")
def test_what_format_1_stored_still_opens(cli):
    """The archive is as the first release wrote it, and must never be made again."""
    unpack("format-1.tar.gz")
    first = latest()
    cli("export", "--run", "nights", "--out", "images", "--inputs", "pool.npz", "--inputs", "attacks")
    assert len(list(Path("images/images").iterdir())) == 5
    cli("nightly")
    assert latest() != first
    assert (summary(latest())["rows"], summary(latest())["rows_labelled"]) == (summary(first)["rows"], 3)
    assert summary(latest())["changes"]["rows_added"] == 0
    for method in ("deepgini", "random"):
        pd.testing.assert_frame_equal(ranking(latest(), method), ranking(first, method), atol=1e-6)
    cli("nightly")  # the first night of this release has made the shards again
    assert summary(latest())["rows_inferred"] == 0


@pytest.mark.usefixtures("ray_running")
def test_a_workspace_with_a_journal_still_opens(cli):
    """Two nights of the second release, 32 labels from its page, and two typed into the last queue.csv."""
    unpack("format-1-journal.tar.gz")
    journal = Path("nights/labels/journal.jsonl").read_bytes()
    labels = {line["id"]: line["label"] for line in journal_lines("nights")}
    labelled_on_page = {name for name, label in labels.items() if label}
    typed = set(pd.read_csv(latest() / "queue.csv").dropna().id)
    with serving("--inputs", "pool", run="nights") as server:
        assert server.call("status")["status"]["labelled"] == len(labelled_on_page) == 32
        assert server.call("next", count=3)["cards"].count("<img") == 3
    cli("export", "--run", "nights", "--out", "images", "--inputs", "pool")
    assert len(list(Path("images/images").iterdir())) == 20
    cli("nightly", "--labels", "nights/labels", "--labels", latest() / "queue.csv")
    assert summary(latest())["rows_labelled"] == len(labelled_on_page | typed) == 34
    assert not set(ranking(latest()).id) & (labelled_on_page | typed)
    assert Path("nights/labels/journal.jsonl").read_bytes() == journal


def assert_has_keys(actual, released):
    assert set(released.split()) <= set(actual)


def test_released_summary_keys_routes_and_fields_remain(cli):
    random = np.random.default_rng(0)
    for name in ("p.npy", "old.npy"):
        np.save(name, random.dirichlet([1, 1], 200))
    night = ("nightly", "--probabilities", "p.npy", "--second-opinion", "old.npy", "--classes", "cat,dog")
    night += ("--method", "adaptive", "--random-share", 0.5, "--out", "nights")
    cli(*night)
    assert_has_keys(pd.read_csv(latest() / "queue.csv"), QUEUE_COLUMNS)

    with serving(run="nights") as server:
        assert requests.get(server.url).headers["Content-Type"].startswith("text/html")
        answer = server.call("next", count=22, like=None, large=False)
        assert_has_keys(answer, "cards rows like status")
        skipped, unsure, *rows = answer["rows"]
        changes = [{"row": row, "label": 1, "unsure": False, "skip": False} for row in rows]
        server.call(
            "labels", labels=[*changes, {"row": skipped, "skip": True}, {"row": unsure, "unsure": True}]
        )
        assert_has_keys(server.call("groups"), "groups status")
        status = server.call("release")["status"]
        assert_has_keys(status, "labelled mistakes recent estimate lost")
        assert_has_keys(status["recent"], "rate of")
        estimate = eventually(lambda: server.call("status")["status"]["estimate"], "the estimate")
        assert_has_keys(estimate, ESTIMATE_KEYS)
        assert_has_keys(server.call("next", status=400, count=0), "error")
    assert_has_keys(journal_lines("nights")[0], "id label time")

    cli(*night, "--labels", "nights/labels")
    results = summary(latest())
    assert_has_keys(results, SUMMARY_KEYS)
    assert_has_keys(results["methods"]["adaptive"], f"{METHOD_KEYS} signals weights estimate")
    assert_has_keys(results["methods"]["adaptive"]["estimate"], ESTIMATE_KEYS)
    assert_has_keys(results["comparison"][0], COMPARISON_KEYS)
    assert_has_keys(results["changes"], CHANGES_KEYS)
    assert_has_keys(results["reading"][0], "files rows id outputs label left_out")
    assert_has_keys(results["label_files"]["labels"][0], "file read matched ignored blank how reading")
