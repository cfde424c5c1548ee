"""The interface that releases have promised, up to 533f701. These tables only grow.

The tests use the public surface alone, so they also pass with that release's package on the path.
"""

import inspect
import json
import os
import pickle
import re
import signal
import webbrowser
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import requests
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families
from released import Page, open_page
from support import (
    classifier,
    click_command,
    eventually,
    journal_lines,
    latest,
    ranking,
    run_in_process,
    summary,
)

import distgini

# Each command's flags. … marks one that may repeat, and = gives the default that its help states.
RAY = "--workers --gpus-per-worker --cpus-per-worker --address --wait=600"
MODEL = """--model --model-code --trust --no-trust --scale=1 --mean=0 --std=1 --batch-size --resize
--input-shape --model-output"""
POOL = f"""{RAY} {MODEL} --inputs… --out --truth --classes --outputs=auto --shard-rows --seed --config
--id-column --label-column --text-column… --hypothesis-template"""
RANKING = f"""{POOL} --train… --train-labels --labels… --layer… --features --approximate --no-approximate
--cam-memory=128"""
PRIORITIZE = f"""{RANKING} --method…=deepgini --probabilities… --budget=100 --random-share=0.1 --margin
--thin --no-thin --thin-distance=0.1 --output-columns --embeddings… --train-embeddings… --second-opinion…
--embedder --metadata… --engine=auto --precision=full"""
STORED_RUN = "--run --inputs… --text-column… --trust --no-trust --config"
SUBJECT = "--dataset --architecture --data --mirror --epochs=10 --seed --out --config"
SWEEP = "--prefix…=1,2,3,4,5,6,7,8,9,10 --seeds=1"
ATTACKS = "--attack…=fgsm,bim,jsma,cw"
RETRAINED_METHODS = (
    "deepgini,nac-0.75-ctm,nac-0.75-cam,nbc-0-ctm,nbc-0-cam,snac-0-ctm,snac-0-cam,"
    "lsc-1000-100-cam,dsc-1000-2-cam,tknc-1-cam"
)
COMMANDS = {
    "prioritize": PRIORITIZE,
    "nightly": f"{PRIORITIZE} --keep=7 --prometheus --reference… --accept-drift --no-accept-drift",
    "inspect": f"{PRIORITIZE} --out=run",
    "label": f"{STORED_RUN} --port --blind --no-blind --random-share --margin --browser --no-browser",
    "check": "--run --min-accuracy --max-regressions --no-drift --baseline --junit --config",
    "export": f"{STORED_RUN} --out --format=images --mistakes --no-mistakes --document-root",
    "attack": f"{POOL} {ATTACKS} --epsilon --steps=10 --bounds=0,1",
    "retrain": f"""{RANKING} {SWEEP} --method…=deepgini,random --clean… --epochs=10 --train-batch-size=128
        --learning-rate=0.001 --optimizer=adam --split=source --selection=add --best-epoch --no-best-epoch
        --rounds --no-rounds --train-on-sample --no-train-on-sample""",
    "train": SUBJECT,
    "reproduce": f"""{RAY} {SUBJECT} {SWEEP} {ATTACKS} --model --retrain-method…={RETRAINED_METHODS}
        --retrain-epochs=10 --protocol=paper""",
    "doctor": f"{RAY} --model --inputs… --train… --out --config",
    "methods": "",
    "layers": f"{MODEL} --layer… --inputs… --config",
    "demo": f"{RAY} --out=demo --config",
}
METHODS = """deepgini entropy margin least-confidence random nac-K-ctm nac-K-cam nbc-K-ctm nbc-K-cam
snac-K-ctm snac-K-cam tknc-K-cam kmnc-K-cam lsc-B-U-cam dsc-B-U-cam lsa dsa mdsa mlsa mc-dropout ensemble
disagreement nns datis fast diverse badge consensus adaptive"""


def each(names, value):
    return dict.fromkeys(names.split(), value)


