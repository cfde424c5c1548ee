"""ONNX models on ONNX Runtime. `file` and `graph` only read the file; `model` runs it."""
