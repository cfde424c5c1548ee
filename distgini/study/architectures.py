"""The paper's four architectures. Each takes pixels in 0..1 and ends in a softmax."""

from typing import Any

from distgini.models.keras.runtime import tensorflow
from distgini.study import training

tensorflow()

import keras  # noqa: E402
from keras import layers  # noqa: E402


def _lenet(x: Any, filters: tuple[int, ...], units: tuple[int, ...]) -> Any:
    for count in filters:
        x = layers.MaxPooling2D()(layers.Conv2D(count, 5, padding="same", activation="relu")(x))
    x = layers.Flatten()(x)
    for count in units:
        x = layers.Dense(count, activation="relu")(x)
    return x


def _normalised_convolution(x: Any, filters: int, size: int = 3, stride: int = 1) -> Any:
    x = layers.Conv2D(filters, size, stride, "same", use_bias=False, kernel_initializer="he_normal")(x)
    return layers.BatchNormalization(momentum=0.9)(x)


def lenet1(x: Any) -> Any:
    return _lenet(x, (4, 12), ())


def lenet5(x: Any) -> Any:
    return _lenet(x, (6, 16), (120, 84))


def resnet20(x: Any) -> Any:
    x = layers.ReLU()(_normalised_convolution(x, 16))
    for filters in (16, 16, 16, 32, 32, 32, 64, 64, 64):
        stride = filters // x.shape[-1]  # a block that doubles the filters halves the image
        inner = layers.ReLU()(_normalised_convolution(x, filters, 3, stride))
        shortcut = x if stride == 1 else _normalised_convolution(x, filters, 1, stride)
        x = layers.ReLU()(layers.Add()([shortcut, _normalised_convolution(inner, filters)]))
    return layers.GlobalAveragePooling2D()(x)


def vgg16(x: Any) -> Any:
    for filters, depth in ((64, 2), (128, 2), (256, 3), (512, 3), (512, 3)):
        for _ in range(depth):
            x = layers.ReLU()(_normalised_convolution(x, filters))
        x = layers.MaxPooling2D(padding="same")(x)
    x = layers.Flatten()(x)
    for units in (1024, 512):
        x = layers.Dropout(0.5)(layers.Dense(units, activation="relu")(x))
    return x


_BODIES = {body.__name__: body for body in (lenet1, lenet5, resnet20, vgg16)}


def build(name: str, shape: tuple[int, ...], classes: int, seed: int) -> Any:
    """Return the untrained Keras model of this name, for images of this shape."""
    training.start_afresh(seed)  # so that layers also get the same names every time
    images = keras.Input(shape)
    # A layer's name and random weights depend on when it is created, so the head must stay first.
    head = layers.Dense(classes, activation="softmax")
    body = _BODIES[name]
    return keras.Model(images, head(body(images)), name=name)