# The value that each option takes when it is left out, as a summary's `settings` record it.
POOL_DEFAULTS = {
    **each("model model_code model_output resize batch_size truth id_column label_column", None),
    **each("hypothesis_template shard_rows workers gpus_per_worker cpus_per_worker address", None),
    **each("inputs input_shape text_column classes", []),
    "trust": False,
    "scale": [1],
    "mean": [0],
    "std": [1],
    "wait": 600,
    "outputs": "auto",
    "seed": 0,
}
RANKING_DEFAULTS = {
    **POOL_DEFAULTS,
    **each("train_labels features approximate", None),
    **each("train labels layer", []),
    "cam_memory": 128,
}
PRIORITIZE_DEFAULTS = {
    **RANKING_DEFAULTS,
    **each("embedder margin", None),
    **each("probabilities output_columns embeddings train_embeddings second_opinion metadata", []),
    "method": ["deepgini"],
    "budget": "100",
    "random_share": 0.1,
    "thin": False,
    "thin_distance": 0.1,
    "engine": "auto",
    "precision": "full",
}
NIGHTLY_DEFAULTS = {"keep": 7, "prometheus": None, "reference": [], "accept_drift": False}
ATTACK_DEFAULTS = POOL_DEFAULTS | {"epsilon": None, "steps": 10, "bounds": [0, 1]}
RETRAIN_DEFAULTS = {
    **RANKING_DEFAULTS,
    **each("best_epoch train_on_sample rounds", False),
    "seeds": 1,
    "clean": [],
    "train_batch_size": 128,
    "learning_rate": 0.001,
    "optimizer": "adam",
    "selection": "add",
    "split": "source",
}
EXPORT_DEFAULTS = {"inputs": [], "text_column": [], "trust": False, "format": "images", "mistakes": False}
RANK_DEFAULTS = {
    **each("activations train_activations features train_features train_labels head labels ids", None),
    **each("approximate embeddings train_embeddings margin", None),
    "seed": 0,
    "outputs": "auto",
    "second_opinions": (),
    "budget": 100,
    "random_share": 0.1,
}

# The keys of JSON documents, by their path. A number in a path picks an entry of a list.
PROVENANCE = "format_version created settings versions devices"
ESTIMATE = "sample accuracy accuracy_interval mistakes_found mistakes_left mistakes_left_interval"
METHOD = """seconds apfd apfd_normalized coverage saturated_at found_in_first_tenth score_mean score_median
by_attack notes"""
RUN_KEYS = {
    "": f"""{PROVENANCE} warnings model reading label_files rows rows_inferred rows_reused rows_unreadable
        rows_truncated rows_labelled rows_with_truth rows_unlabelled_with_truth rows_queued rows_per_second
        inference_seconds engine engine_reason half_precision outputs neurons classes predicted
        confidence_mean misclassified misclassified_unlabelled mistakes_labelled attacks methods estimate
        estimate_withheld metadata slices slice_notes comparison""",
    "versions": "distgini python ray tensorflow keras numpy pyarrow",
    "methods.deepgini": METHOD,
    "metadata": "columns left_out files",
    "slices.0": "column value rows labelled mistakes_found error_rate error_rate_interval basis weak",
}
DRIFTED_NIGHT_KEYS = {
    "reading.0": "files rows id outputs label left_out",
    "label_files.labels.0": "file read matched ignored blank changed how reading",
    "metadata.files.0": "file read matched ignored rows_without",
    "estimate": f"{ESTIMATE} labels_for_3_points",
    "methods.adaptive": f"{METHOD} signals weights learned estimate estimate_withheld",
    "methods.adaptive.estimate": f"{ESTIMATE} labels_for_3_points",
    "methods.adaptive.weights": "output",
    "methods.adaptive.learned": "shares held_out_gain",
    "methods.adaptive.learned.shares": "classes metadata signals",
    "comparison.0": """second_opinion disagreements labelled better worse difference difference_interval
        difference_withheld""",
    "changes": """since rows_added rows_removed rows_newly_labelled queue_newcomers score_mean_shift
        score_median_shift class_shift class_share_shifts drift model""",
    "changes.drift": "alarm rows untested earlier_alarm_stands rows_tested reference_rows signals slices",
    "changes.drift.signals.confidence": "distance limit alarm before now",
    "changes.drift.signals.classes": "distance limit alarm before now grew_most",
    "changes.drift.slices.0": "column value rows distance confidence_before confidence_now",
}
NEW_MODEL_NIGHT_KEYS = {
    "changes.model": "rows_compared predictions_changed rows_labelled fixed broken fixed_ids broken_ids",
    "changes.drift": "alarm rows untested earlier_alarm_stands accepted",
    "methods.adaptive.estimate": f"{ESTIMATE} margin labels_needed",
    "comparison.0": "margin labels_needed",
}
HISTORY_KEYS = {
    "": "format_version nights",
    "nights.0": """night created rows rows_added rows_labelled mistakes_labelled confidence_mean accuracy
        accuracy_interval drift_alarm drift_ratio model_changed""",
}
MODEL_KEYS = {
    "model": "framework digest revision",
    "devices.0": "node pid gpu device rows busy_seconds input_wait_seconds",
    "reading.0": "files rows id inputs label left_out",
}
ATTACK_KEYS = {
    "": f"{PROVENANCE} warnings model reading label_files rows attempts_reused attacks",
    "attacks.fgsm": "attempted succeeded seconds median_l0 median_l2 median_linf",
}
ATTACKED_RUN_KEYS = {
    "attacks.fgsm": "rows misclassified",
    "methods.deepgini.by_attack.fgsm": "apfd apfd_normalized mean_position",
    "half_precision": "rows rank_correlation first_tenth_kept predictions_changed",
}
TRIAL = "method prefix seed rows_added accuracy clean_accuracy seconds"
RETRAIN_KEYS = {
    "": f"""{PROVENANCE} warnings model reading label_files rows_t rows_v rows_clean rows_held_out clean
        before trials trials_reused best""",
    "before": "accuracy clean_accuracy",
    "trials.0": TRIAL,
    "best": f"{TRIAL} model",
}
LABEL_STUDIO_KEYS = {
    "0.data": "image distgini_id distgini_digest rank",
    "0.predictions.0": "model_version score result",
    "0.predictions.0.result.0": "from_name to_name type value",
}
STATUS_KEYS = {
    "status": "labelled mistakes recent estimate estimate_withheld lost changed",
    "status.recent": "rate of",
    "status.estimate": ESTIMATE,
}
# Each route under /api, with the fields that it takes besides `tab`, and the keys of its answer.
ROUTES = {
    "next": ({"count": 1, "like": None, "slice": None, "large": False}, "cards rows like status"),
    "groups": ({}, "groups status"),
    "slices": ({}, "slices status"),
    "results": ({"mistakes": True}, "csv status"),
    "labels": ({"labels": []}, "status"),
    "release": ({}, "status"),
    "status": ({}, "status"),
}

