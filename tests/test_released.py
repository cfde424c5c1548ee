"""What releases have promised: commands, options, Python names, and the folders that they stored."""

import inspect
import tarfile
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, click_command, latest, ranking, summary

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
    "label": "--run --port --blind --no-blind --random-share --inputs… --browser --no-browser --trust",
    "inspect": "--model --inputs… --probabilities… --truth --labels… --id-column --output-columns --config",
    "doctor": f"{RAY} --model --inputs… --train… --out --config",
    "methods": "",
    "layers": f"{MODEL} --layer… --inputs… --config",
    "demo": f"{RAY} --out --config",
}
RANK_KEYWORDS = "activations train_activations features train_features train_labels head labels ids"
SUMMARY_KEYS = """format_version created settings versions devices rows rows_inferred rows_reused
rows_unreadable rows_labelled rows_with_truth rows_queued inference_seconds rows_per_second outputs neurons
classes predicted misclassified misclassified_unlabelled rows_unlabelled_with_truth
attacks methods warnings"""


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
    with tarfile.open(ROOT / "tests/format-1.tar.gz") as archive:
        archive.extractall(filter="data")
    first = latest()
    cli("export", "--run", "nights", "--out", "images", "--inputs", "pool.npz", "--inputs", "attacks")
    assert len(list(Path("images/images").iterdir())) == 5
    cli("nightly")
    assert latest() != first
    assert (summary(latest())["rows_inferred"], summary(latest())["rows_labelled"]) == (0, 3)
    assert summary(latest())["changes"]["rows_added"] == 0
    for method in ("deepgini", "random"):
        pd.testing.assert_frame_equal(ranking(latest(), method), ranking(first, method), check_exact=True)
