"""--screen, with a real copy in int8 of a convolutional network, against that network in ONNX Runtime."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import PageClient, by_row, latest, ranking, softmax, summary

import distgini
from distgini.inference import cheap_copy, samples
from distgini.workflows.steps import screening_advice

pytestmark = pytest.mark.usefixtures("ray_running")
N_ROWS, BUDGET = 4000, 40


def save_network(path, seed=0, change=0.0, last="Softmax"):
    """Save a network with random weights, and return the function from images to its probabilities."""
    import onnx
    import onnxruntime

    random = np.random.default_rng(seed)
    weights = {"a": random.normal(size=(8, 3, 3, 3)) / 3, "b": random.normal(size=(8, 8, 3, 3)) / 5}
    dense = random.normal(size=(128, 5)) + change * random.normal(size=(128, 5))
    weights["w"] = (dense - dense.mean(axis=0)) / 3
    model = onnx.parser.parse_model(
        '<ir_version: 8, opset_import: ["": 17]> g (float[N,3,8,8] x) => (float[N,5] p) { c = Conv(x, a) '
        f"r = Relu(c) d = Conv(r, b) s = Relu(d) f = Flatten(s) z = MatMul(f, w) p = {last}(z) }}"
    )
    arrays = [onnx.numpy_helper.from_array(np.float32(values), name) for name, values in weights.items()]
    model.graph.initializer.extend(arrays)
    onnx.save(model, path)
    session = onnxruntime.InferenceSession(path)
    return lambda images: session.run(None, {"x": images})[0].astype(float)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("screening")
    predict = save_network(str(folder / "m.onnx"))
    x = np.random.default_rng(1).normal(size=(N_ROWS + 2000, 3, 8, 8)).astype(np.float32)
    p = predict(x)
    truth = (softmax(np.log(p + 1e-9)).cumsum(1) > np.random.default_rng(2).random((len(x), 1))).argmax(1)
    return SimpleNamespace(folder=folder, x=x, p=p, gini=1 - np.square(p).sum(1), truth=truth)


@pytest.fixture
def given(network, monkeypatch):
    """The options of a screened run. So small a network gains nothing, so its copy is used regardless."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(network.folder / "cache"))
    monkeypatch.setattr(cheap_copy, "_GUESSED_SECONDS_TO_REPAY", 0)
    monkeypatch.setattr(cheap_copy, "_MOST_TIME", np.inf)
    monkeypatch.setattr(cheap_copy, "_LEAST_SECONDS_SAVED", -np.inf)
    monkeypatch.setattr(samples, "at_random", samples.spread)  # so that the copy is much the same each time
    Path("pool").mkdir()
    np.save("pool/a.npy", network.x[:N_ROWS])
    return "--model", network.folder / "m.onnx", "--inputs", "pool", "--budget", BUDGET, "--screen"


def label(rows, network, ids):
    table = pd.DataFrame({"id": ids, "label": network.truth[rows]})
    table.to_csv("labels.csv", mode="a", header=not Path("labels.csv").exists(), index=False)


def assert_exact_rows_are_the_models(ranked, network):
    exact, rough = ranked[ranked.exact], ranked[~ranked.exact]
    np.testing.assert_allclose(exact.confidence, network.p[exact.row].max(1), atol=1e-5)
    assert np.abs(rough.confidence - network.p[rough.row].max(1)).max() > 1e-2