# The columns of tables, in their order. `camera` and `file` are metadata.
RANKED = "rank id row score predicted confidence"
RESULTS = "id predicted confidence label correct camera file"
DRIFTED_NIGHT_TABLES = {
    "rankings/deepgini.parquet": RANKED,
    "rankings/adaptive.parquet": f"{RANKED} random",
    "queue.parquet": f"{RANKED} runner_up runner_up_confidence random camera file",
    "queue.csv": """rank id row score predicted predicted_name confidence runner_up runner_up_name
        runner_up_confidence random camera file label""",
    "worse.csv": "id label predicted second_opinion",
    "drift.csv": "id predicted confidence camera file",
}
MODEL_CHANGES = "id change label predicted_before predicted"
METHODS_FRAME = "method apfd apfd_normalized found_in_first_tenth coverage saturated_at seconds"

# Prometheus metrics without their prefix `distgini_`, by the label that they have besides `workspace`.
METRICS = {
    "": """last_success_timestamp_seconds run_seconds rows rows_inferred rows_reused rows_labelled
        rows_unreadable misclassified rows_added rows_removed queue_newcomers score_mean_shift
        score_median_shift class_shift drift_alarm model_changed predictions_changed rows_fixed rows_broken
        weak_slices estimated_accuracy estimated_accuracy_low estimated_accuracy_high""",
    "class": "predicted_share",
    "method": "score_mean apfd_normalized",
    "signal": "drift_distance drift_limit",
}

P, TRUTH = classifier(1000, skill=1.6, n_classes=2)


def assert_has_keys(document, keys_by_path):
    for path, keys in keys_by_path.items():
        entry = document
        for step in filter(None, path.split(".")):
            entry = entry[int(step) if step.isdecimal() else step]
        assert set(keys.split()) <= entry.keys(), path


