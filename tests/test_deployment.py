"""The files in cluster/, against their real schemas and the real command line."""

import gzip
import json
import os
import re
import shlex
import shutil
import subprocess
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from support import ROOT, click_command

from distgini import cli

CLUSTER = ROOT / "cluster"


def load(name):
    return yaml.safe_load((CLUSTER / name).read_text())


def strict(schema):
    """KubeRay's schemas accept unknown keys, and so would let a typing error through."""
    if isinstance(schema.get("properties"), dict):
        schema.setdefault("additionalProperties", False)
    for child in [
        *schema.get("properties", {}).values(),
        schema.get("items"),
        schema.get("additionalProperties"),
    ]:
        if isinstance(child, dict):
            strict(child)
    return schema


@pytest.mark.parametrize("kind", ["rayjob", "raycronjob"])
def test_kuberay_manifests_match_their_schema(kind):
    if not (schemas := os.environ.get("DISTGINI_SCHEMAS")):
        pytest.skip("DISTGINI_SCHEMAS does not name a folder of KubeRay's resource definitions")
    definition = yaml.load(
        gzip.decompress(Path(schemas, f"ray.io_{kind}s.yaml.gz").read_bytes()), yaml.CSafeLoader
    )
    [v1] = [one for one in definition["spec"]["versions"] if one["name"] == "v1"]
    validator = jsonschema.Draft4Validator(strict(v1["schema"]["openAPIV3Schema"]))
    validator.validate(manifest := load(f"kubernetes/{kind}.yaml"))
    assert not validator.is_valid(json.loads(json.dumps(manifest).replace("mountPath", "mountPoint")))
    assert not validator.is_valid(json.loads(json.dumps(manifest).replace("tolerations", "toleration")))


@pytest.mark.parametrize("kind", ["rayjob", "raycronjob"])
def test_ray_clusters_need_a_token_and_scale_from_and_to_zero(kind):
    job = load(f"kubernetes/{kind}.yaml")["spec"]
    cluster = (job := job.get("jobTemplate", job))["rayClusterSpec"]
    assert job["shutdownAfterJobFinishes"]
    assert (cluster["authOptions"]["mode"], cluster["rayVersion"]) == ("token", version("ray"))
    assert cluster["enableInTreeAutoscaling"]
    assert [group["minReplicas"] for group in cluster["workerGroupSpecs"]] == [0]


@pytest.mark.parametrize("name", ["cronjob", "storage"])
def test_kubernetes_manifests_match_their_schema(name):
    kubernetes_validate.validate(manifest := load(f"kubernetes/{name}.yaml"), "1.33", strict=True)
    manifest["spec"]["misspelt"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifest, "1.33", strict=True)


def test_the_launcher_file_matches_rays_schema():
    schema = json.loads((files("ray.autoscaler") / "ray-schema.json").read_text())
    schema["properties"]["provider"]["additionalProperties"] = False
    jsonschema.validate(launcher := load("launcher.yaml"), schema)
    assert (launcher["auth_mode"], launcher["setup_commands"]) == ("token", [])


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_units():
    for unit in (CLUSTER / "systemd").iterdir():
        Path(unit.name).write_text(
            unit.read_text().replace("/opt/distgini/bin/distgini", shutil.which("distgini"))
        )
    units = [f"./{unit.name}" for unit in Path().iterdir()]
    checked = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stderr
    assert "distgini" not in checked.stderr  # an unknown key is only a warning


def test_an_alert_watches_for_the_absence_of_the_last_success():
    [group] = load("prometheus-alerts.yaml")["groups"]
    assert "absent(distgini_last_success_timestamp_seconds)" in [rule["expr"] for rule in group["rules"]]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("promtool"), reason="Prometheus is not installed")
