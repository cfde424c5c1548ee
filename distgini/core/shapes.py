"""The shape of one row as a model takes it, where None is a size that may vary."""

Shape = tuple[int | None, ...]


def channels_first(shape: Shape) -> bool:
    """Return whether an image's shape is (channels, height, width)."""
    return len(shape) == 3 and shape[0] in (1, 3, 4) and shape[2] not in (1, 2, 3, 4)


def is_image(shape: Shape) -> bool:
    """Return whether a shape is a height and a width of at least 8, with up to four channels."""
    sides: Shape
    if len(shape) == 2:
        sides = shape
    elif channels_first(shape):
        sides = shape[1:]
    elif len(shape) == 3 and (shape[2] is None or shape[2] <= 4):
        sides = shape[:2]
    else:
        return False
    return all(side is None or side >= 8 for side in sides)