def assert_has_columns(table, columns):
    """Check the columns of a data frame or a file, and their order. Others may have come between them."""
    if not isinstance(table, pd.DataFrame):
        table = pd.read_csv(table) if Path(table).suffix == ".csv" else pd.read_parquet(table)
    released = columns.split()
    assert [name for name in table if name in released] == released


def assert_has_defaults(settings, defaults, given=""):
    expected = {name: value for name, value in defaults.items() if name not in given.split()}
    assert {name: settings[name] for name in expected} == expected


def arguments(function, kind=inspect.Parameter.POSITIONAL_OR_KEYWORD):
    """Return the names of a function's arguments of one kind, with ... as the default of a required one."""
    parameters = [one for one in inspect.signature(function).parameters.values() if one.kind == kind]
    return [(one.name, ... if one.default is one.empty else one.default) for one in parameters]


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    """A first night with labels, a night on which one camera drifts, and a night with a new model."""
    folder = tmp_path_factory.mktemp("released")
    (folder / "pool").mkdir()
    ids = np.array([f"r{row}" for row in range(1000)])
    cameras = np.where(np.arange(1000) % 2, "north", "south")
    pd.DataFrame({"id": ids, "camera": cameras}).to_csv(folder / "cameras.csv", index=False)
    pd.DataFrame({"id": ids, "label": TRUTH}).to_csv(folder / "truth.csv", index=False)
    opinion = classifier(1000, skill=1.0, n_classes=2)[0]
    is_drifted = (np.arange(1000) >= 800) & (cameras == "south")
    drifted = np.where(is_drifted[:, None], 0.4 + 0.2 * P, P)
    metrics = []

    def save(name, p, rows):
        pd.DataFrame(p, columns=["cat", "dog"]).assign(id=ids)[rows].to_csv(folder / name, index=False)

    def night(*options):
        with pytest.raises(SystemExit, match=r"^0$"):
            run_in_process(
                *("nightly", "--probabilities", folder / "pool", "--out", folder / "nights"),
                *("--second-opinion", folder / "other.csv", "--metadata", folder / "cameras.csv"),
                *("--method", "adaptive", "--method", "deepgini", "--random-share", 0.5),
                *("--prometheus", folder / "night.prom", *options),
            )
        metrics.append((folder / "night.prom").read_text())
        return latest(folder / "nights")

    save("other.csv", opinion, slice(800))
    save("pool/0.csv", P, slice(800))
    first = distgini.open_run(night())
    first.add_labels(first.queue.id, TRUTH[first.queue.row])

    save("other.csv", opinion, slice(1000))
    save("pool/1.csv", drifted, slice(800, 1000))
    drifted_night = night("--truth", folder / "truth.csv")

    save("pool/0.csv", P[:, ::-1], slice(800))
    new_model_night = night("--accept-drift", "--margin", 3)
    return SimpleNamespace(drifted=drifted_night, new_model=new_model_night, metrics=metrics)


@pytest.mark.parametrize("command", COMMANDS)
def test_flags_and_their_stated_defaults_remain(command):
    flags = set()
    for parameter in click_command(command).params:
        stated = re.search(r"Default: ([^ ]+(?:, [^ ]+)*)\.$", parameter.help)
        for flag in parameter.opts + parameter.secondary_opts:
            flag += "…" if parameter.multiple else ""
            flags.add(flag)
            if stated:
                flags.add(f"{flag}={stated[1].replace(', ', ',')}")
    assert set(COMMANDS[command].split()) <= flags


def test_the_methods_and_the_version_are_listed(cli):
    listed = {line.split()[0] for line in cli("methods").splitlines() if line}
    assert set(METHODS.split()) <= listed
    assert cli("--version") == f"distgini {distgini.__version__}\n"


def test_options_that_are_left_out_keep_their_values(cli):
    np.save("p.npy", P)
    cli("prioritize", "--probabilities", "p.npy", "--out", "run")
    cli("nightly", "--probabilities", "p.npy", "--out", "nights")
    from_python = distgini.prioritize(probabilities="p.npy", out="python")
    for results in (summary(), summary(latest()), from_python):
        assert_has_defaults(results["settings"], PRIORITIZE_DEFAULTS, given="probabilities")
        assert (list(results["methods"]), results["rows_queued"]) == (["deepgini"], 100)
    assert_has_defaults(summary(latest())["settings"], NIGHTLY_DEFAULTS)


