from pathlib import Path

import pytest


@pytest.mark.parametrize(
    "model", ["net.safetensors", "net.onnx", "net.joblib", "net.py::net", "hf:owner/net"]
)
def test_retrain_points_a_model_of_another_framework_to_its_own_training_before_opening_it(model, cli):
    for suffix in ("safetensors", "onnx", "joblib", "py"):
        Path(f"net.{suffix}").write_text("not opened")
    printed = cli("retrain", "--model", model, "--inputs", "x", "--train", "y", "--out", "run", status=2)
    assert "training_set()" in printed
    assert "--trained-on" in printed
    assert not Path("run").exists()