@pytest.mark.slow
def test_the_queue_is_the_models_own_and_more_rows_become_exact_as_labelling_goes_on(given, network, cli):
    cli("prioritize", *given, "--out", "run")
    facts, labelled = summary()["screening"], []
    assert facts["copy"] == "int8"
    assert BUDGET < facts["rows_exact"] == ranking().exact.sum() < N_ROWS / 4
    assert "cheap copy" in Path("run/report.html").read_text()
    for _ in range(3):
        queue = pd.read_parquet("run/queue.parquet")
        best = [row for row in np.argsort(-network.gini[:N_ROWS]) if row not in labelled][:BUDGET]
        assert queue.exact.all()
        assert len(set(queue.row) & set(best)) >= BUDGET - 2
        np.testing.assert_allclose(queue.score, network.gini[queue.row], atol=1e-5)
        assert_exact_rows_are_the_models(ranking(), network)
        label(queue.row, network, queue.id)
        labelled += list(queue.row)
        cli("prioritize", *given, "--out", "run", "--labels", "labels.csv")
        assert summary()["rows_inferred"] == 0
        assert summary()["checked"][0]["result"] == "agrees"
    assert summary()["screening"]["rows_exact"] > facts["rows_exact"]
    assert summary()["mistakes_labelled"] == np.sum(network.p.argmax(1)[labelled] != network.truth[labelled])
    cli("prioritize", *given, "--out", "run", "--labels", "labels.csv")
    assert summary()["screening"]["rows_made_exact"] == 0


@pytest.mark.slow
def test_a_truth_and_labels_from_anywhere_are_compared_with_the_models_own_predictions(given, network, cli):
    cli("prioritize", *given, "--out", "plain")
    predicted, truth = network.p[:N_ROWS].argmax(1), network.truth[:N_ROWS]
    fooled = np.flatnonzero(by_row(ranking("plain"), "predicted") != predicted)
    assert len(fooled) > 3  # more than the truth may leave below
    assert not summary("plain")["screening"]["predictions_are_exact"]

    label(fooled, network, by_row(ranking("plain"), "id")[fooled])
    cli("prioritize", *given, "--out", "run", "--labels", "labels.csv")
    assert summary()["mistakes_labelled"] == np.sum(predicted[fooled] != truth[fooled])

    np.save("truth.npy", truth)
    cli("prioritize", *given, "--out", "judged", "--truth", "truth.npy")
    assert np.sum(by_row(ranking("judged"), "predicted") != predicted) <= 2
    assert summary("judged")["screening"]["rows_exact"] < N_ROWS / 2


@pytest.mark.slow
def test_the_page_and_a_notebook_hand_out_only_exact_rows(given, network, cli):
    cli("prioritize", *given, "--out", "run")
    exact = ranking().query("exact")
    rows = distgini.open_run("run").next(N_ROWS)
    assert len(rows) >= BUDGET
    assert set(rows.id) <= set(exact.id)
    with PageClient() as page:
        assert "exact" in json.dumps(page.status)


@pytest.mark.slow
def test_a_label_of_a_row_that_only_the_copy_saw_is_not_said_to_be_learnt(given, network, cli):
    cli("prioritize", *given, "--out", "run", "--random-share", 1)
    run = distgini.open_run("run")
    rows = pd.concat([run.next(BUDGET), ranking().query("not exact").head(40)])
    run.add_labels(dict(zip(rows.id, network.truth[rows.row].tolist(), strict=True)))
    assert run.estimate["rows_maybe_learnt"] == 0


@pytest.mark.slow
def test_nights_keep_their_draws_and_raise_no_alarm_when_screening_begins_and_ends(given, network, cli):
    def night(*options):
        labels = ("--labels", "labels.csv") if Path("labels.csv").exists() else ()
        cli("nightly", *options, "--random-share", 0.5, "--out", "nights", *labels)
        queue = pd.read_parquet(latest() / "queue.parquet")
        label(queue.row, network, queue.id)
        return summary(latest()), queue

    night(*given[:-1])
    for number, options in enumerate((given, given, given[:-1]), start=1):
        np.save(f"pool/b{number}.npy", network.x[N_ROWS:][600 * (number - 1) : 600 * number])
        facts, queue = night(*options)
        assert facts["changes"]["model"] is None
        assert not facts["changes"]["drift"]["alarm"]
        assert facts["estimate"]["sample"] == number * BUDGET // 2
        np.testing.assert_allclose(queue.confidence, network.p[queue.row].max(1), atol=1e-5)