class Interrupt:
    """Does what Ctrl-C does when it is unpickled."""

    def __reduce__(self):
        return signal.default_int_handler, (int(signal.SIGINT), None)


def test_exit_statuses_remain(cli):
    np.savez("p.npz", p=P, y=TRUTH)
    cli("prioritize", "--probabilities", "p.npz", "--out", "run", status=0)
    cli("check", "--run", "run", "--min-accuracy", 0.5, "--junit", "p.npz/gate.xml", status=1)
    cli("prioritize", "--probabilities", "missing.npy", "--out", "run", status=2)
    cli("prioritize", "--no-such-flag", status=2)
    cli("check", "--run", "run", "--min-accuracy", 1, status=3)
    Path("p.pkl").write_bytes(pickle.dumps(Interrupt()))
    cli("prioritize", "--probabilities", "p.pkl", "--trust", "--out", "run", status=130)


def test_python_names_and_arguments_remain():
    names = {"InputError", "Run", "RunError", "apfd", "open_run", "prioritize", "rank"}
    assert names <= set(distgini.__all__) & set(dir(distgini))
    assert issubclass(distgini.InputError, ValueError)
    assert issubclass(distgini.RunError, RuntimeError)
    assert issubclass(distgini.Run, dict)
    assert distgini.__version__[0].isdigit()
    assert arguments(distgini.rank) == [("method", "deepgini"), ("probabilities", None)]
    assert_has_defaults(dict(arguments(distgini.rank, inspect.Parameter.KEYWORD_ONLY)), RANK_DEFAULTS)
    assert arguments(distgini.apfd) == [("order", ...), ("misclassified", ...), ("normalize", False)]
    assert arguments(distgini.open_run) == [("path", ...)]
    assert arguments(distgini.prioritize)[:2] == [("model", None), ("inputs", None)]
    assert arguments(distgini.Run.add_labels) == [("self", ...), ("labels", ...), ("classes", None)]


def test_prioritize_takes_every_option_as_a_keyword():
    given = {"probabilities": P, "out": "run"}
    spelled_out = distgini.prioritize(**PRIORITIZE_DEFAULTS | given)
    left_open = distgini.prioritize(**dict.fromkeys(PRIORITIZE_DEFAULTS) | given)  # None is "not given"
    for run in (spelled_out, left_open):
        assert_has_defaults(run["settings"], PRIORITIZE_DEFAULTS, given="probabilities")
    with pytest.raises(distgini.InputError, match="Did you mean 'budget'"):
        distgini.prioritize(**given, budgte=5)


def test_the_keywords_of_prioritize_reach_the_run():
    chosen = {
        "method": ["entropy", "random"],
        "budget": "5%",
        "random_share": 0.3,
        "seed": 4,
        "wait": 9,
        "classes": ["cat", "dog"],
        "outputs": "probabilities",
        "id_column": "none",
        "trust": True,
        "label_column": "none",
        "approximate": False,
        "cam_memory": 16,
        "thin_distance": 0.2,
        "scale": [2],
        "mean": [0.5],
        "std": [4],
        "batch_size": 50,
        "shard_rows": 400,
        "workers": 1,
        "gpus_per_worker": 0,
        "cpus_per_worker": 1,
        "engine": "native",
    }
    run = distgini.prioritize(lambda x: (4 * x + 0.5) / 2, P, **chosen)
    assert {name: run["settings"][name] for name in chosen} == chosen
    assert len(run.queue) == 50
    assert Path(run.path, "summary.json").exists()  # without `out`, in a temporary folder


def test_a_margin_puts_adaptive_in_place_of_the_default_method_or_before_a_named_one():
    assert list(distgini.prioritize(probabilities=P, margin=3, out="run")["methods"]) == ["adaptive"]
    named = distgini.prioritize(probabilities=P, margin=3, method="deepgini", out="run")
    assert list(named["methods"]) == ["adaptive", "deepgini"]


def test_what_rank_returns_remains():
    plain = distgini.rank(P)
    assert list(plain) == RANKED.split()
    assert_has_keys(plain.attrs, {"": "coverage saturated_at notes"})
    adaptive = distgini.rank(P, margin=3)
    assert_has_columns(adaptive, f"{RANKED} random")
    assert_has_keys(adaptive.attrs, {"": "signals weights learned estimate_withheld", "estimate": ESTIMATE})
    compared = distgini.rank("disagreement", P, second_opinions=[P[::-1]])
    assert_has_keys(compared.attrs, {"comparison.0": DRIFTED_NIGHT_KEYS["comparison.0"]})


