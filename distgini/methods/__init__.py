"""The mathematics, on arrays. Nothing here imports Ray or TensorFlow, or opens a file."""