@pytest.mark.slow
def test_a_new_model_is_compared_on_the_rows_on_which_the_models_themselves_differ(given, network, cli):
    cli("nightly", *given, "--out", "nights")
    new = save_network("new.onnx", change=0.2)(network.x[:N_ROWS])
    cli("nightly", "--model", "new.onnx", *given[2:], "--out", "nights")
    is_disputed = new.argmax(1) != network.p[:N_ROWS].argmax(1)
    assert summary(latest())["changes"]["model"]["predictions_changed"] == pytest.approx(
        is_disputed.sum(), abs=3
    )
    queue = pd.read_parquet(latest() / "queue.parquet")
    assert queue.exact.all()
    assert is_disputed[queue.row].mean() > 0.9


def test_a_quick_model_runs_on_every_row_itself(network, cli):
    np.save("x.npy", network.x[:1000])
    printed = cli(
        "prioritize", "--model", network.folder / "m.onnx", "--inputs", "x.npy", "--screen", "--out", "run"
    )
    assert "No cheap copy screens the pool" in printed
    assert ranking().exact.all()
    assert summary()["screening"]["copy"] is None


def test_a_slow_run_mentions_screening_if_that_could_serve_it(given, cli, monkeypatch):
    monkeypatch.setattr(screening_advice.processor, "has_int8_products", lambda: True)
    run = ("prioritize", *given[:-1])
    assert "--screen" not in cli(*run, "--out", "quick")
    monkeypatch.setattr(screening_advice, "_SLOW_RUN_SECONDS", 0)
    monkeypatch.setattr(screening_advice, "_SLOW_ROW_SECONDS", 0)
    assert "With --screen" in cli(*run, "--out", "slow")
    assert "--screen" not in cli(*run, "--out", "slow")  # which reuses everything


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (("--method", "consensus"), "cannot serve consensus.*It serves deepgini, entropy"),
        (("--method", "deepgini", "--method", "nac-0-cam"), "cannot serve nac-0-cam"),
        (("--margin", "3"), "--random-share instead"),
        (("--thin",), "cannot serve --thin"),
        (("--precision", "half"), "Leave out --precision"),
    ],
)
def test_what_it_cannot_serve_is_refused_before_any_work(options, reason, cli):
    printed = cli(
        "prioritize", "--model", "m.onnx", "--inputs", "x.npy", "--screen", *options, "--out", "run", status=2
    )
    assert re.search(reason, " ".join(printed.split()))


@pytest.mark.slow
def test_under_a_threshold_the_rows_at_its_boundary_are_exact(given, network, cli):
    threshold = ("--threshold", "0.1,0.5,0.5,0.5,0.5")
    cli("prioritize", *given, *threshold, "--out", "run")
    cli("prioritize", *given[:-1], *threshold, "--out", "full")
    assert not ranking().exact.all()
    assert len(set(ranking().row[:BUDGET]) & set(ranking("full").row[:BUDGET])) >= BUDGET - 2
    assert np.sum(by_row(ranking(), "predicted") != by_row(ranking("full"), "predicted")) <= 2


@pytest.mark.slow
def test_a_multi_label_model_is_screened_by_its_expected_errors(given, network, cli):
    p = save_network("tags.onnx", last="Sigmoid")(network.x[:N_ROWS])
    cli("prioritize", "--model", "tags.onnx", *given[2:], "--task", "multi-label", "--out", "run")
    ranked, expected = ranking("run", "expected-errors"), np.minimum(p, 1 - p).sum(axis=1)
    assert not ranked.exact.all()
    assert len(set(ranked.row[:BUDGET]) & set(np.argsort(-expected)[:BUDGET])) >= BUDGET - 2
    np.testing.assert_allclose(ranked.score[:BUDGET], expected[ranked.row[:BUDGET]], atol=1e-5)
