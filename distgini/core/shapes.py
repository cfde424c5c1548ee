"""The shape of one row as a model takes it, where None is a size that may vary."""

Shape = tuple[int | None, ...]


def channels_first(shape: Shape) -> bool:
    """Return whether an image's shape is (channels, height, width)."""
    return len(shape) == 3 and shape[0] in (1, 3, 4) and shape[2] not in (1, 2, 3, 4)


def is_image(shape: Shape) -> bool:
    """Return whether a shape is a height and a width of at least 8, with up to four channels."""
    height_and_width = shape[1:] if channels_first(shape) else shape[:2]
    few_channels = len(shape) == 2 or channels_first(shape) or (len(shape) == 3 and (shape[2] or 3) <= 4)
    return few_channels and all(side is None or side >= 8 for side in height_and_width)
