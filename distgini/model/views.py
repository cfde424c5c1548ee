"""Small changes to an image that should not change its class. `consensus` measures whether they do."""

from typing import Any

from distgini.model.runtime import tensorflow

tf = tensorflow()


def views(images: Any, height_axis: int) -> list[Any]:
    """The images moved one pixel each way, with the edge repeated."""

    def moved(rows: Any, axis: int, step: int) -> Any:
        axis += height_axis
        size = tf.shape(rows)[axis]
        return tf.gather(rows, tf.clip_by_value(tf.range(size) + step, 0, size - 1), axis=axis)

    return [moved(images, axis, step) for axis in (0, 1) for step in (-1, 1)]
