"""A layer that passes rows on unchanged, but obeys `order.json` once a folder holds enough files."""

import json
import os
import time
from contextlib import suppress
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf


class Gate(keras.layers.Layer):
    def __init__(self, folder, **options):
        super().__init__(**options)
        self.folder = folder

    def get_config(self):
        return super().get_config() | {"folder": self.folder}

    def compute_output_shape(self, shape):
        return shape

    def obey(self, rows):
        file = Path(self.folder, "order.json")
        with suppress(FileNotFoundError, json.JSONDecodeError):
            order = json.loads(text := file.read_text())
            if sum(not name.startswith(".") for name in os.listdir(order["folder"])) >= order["files"]:
                if order["fail"]:
                    raise ValueError("the gate is shut")
                Path(self.folder, f"held-{os.getpid()}").touch()
                while file.read_text() == text:
                    time.sleep(0.05)
        return np.float32(0)

    def call(self, rows):
        zero = tf.numpy_function(self.obey, [tf.shape(rows)[0]], tf.float32)
        return rows + tf.stop_gradient(tf.reshape(zero, ()))
