"""The training loop beside Keras's own `fit`: LeNet-5 on MNIST, the same batch size, after a first epoch."""

import time

import numpy as np
from subjects import MNIST, conclude, rows_of

from distgini.data.dataset import Dataset
from distgini.models.keras.model import KerasModel
from distgini.study import architectures, training
from distgini.study.labelled_rows import LabelledRows

SHAPE, ROWS = (28, 28, 1), 20_000
images, classes = rows_of(MNIST.train)
mapped = LabelledRows.from_dataset(Dataset([str(MNIST.train)]), classes, np.arange(ROWS)).mapped(SHAPE)
floats = images[:ROWS, ..., None] / np.float32(255)
ours = training.epochs(
    KerasModel(architectures.build("lenet5", SHAPE, 10, 0)), [mapped], training.Recipe(9, 0)
)
peer = architectures.build("lenet5", SHAPE, 10, 0)
peer.compile("adam", "sparse_categorical_crossentropy")


def seconds(epoch):
    start_time = time.perf_counter()
    epoch()
    return time.perf_counter() - start_time


def fit():
    peer.fit(floats, classes[:ROWS], batch_size=128, verbose=0)


pairs = [(seconds(fit), seconds(lambda: next(ours))) for _ in range(4)]
print("Seconds an epoch, fit / ours:", ", ".join(f"{a:.2f} / {b:.2f}" for a, b in pairs))
ratio = np.median([a / b for a, b in pairs[1:]])
conclude(("our speed over fit's, at least 0.9", ratio, ratio >= 0.9))