def test_ties_keep_their_order():
    pd.DataFrame({"id": list("abcdef"), "cat": 0.5, "dog": 0.5}).to_csv("p.csv", index=False)
    distgini.prioritize(probabilities="p.csv", out="run")
    assert list(ranking()) == RANKED.split()
    assert "".join(ranking().id) == "bdefac"


def test_the_members_of_a_run_remain():
    run = distgini.prioritize(probabilities=P, method="adaptive", out="run")
    assert isinstance(run, distgini.Run)
    assert dict(run) == summary() == distgini.open_run(path=Path("run"))
    assert run.path == str(Path("run").absolute())
    assert run.estimate is None
    run.add_labels(labels=run.queue.id, classes=TRUTH[run.queue.row])
    assert_has_keys(run.estimate, {"": ESTIMATE})
    assert_has_columns(run.ranking, RANKED)
    assert_has_columns(run.queue, RANKED)
    assert_has_columns(run.results, "id predicted confidence label correct")
    assert_has_columns(run.methods, METHODS_FRAME)
    assert_has_keys(journal_lines(), {"0": "id label time source"})


def test_the_page_keeps_its_options_and_their_defaults(monkeypatch):
    opened = []
    monkeypatch.setenv("BROWSER", "any")
    monkeypatch.setattr(webbrowser, "open", opened.append)
    np.save("x.npy", np.zeros((1000, 2, 2), np.uint8))
    run = distgini.prioritize(probabilities=P, out="run")

    served = run.label()
    try:
        assert eventually(lambda: opened, "the browser") == [served.url]
        cards = Page(served.url).call("next", count=100)["cards"]
        assert cards.count("random sample") == 10
        assert len(Page(served.url).call("next")["rows"]) == 1
        Page(served.url).call("results")
    finally:
        served.stop()
    with pytest.raises(requests.ConnectionError):
        requests.get(served.url)

    options = {"port": 0, "inputs": "x.npy", "text_column": [], "trust": False, "margin": None}
    with open_page("run", blind=True, random_share=0.5, **options) as page:
        cards = page.call("next", count=100)["cards"]
        assert (cards.count("random sample"), cards.count("<img")) == (50, 100)
        page.call("results", status=403)
    assert len(opened) == 1


def test_routes_and_their_fields_remain():
    distgini.prioritize(probabilities=P, out="run")
    with open_page("run", random_share=1) as page:
        assert requests.get(page.url).headers["Content-Type"].startswith("text/html")
        assert requests.get(page.root).status_code == 403
        skipped, unsure, *rows = page.call("next", count=22)["rows"]
        labels = [{"row": row, "label": int(TRUTH[row]), "unsure": False, "skip": False} for row in rows]
        page.call("labels", labels=[*labels, {"row": skipped, "skip": True}, {"row": unsure, "unsure": True}])
        eventually(lambda: page.call("status")["status"]["estimate"], "the estimate")
        for route, (fields, keys) in ROUTES.items():
            assert_has_keys(page.call(route, **fields), {"": keys} | STATUS_KEYS)
        n_mistakes = np.sum(P[rows].argmax(axis=1) != TRUTH[rows])
        assert len(page.call("results", mistakes=True)["csv"].splitlines()) == 1 + n_mistakes
        assert len(page.call("results")["csv"].splitlines()) == 1 + 20
        assert_has_keys(page.call("next", status=400, count=0), {"": "error"})
    assert [line["id"] for line in journal_lines() if line.get("unsure")] == [str(unsure)]


def test_the_keys_of_summaries_and_the_history_remain(nights):
    assert_has_keys(summary(nights.drifted), RUN_KEYS | DRIFTED_NIGHT_KEYS)
    assert_has_keys(summary(nights.new_model), RUN_KEYS | NEW_MODEL_NIGHT_KEYS)
    assert_has_keys(json.loads((nights.new_model / "history.json").read_text()), HISTORY_KEYS)
    assert summary(nights.drifted)["format_version"] == 1


