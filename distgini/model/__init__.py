"""All that knows Keras. `file` and `spec` need no TensorFlow, and are all that a driver imports."""
