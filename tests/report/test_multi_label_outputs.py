"""What other programs get from a multi-label run, and hand back: Label Studio, Prometheus and CI."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families
from support import summary

import distgini

pytestmark = pytest.mark.slow
CLASSES = ["cat", "dog, small", "bird"]
OUTPUTS = {
    "a": [0.9, 0.6, 0.1],
    "b": [0.1, 0.2, 0.3],
    "c": [0.2, 0.1, 0.7],
    "d": [0.8, 0.1, 0.1],
    "e": [0.6] * 3,
}
MODEL = f"import numpy as np\ndef predict(texts): return np.array([{OUTPUTS}[text[0]] for text in texts])"


@pytest.fixture
def given():
    Path("model.py").write_text(MODEL)
    texts = [f"{name} few words of text" for name in OUTPUTS]
    pd.DataFrame({"id": list(OUTPUTS), "text": texts}).to_csv("pool.csv", index=False)
    Path("distgini.toml").write_text(f"classes = {json.dumps(CLASSES)}")
    return ("--model", "model.py::predict", "--inputs", "pool.csv", "--task", "multi-label")


def annotation(*names, **more):
    result = {"from_name": "label", "to_name": "text", "type": "choices", "value": {"choices": list(names)}}
    return {"result": [result] if names else []} | more


def labels_of(run):
    stored = distgini.open_run(run)
    table = pd.read_parquet(Path(run, ".distgini-labelled.parquet"))
    assert stored["task"] == "multi-label"
    return {
        row_id: [name for index, name in enumerate(CLASSES) if label >> index & 1]
        for row_id, label in zip(table.id, table.label, strict=True)
    }


def test_label_studio_gets_multiple_choices_and_gives_back_sets(given, cli):
    cli("prioritize", *given, "--out", "run")
    cli("export", "--run", "run", "--out", "studio", "--format", "label-studio")
    assert ElementTree.parse("studio/labelling-config.xml").find("Choices").get("choice") == "multiple"
    tasks = {task["data"]["distgini_id"]: task for task in json.loads(Path("studio/tasks.json").read_text())}
    assert tasks["a"]["predictions"][0]["result"][0]["value"]["choices"] == ["cat", "dog, small"]
    assert tasks["b"]["predictions"][0]["result"] == []

    tasks["a"]["annotations"] = [annotation("dog, small", "cat"), annotation("cat", "dog, small")]
    tasks["b"]["annotations"] = [annotation()]
    tasks["c"]["annotations"] = [annotation(was_cancelled=True)]
    tasks["d"]["annotations"] = [annotation("cat"), annotation("cat", "bird")]
    tasks["e"]["annotations"] = [annotation("bird")]
    Path("export.json").write_text(json.dumps(list(tasks.values())))
    cli("prioritize", *given, "--out", "run", "--labels", "export.json")
    assert labels_of("run") == {"a": ["cat", "dog, small"], "b": [], "e": ["bird"]}
    [dispute] = [warning for warning in summary()["warnings"] if "disagree" in warning]
    assert "on 1 rows" in dispute and "'d'" in dispute


def test_label_studios_flat_exports(given, cli):
    records = [
        {"distgini_id": "a", "annotation_id": 1, "label": {"choices": ["cat", "bird"]}},
        {"distgini_id": "b", "annotation_id": 2},
        {"distgini_id": "c", "annotation_id": ""},
        {"distgini_id": "d", "annotation_id": 3, "label": "dog, small"},
    ]
    Path("export.json").write_text(json.dumps(records))
    cli("prioritize", *given, "--out", "run", "--labels", "export.json")
    assert labels_of("run") == {"a": ["cat", "bird"], "b": [], "d": ["dog, small"]}

    cells = [json.dumps({"choices": ["cat", "bird"]}), "dog, small"]
    pd.DataFrame({"distgini_id": ["a", "d"], "label": cells}).to_csv("export.csv", index=False)
    cli("prioritize", *given, "--out", "other", "--labels", "export.csv")
    assert labels_of("other") == {"a": ["cat", "bird"], "d": ["dog, small"]}


def test_a_night_reports_each_classs_share_and_is_checked_by_its_wholly_right_rows(given, cli):
    truth = [["cat", "dog, small"], [], ["bird"], ["cat", "bird"], ["bird"]]  # the last two are mistakes
    pd.DataFrame({"id": list(OUTPUTS), "label": map(json.dumps, truth)}).to_csv("truth.csv", index=False)
    cli("nightly", *given, "--truth", "truth.csv", "--out", "nights", "--prometheus", "night.prom")
    families = {
        one.name: one.samples for one in text_string_to_metric_families(Path("night.prom").read_text())
    }
    shares = {sample.labels["class"]: sample.value for sample in families["distgini_predicted_share"]}
    assert shares == {"cat": 0.6, "dog, small": 0.4, "bird": 0.4}
    assert families["distgini_misclassified"][0].value == 2
    for rate, expected in (("precision", [2 / 3, 1 / 2, 1]), ("recall", [1, 1, 2 / 3])):
        assert [sample.value for sample in families[f"distgini_class_{rate}"]] == pytest.approx(expected)

    cli("check", "--run", "nights", "--min-accuracy", 0.6)
    cli("check", "--run", "nights", "--min-accuracy", 0.7, "--junit", "gate.xml", status=3)
    assert "60.00%" in ElementTree.parse("gate.xml").find(".//failure").get("message")


def test_a_baseline_with_other_classes_is_compared_by_their_names(cli):
    for run, order, p in (("old", "a,b", [[0.9, 0.1], [0.9, 0.9]]), ("new", "b,a", [[0.1, 0.9], [0.9, 0.1]])):
        np.save("p.npy", p)
        Path("truth.csv").write_text('label\na\n"a, b"\n')
        given = ("--probabilities", "p.npy", "--classes", order, "--truth", "truth.csv")
        cli("prioritize", *given, "--task", "multi-label", "--out", run)
    printed = cli("check", "--run", "new", "--baseline", "old", "--max-regressions", 0, status=3)
    assert "1 regression" in printed
