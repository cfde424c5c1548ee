"""Small changes to an image that should not change its class. `consensus` measures whether they do."""

from typing import Any

from distgini.model.runtime import tensorflow

tf = tensorflow()


def views(images: Any, height_axis: int) -> list[Any]:
    """The images moved one pixel each way, softened, median-filtered, and mirrored.

    Not every change suits every model: a mirrored digit is no digit. `consensus` learns that from the pool.
    """
    down, across = height_axis, height_axis + 1

    def moved(rows: Any, axis: int, step: int) -> Any:
        size = tf.shape(rows)[axis]
        return tf.gather(rows, tf.clip_by_value(tf.range(size) + step, 0, size - 1), axis=axis)

    def softened(rows: Any, axis: int) -> Any:
        return (rows + moved(rows, axis, 1)) / 2

    def median(rows: Any, axis: int) -> Any:
        before, after = moved(rows, axis, -1), moved(rows, axis, 1)
        return tf.maximum(tf.minimum(before, after), tf.minimum(tf.maximum(before, after), rows))

    return [
        *(moved(images, axis, step) for axis in (down, across) for step in (-1, 1)),
        softened(softened(images, down), across),
        median(median(images, down), across),
        tf.reverse(images, [across]),
    ]