def test_the_columns_of_tables_remain(nights, cli):
    for name, columns in DRIFTED_NIGHT_TABLES.items():
        assert_has_columns(nights.drifted / name, columns)
    assert_has_columns(nights.new_model / "model-changes.csv", MODEL_CHANGES)
    for suffix in ("csv", "parquet"):
        cli("export", "--run", nights.drifted, "--format", suffix, "--out", f"results.{suffix}")
        assert_has_columns(f"results.{suffix}", RESULTS)


def test_prometheus_metrics_and_their_labels_remain(nights):
    families = [family for text in nights.metrics for family in text_string_to_metric_families(text)]
    written = {(sample.name, *sorted(sample.labels)) for family in families for sample in family.samples}
    for label, names in METRICS.items():
        labels = sorted(["workspace", *label.split()])
        assert {(f"distgini_{name}", *labels) for name in names.split()} <= written


def test_the_lines_and_the_junit_report_of_check_remain(nights, cli):
    tests = ("--min-accuracy", "1%", "--max-regressions", 0, "--no-drift")
    printed = cli("check", "--run", nights.drifted, *tests, "--junit", "gate.xml", status=3)
    verdicts = [line.split(":")[0] for line in printed.splitlines()]
    assert verdicts == ["PASS min-accuracy", "PASS max-regressions", "FAIL no-drift"]
    suite = ElementTree.parse("gate.xml").find("testsuite")
    assert {"name": "distgini check", "tests": "3", "failures": "1"}.items() <= suite.attrib.items()
    failed = {case.get("name"): case.find("failure") is not None for case in suite}
    assert failed == {"min-accuracy": False, "max-regressions": False, "no-drift": True}


def test_what_is_written_about_images_remains(cli):
    Path("pool").mkdir()
    for number in range(3):
        Image.fromarray(np.full((2, 2), number, np.uint8)).save(f"pool/{number}.png")
    Path("pool/torn.png").write_bytes(Path("pool/0.png").read_bytes()[:45])
    run = distgini.prioritize(lambda images: P[: len(images)], "pool", out="run")
    assert_has_keys(run, RUN_KEYS | {"model": MODEL_KEYS["model"]})
    assert_has_columns("run/unreadable.csv", "id row reason")
    queued = f"{RANKED} runner_up runner_up_confidence"
    assert_has_columns("run/queue.csv", f"{queued} distgini_digest label")

    cli("export", "--run", "run", "--out", "images")
    assert_has_keys(summary("images"), {"": f"{PROVENANCE} rows"})
    assert_has_defaults(summary("images")["settings"], EXPORT_DEFAULTS)
    assert_has_columns("images/queue.csv", f"{queued} image distgini_digest label")
    cli("export", "--run", "run", "--out", "studio", "--format", "label-studio")
    assert_has_keys(json.loads(Path("studio/tasks.json").read_text()), LABEL_STUDIO_KEYS)
    assert Path("studio/labelling-config.xml").exists()
    run.add_labels({"0.png": 1})
    assert_has_columns(run.results, "id predicted confidence label correct path distgini_digest")


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_what_attack_and_retrain_write_remains(digits, cli):
    np.savez("few.npz", x=digits.x[:40], y=digits.y[:40])
    given = ("--model", digits.model, "--inputs", "few.npz", "--workers", 1)
    cli("attack", *given, "--attack", "fgsm", "--out", "attacks")
    assert_has_keys(summary("attacks"), MODEL_KEYS | ATTACK_KEYS)
    assert_has_defaults(summary("attacks")["settings"], ATTACK_DEFAULTS, given="model inputs workers")
    assert_has_columns(next(Path("attacks").glob("fgsm-*.parquet")), "id image label attack source_id")

    cli("prioritize", *given, "--inputs", "attacks", "--precision", "half", "--out", "run")
    assert_has_keys(summary(), RUN_KEYS | MODEL_KEYS | ATTACKED_RUN_KEYS)

    one_trial = ("--method", "deepgini", "--prefix", 50, "--epochs", 1)
    cli("retrain", *given, "--train", "few.npz", *one_trial, "--out", "better")
    assert_has_keys(summary("better"), RETRAIN_KEYS)
    assert_has_defaults(summary("better")["settings"], RETRAIN_DEFAULTS, given="model inputs workers train")
    assert_has_columns("better/retraining.csv", TRIAL)
    assert {"best.keras", "retraining.png"} <= set(os.listdir("better"))
