"""Keras and SavedModel files. Only `file` imports no TensorFlow, and only it runs in the driver."""
