"""ONNX models on ONNX Runtime. `file` reads a model without running it, and `model` loads it."""