@pytest.mark.parametrize(
    ("hours_reported", "firing"),
    [
        ({}, ['alertname="DistginiNoMetrics"']),
        ({"a": 30}, []),
        ({"a": 30, "b": 10}, ['alertname="DistginiMetricsLost",workspace="b"']),
    ],
)
def test_prometheus_alerts_when_a_workspace_does_not_report(hours_reported, firing):
    name = "distgini_last_success_timestamp_seconds"
    series = [
        {"series": f'{name}{{workspace="{workspace}"}}', "values": f"0+300x{12 * hours}"}
        for workspace, hours in hours_reported.items()
    ]
    query = {
        "expr": 'sum by (alertname, workspace) (ALERTS{alertstate="firing"})',
        "eval_time": "28h",
        "exp_samples": [{"labels": f"{{{labels}}}", "value": 1} for labels in firing],
    }
    test = {"interval": "5m", "input_series": series, "promql_expr_test": [query]}
    rules = {"rule_files": [str(CLUSTER / "prometheus-alerts.yaml")], "evaluation_interval": "5m"}
    Path("test.yaml").write_text(yaml.safe_dump(rules | {"tests": [test]}))
    tested = subprocess.run(["promtool", "test", "rules", "test.yaml"], capture_output=True, text=True)
    assert tested.returncode == 0, tested.stdout + tested.stderr


def entry_points():
    script = (ROOT / load("kubernetes/rayjob.yaml")["spec"]["entrypoint"]).read_text().replace("\\\n", "")
    pod = load("kubernetes/cronjob.yaml")["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    return [
        *re.findall(r"^jobs/.*", script, re.MULTILINE),
        load("kubernetes/raycronjob.yaml")["spec"]["jobTemplate"]["entrypoint"],
        shlex.join(pod["containers"][0]["command"]),
        *re.findall(r"ExecStart=\S*/(.*)", (CLUSTER / "systemd/distgini-nightly.service").read_text()),
    ]


def documented_commands():
    paths = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    # The tutorial's commands rely on its settings file, and test_tutorial.py runs them.
    pages = "".join(page.read_text() for page in paths if page.name != "tutorial.md")
    return re.findall(r"^distgini [a-z]+ --.*", pages.replace("\\\n", ""), re.MULTILINE)


@pytest.mark.parametrize("line", entry_points() + documented_commands(), ids=lambda line: line[:30])
def test_entry_points_and_documented_commands_parse(line):
    program, *words = shlex.split(
        line.replace("/data/distgini.toml", str(CLUSTER / "distgini.toml")), comments=True
    )
    command = words.pop(0) if program == "distgini" else Path(program).stem
    assert program == "distgini" or os.access(ROOT / program, os.X_OK)
    parsed = click_command(command).make_context(command, words)
    assert cli.resolve(command, **parsed.params).model_fields_set


def test_the_image_copies_what_exists_and_does_not_run_as_root():
    lines = [line.split() for line in (CLUSTER / "Dockerfile").read_text().splitlines()]
    copied = {source for line in lines if line[:1] == ["COPY"] for source in line[1:-1]}
    assert copied == set(re.findall("^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert all((ROOT / source).exists() for source in copied)
    assert ["USER", "1000"] in lines


def pod_specs(node):
    """Yield every pod specification in a manifest."""
    if isinstance(node, dict) and "containers" in node:
        yield node
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from pod_specs(child)


def test_the_manifests_fit_the_image_and_each_other():
    image, launcher = (CLUSTER / "Dockerfile").read_text(), load("launcher.yaml")
    uid, user = re.search(r"useradd --create-home --uid (\d+) (\w+)", image).groups()
    assert f"ENV HOME=/home/{user} LD_LIBRARY_PATH=/usr/local/nvidia/lib64" in image
    assert launcher["docker"]["worker_run_options"] == ["--gpus=all"]
    assert not {"run_options", "head_run_options"} & launcher["docker"].keys()  # the head has no GPU
    for node in launcher["available_node_types"].values():
        assert {"ImageId", "IamInstanceProfile"} <= node["node_config"].keys()
    claim = load("kubernetes/storage.yaml")["metadata"]["name"]
    for name in ("cronjob", "rayjob", "raycronjob"):
        pods = [pod for pod in pod_specs(load(f"kubernetes/{name}.yaml")) if pod.get("volumes")]
        assert pods
        for pod in pods:
            security = pod["securityContext"]
            assert (security["fsGroup"], security["fsGroupChangePolicy"]) == (int(uid), "OnRootMismatch")
            assert claim in [
                volume.get("persistentVolumeClaim", {}).get("claimName") for volume in pod["volumes"]
            ]
