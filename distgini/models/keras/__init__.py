"""Keras and SavedModel files. `file` imports no TensorFlow, so the main process can check a model with it."""
